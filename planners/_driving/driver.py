"""A planner with a memory."""

import time
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np

import jaxrisk
from planners import _checks as checks
from planners._driving.traffic import Forecaster, Traffic
from planners._mpc.plan import Plan
from planners._mpc.planner import Planner
from planners._mpc.problem.costs import Budget, CostTerm, Ride
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.path import Path
from planners._mpc.problem.table import tabulate

# The forecaster always sees some remote way to a contact. In m/s².
EMERGENCY_BRAKING = 5.0
_BUDGET = Budget(probability=0.05)
# Room for 128 road users with the forecaster's eight modes.
MODES = 1024
_ONLY_WITH_BOUNDS = {"bounds", "integrator", "slots"}


class Driver:
    """Drives by what it sees now. It keeps histories, forecasts, and starts from its last plan.

    Call `step` once every `planner.dt` seconds, and make a new one for each drive. Only the first
    step compiles, as long as there are at most 128 road users at a time.

    Args:
        path: The line to follow, with the road's edges and any lanes.
        target_speed: The speed to aim for in m/s, as one number or [steps].
        forecaster: By default `jaxrisk.KinematicForecaster()`. Your own is called as that one is,
            with the last second as an `ObjectState` [road users, past] and a list of kinds. It
            gives a `Mixture` or an `ObjectState` [road users, steps].
        **planner_keywords: Those of `Planner`. Here the defaults are `Budget(0.05)`, an
            `emergency_braking` of 5 m/s², and `Ride()`.

    Attributes:
        planner: The `Planner` that it uses.
        path: The path that it follows now.
        target_speed: The speed that it aims for now.
        forecasts: The last step's `Forecast` of each road user, by name. They are in the order of
            that plan's `usage_by_forecast`.
    """

    def __init__(
        self,
        path: Path,
        target_speed: Any,
        forecaster: Forecaster | None = None,
        **planner_keywords: Any,
    ) -> None:
        defaults: dict[str, Any] = {
            "emergency_braking": EMERGENCY_BRAKING,
            "ride": Ride(),
            "_least_rows": MODES,
        }
        if not _ONLY_WITH_BOUNDS & planner_keywords.keys():
            defaults["budget"] = _BUDGET
        self._begin(Planner(**(defaults | planner_keywords)), path, target_speed, forecaster)
        self._is_ready_for_traffic = False

    def _begin(
        self, planner: Planner, path: Path, target_speed: Any, forecaster: Forecaster | None
    ) -> None:
        checks.require_instance("path", path, Path)
        if forecaster is not None and not callable(forecaster):
            raise ValueError(f"forecaster must be callable, not {type(forecaster).__name__}")
        planner._read_target_speed(target_speed)
        self.planner = planner
        self.path = path
        self.target_speed = target_speed
        self.forecasts: dict[Hashable, Forecast] = {}
        self._forecaster = jaxrisk.KinematicForecaster() if forecaster is None else forecaster
        self._traffic = Traffic(planner.dt, {})
        self._plan: Plan | None = None
        self._replan_seconds = 0.0  # of the last step, without its forecasting

    @classmethod
    def _with(cls, planner: Planner, path: Path, target_speed: Any, past: Iterable[Any]) -> Self:
        """For a simulation: with this very planner, and what was seen in the steps before."""
        driver = object.__new__(cls)
        driver._begin(planner, path, target_speed, None)
        driver._is_ready_for_traffic = True
        for seen in past:
            driver._traffic = driver._traffic.after(seen)
        return driver

    def step(
        self,
        state: Any,
        seen: Mapping[Any, tuple],
        *,
        path: Path | None = None,
        target_speed: Any = None,
        forecasts: Iterable[Forecast] = (),
        costs: Iterable[CostTerm] = (),
    ) -> Plan:
        """Plan from the present. Carry out `controls[0]` of the result.

        A step that raises an error changes nothing, so it can be made again.

        Args:
            state: [state size] The ego's present state, as for `Planner.plan`.
            seen: For each road user's name, `(vehicle, [x, y, heading, speed])`. A third entry may
                give its kind, as for a `Forecast`, and a tracker's `jaxrisk.ObjectState` may stand
                for the four numbers. One that is left out is still forecast for half a second.
            path: Another path, from now on.
            target_speed: Another target speed, from now on.
            forecasts: Further ones for this step, such as of a fixed obstacle. They come last in
                `usage_by_forecast`.
            costs: Further terms of the cost for this step, as for `Planner.plan`.
        """
        path = self.path if path is None else path
        target_speed = self.target_speed if target_speed is None else target_speed
        further = checks.tuple_of("forecasts", forecasts, Forecast)
        traffic = self._traffic.after(seen)
        own = traffic.forecasts(self._forecaster, self._times)
        if not self._is_ready_for_traffic:
            self._compile_for_traffic()
        began = time.perf_counter()
        plan = self.planner.plan(
            state, path, target_speed, [*own.values(), *further], previous=self._plan, costs=costs
        )

        self.path = path
        self.target_speed = target_speed
        self.forecasts = own
        self._traffic = traffic
        self._plan = plan
        self._replan_seconds = time.perf_counter() - began
        return plan

    @property
    def _times(self) -> np.ndarray:
        return self.planner.dt * np.arange(1, self.planner.steps + 1)

    def _compile_for_traffic(self) -> None:
        """Or else a drive that begins on an empty road would wait as the first car appears."""
        if isinstance(self._forecaster, jaxrisk.KinematicForecaster):
            standing = jaxrisk.ObjectState.from_std(np.zeros(4), np.zeros(4))
            someone = Traffic(self.planner.dt, {}).after({0: (self.planner.ego, standing)})
            forecasts = someone.forecasts(self._forecaster, self._times)
            tabulate(list(forecasts.values()), np.zeros(2), np.zeros((self.planner.steps, 2)), 0)
        self._is_ready_for_traffic = True

    def __repr__(self) -> str:
        return f"Driver({self.path!r}, road users={len(self.forecasts)})"
