"""Planning with a user's own subclass of Severity."""

import dataclasses

import pytest

import jaxrisk
import planners
from tests.planners.road import compilations, parked, plan


@dataclasses.dataclass
class Flat(jaxrisk.Severity):
    """Every contact costs the same, so the risk is that cost times the probability."""

    cost: float = 2.0

    uses_heading = False
    speed_nodes = 8

    def __call__(self, impact):
        return self.cost


@pytest.mark.slow
def test_the_planner_uses_it_and_takes_new_numbers_without_recompiling():
    compiled = []
    for cost in (2.0, 300.0):
        found = plan(
            20, [parked(24)], severity=Flat(cost), bounds=planners.Bounds(risk=0.05 * cost)
        )
        assert found.status is planners.Status.BOUNDS_EXCEEDED
        assert found.risk.max() == pytest.approx(cost * found.probability.max(), rel=1e-3)
        compiled.append(compilations())
    assert compiled[0] == compiled[1]


def test_the_default_bound_needs_a_severity_in_joules():
    class Joules(Flat):
        unit = jaxrisk.KineticEnergy().unit

    planners.Planner(severity=Joules())
    with pytest.raises(ValueError, match="default bound on risk is in joules"):
        planners.Planner(severity=Flat())


def test_a_bound_above_the_severitys_maximum_is_refused():
    class Capped(Flat):
        maximum = 2.0

    planners.Planner(severity=Capped(), bounds=planners.Bounds(risk=1.5))
    with pytest.raises(ValueError, match="at most 2"):
        planners.Planner(severity=Capped(), bounds=planners.Bounds(risk=3))
