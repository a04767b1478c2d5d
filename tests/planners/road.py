"""A straight lane with parked cars, in the shapes that the planner's tests share."""

import jax
import numpy as np

import jaxrisk
import planners
from planners._simulation.goal import pursue

TWO_LANES = planners.Path([[-10, 0], [200, 0]], left=5.25)
CAR, LANE = jaxrisk.Vehicle(4.6, 1.9, 1500.0), planners.Path([[-10, 0], [200, 0]])
# As the simulator passes it, so that these tests share its compiled code.
NO_GOAL = [pursue(None, 0, None, None, 0, planners.Planner())[1]]


def parked(x, y=0.0, vehicle=CAR, steps=30, std=(0.3, 0.2, 0.03, 0)):
    return planners.Forecast(
        vehicle, jaxrisk.ObjectState.from_std(np.tile([x, y, 0, 0], (steps, 1)), std)
    )


def moving(x, y, heading, speed, vehicle=CAR):
    now = jaxrisk.ObjectState.from_std(
        [x, y, heading, speed], [0.2, 0.1, 0.02, 0.3], frame="object"
    )
    return planners.Forecast(
        vehicle, jaxrisk.constant_velocity_forecast(now, 0.1 * np.arange(1, 31))
    )


def plan(speed, forecasts, path=LANE, **settings):
    return planners.Planner(**settings).plan(
        [0, 0, 0, speed, 0], path, speed, forecasts, costs=NO_GOAL
    )


_searches_lowered = []


def _note_a_search(event, _, fun_name="", **__):
    if event.endswith("jaxpr_to_mlir_module_duration") and fun_name == "jit(_solve)":
        _searches_lowered.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_note_a_search)


def compilations():
    """How often the search has been made anew. Call it after a first plan."""
    assert _searches_lowered, "no search was seen, so this count could not tell of a second one"
    return len(_searches_lowered)
