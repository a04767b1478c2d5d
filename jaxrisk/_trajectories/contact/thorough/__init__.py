"""The first contact of a pair that the quick rule cannot vouch for, at some fifty times its cost.

A line runs through (a, b), and holds the other variables fixed: u, and (e, c, d) if the ego is
unsure. Their range is cut into boxes, and time into pieces. Round by round, those that cannot hold
a contact are dropped and the others are cut finer. Each box then gets its own row of lines, which
`pieces` sweeps as it does the quick rule's.

Read `gaps`, `subdivision`, `placement`, `notches`, `blur` and `rule` in that order.
"""
