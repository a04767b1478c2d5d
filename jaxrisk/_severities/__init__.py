"""Severities say how bad a contact of each circle pair is, and nothing of how likely it is.

To add one:

1. Write a file with a dataclass on `BuiltInSeverity` that is `frozen=True, eq=False`. Its
   `__call__` takes an `Impact` of scalars. Keep a square root's argument above zero, for the
   gradient.
2. Set `unit`. Set `uses_heading = False` if that is so, since reading the heading takes 48
   integrations for each state. One that is a + b·cos(heading) avoids those by
   `_is_linear_in_cosine`, as `impact_energy` shows. Override `_expected` only if its mean over a
   Gaussian speed has a closed form.
3. Nothing checks a built-in severity's values, so it must check its own numbers: in its
   constructor, and in `_is_well_formed` for those that are traced.
4. Export it from `jaxrisk`, and describe it in `docs/severities.md`. The commands print whole
   joules, so only an energy belongs in `_analysis.pairs.SEVERITIES` and the help of `--severity`.
5. Test it against `monte_carlo`, as `tests/jaxrisk/severities/test_custom.py` does.
"""
