"""The first contact along trajectories.

Errors persist, so one standard normal ξ = (a, b, u) gives the object's pose at all times. With
C(t) the set of ξ that are in contact at time t, the probability of a first contact in a stretch of
time is the mass that it adds to ∪ C(t). That is integrated exactly along lines through ξ, and by a
lattice rule across them.

`forward` has the order of the work, and `backward` its gradient. For the quick rule, read `motion`
one level up, and then `proposal`, `lines`, `linear_piece`, `impact` and `pieces`. `doubts` says
where it cannot be trusted, and `thorough` then places other lines and pieces.
"""
