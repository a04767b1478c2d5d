"""Stage 5: verdicts come first, and then the objective."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from planners._mpc.search.choose import choose
from tests.planners.mpc.search.stages import made_up, pricing_of, problem_of

compiled = jax.jit(choose)
CRASH = {"usage": 1000, "harm": 5, "risk": 5e4}


def chosen(winner, loser, favour=(0, 0), **settings):
    """Whether the winner wins from either place, and whether that is over the limit."""
    problem = problem_of([], **settings)
    plans = [made_up(problem, **winner), made_up(problem, **loser)]
    choices = [
        compiled(
            problem,
            jax.tree.map(lambda *leaves: jnp.stack(leaves), *plans[::order]),
            np.array(favour[::order], float),
            pricing_of(is_fallback=True),
        )
        for order in (1, -1)
    ]
    return [int(choice.place) for choice in choices] == [0, 1], bool(choices[0].is_over_limit)


CASES = {
    "the cheaper": ({"cost": 99, "usage": 0.99}, {"cost": 100, "usage": 0.01}, False),
    "the road before the limit": ({"cost": 1e9, **CRASH}, {"overhang": 0.01}, True),
    "less off the road": ({"overhang": 0.3, **CRASH}, {"overhang": 0.5}, True),
    "the limit, as far off the road": ({"overhang": 0.31}, {"overhang": 0.3, **CRASH}, False),
    "the limit before any cost": ({"cost": 1e9, "is_trapped": True}, {"usage": 1.01}, False),
    "not trapped before any cost": ({"cost": 1e9}, {"is_trapped": True}, False),
    "one that exists": ({"overhang": 9, **CRASH}, {"exists": False}, True),
    "fewer injuries, though likelier": (CRASH, {"usage": 300, "harm": 60, "risk": 5e5}, True),
    "not plainly riskier, at any cost": (
        {"cost": 1e6, "usage": 2, "harm": 0.010, "risk": 100},
        {"cost": 0, "usage": 3, "harm": 0.015, "risk": 150},
        True,
    ),
    "the cheaper, if about as risky": (
        {"cost": 0, "usage": 2.2, "harm": 0.011, "risk": 110},
        {"cost": 900, "usage": 2, "harm": 0.010, "risk": 100},
        True,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_chooses(case):
    winner, loser, is_over_limit = CASES[case]
    assert chosen(winner, loser) == (True, is_over_limit)


def test_a_trade_weighs_an_emergency_stop_against_the_harm():
    stop = {"cost": 2000, "usage": 0.1, "is_emergency": True}
    remote = {"cost": 0, "usage": 3, "harm": 0.015, "risk": 150}
    assert chosen(remote, stop, emergency_braking=5) == (True, True)
    assert chosen(stop, {"cost": 0, **CRASH}, emergency_braking=5) == (True, True)


def test_the_last_plan_is_given_up_only_for_a_clear_gain():
    assert chosen({"cost": 100}, {"cost": 95}, favour=(1, 0))[0]
    assert chosen({"cost": 93}, {"cost": 100}, favour=(0, 1))[0]
