"""Model predictive control within a risk budget."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import Partial

import jaxrisk
from jaxrisk._base.internals import is_traced
from planners import _checks as checks
from planners._mpc import settings
from planners._mpc.limits import groups
from planners._mpc.limits.bounds import WithinBounds
from planners._mpc.limits.budget import WithinBudget
from planners._mpc.limits.groups import Body, Integrator
from planners._mpc.limits.limit import NO_LIMIT, Limit
from planners._mpc.plan import NO_FINITE_PLAN, Plan, Status
from planners._mpc.problem.costs import Bounds, Budget, CostTerm, Ride, Weights
from planners._mpc.problem.dynamics import (
    HEADING,
    POSE,
    POSITION,
    SPEED,
    STEERING,
    Dynamics,
    KinematicBicycle,
)
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.path import Path
from planners._mpc.problem.problem import Previous, Problem, Solution
from planners._mpc.problem.road import Trip, road_for
from planners._mpc.problem.severities import Severities
from planners._mpc.problem.table import Table, tabulate
from planners._mpc.search import check, reprice
from planners._mpc.search.scaling import scaling_for
from planners._mpc.search.search import Method
from planners._mpc.solve import solve

# The length and width of CommonRoad's vehicle 2, with the mass of an ordinary car.
EGO_SIZE = 4.508, 1.61, 1500.0
# Beyond this, float32 has rounded a forecast's position by a millimetre or more.
_FLOAT32_REACH = 16384.0
# How far past a limit rounding may carry a state.
_ROUNDING = 1e-3
# In m/s. A sensor may give a standing car a speed this far below zero.
_STANDING_NOISE = 0.2
_UNSET: Any = None


def _place_on(path: Path, state: np.ndarray, previous: Plan | None) -> tuple[float, float]:
    """Progress and offset; on the stretch and the lap of the last plan, if its path was as long."""
    is_same_path = previous is not None and previous._path_length == path._length
    last_progress = previous._progress if previous and is_same_path else None
    x, y, heading = state[POSE]
    return path._locate(x, y, heading, last_progress)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Planner:
    """A model predictive controller that keeps limits on risk.

    They are a budget for each plan, or bounds for each step.

    It holds only settings. Changing the ego's size, `weights`, or the numbers of `ride`, `budget`,
    `bounds` or a severity does not recompile.

    Args:
        ego: The vehicle to plan for. It is one rectangle, whatever its `dynamics`. The default
            has the 4.508 × 1.61 m of CommonRoad's vehicle 2, and weighs 1500 kg.
        dynamics: The model of how the ego moves, with its limits.
        steps: The number of steps that a plan looks ahead.
        dt: The length of a step, in seconds.
        weights: The weights of the terms of the cost.
        ride: Further costs for lanes, a time gap and smoothness, which a `Driver` has by default.
        budget: The most probability and risk of a first contact over the whole horizon, on
            rectangles and between the steps too. It replaces `bounds`, and takes no `integrator` or
            `slots`.
        room: With a budget, the metres to leave beside others where the road allows; half of it at
            their own speed.
        emergency_braking: In m/s². A plan that brakes harder is chosen only if the harm that it
            averts is worth it, and not merely to keep the budget or the bounds. Set it for
            forecasts with remote modes, such as a forecaster's.
        bounds: Without a budget, the most risk and collision probability that any step may have, on
            circles.
        severity: Any `jaxrisk.Severity`, your own included; give all risks in its unit. It may be a
            dict with one for each of "vehicle", "cyclist" and "pedestrian", all in one unit. The
            default is `ImpactEnergy` with a budget, and `KineticEnergy` without; only then are
            contacts compared by the injury that they would do.
        integrator: One for both the search and the check of the bounds. `Tables` and `Polar` are
            built and compiled for each size of road user. By default the search uses coarse slices,
            and the check fine ones.
        optimizer: An optax optimiser, such as `optax.adam(0.3)` or `optax.lbfgs()`. The variables
            are scaled so that a step of length 1 changes the cost by about 1. The default is
            Gauss-Newton steps.
        iterations: The number of steps that a search takes. The default one stops earlier once it
            has converged.
        starts: The number of plans that are improved: the best simple manoeuvres. With a last
            plan, it is that one and at most two others.
        circles: The road users' numbers of circles to compile for from the start. One with another
            number recompiles, unless there is a budget and the severity is alike for all circle
            pairs.
        slots: For each of those numbers, how many of the nearest road users and modes the search
            within bounds sees. The final check sees them all.
    """

    ego: jaxrisk.Vehicle = dataclasses.field(default_factory=lambda: jaxrisk.Vehicle(*EGO_SIZE))
    dynamics: Dynamics = dataclasses.field(default_factory=KinematicBicycle)
    steps: int = 30
    dt: float = 0.1
    weights: Weights = dataclasses.field(default_factory=Weights)
    ride: Ride | None = None
    budget: Budget | None = None
    room: float = 1.0
    emergency_braking: float = math.inf
    bounds: Bounds = settings.ENERGY_BOUNDS
    severity: jaxrisk.Severity | Mapping[str, jaxrisk.Severity] = _UNSET
    integrator: Integrator | None = None
    optimizer: optax.GradientTransformation | None = dataclasses.field(default=None, repr=False)
    iterations: int = 25
    starts: int = 8
    circles: tuple[int, ...] = (3,)
    slots: int = 8
    # Kept so that the default follows the budget through `dataclasses.replace`.
    _default_severity: jaxrisk.Severity | None = dataclasses.field(default=None, repr=False)
    # The road users that a simulation is going to show.
    _expected: tuple[jaxrisk.Vehicle, ...] = dataclasses.field(default=(), repr=False)
    # Of the table of modes, for a driver who may meet many road users at once.
    _least_rows: int = dataclasses.field(default=0, repr=False)

    def __post_init__(self) -> None:
        if self.severity is _UNSET or self.severity is self._default_severity:
            default = jaxrisk.KineticEnergy() if self.budget is None else jaxrisk.ImpactEnergy()
            for name in ("severity", "_default_severity"):
                object.__setattr__(self, name, default)
        if isinstance(self.severity, Mapping):
            object.__setattr__(self, "severity", dict(self.severity))
        circles = checks.tuple_of("circles", self.circles, numbers.Integral)
        object.__setattr__(self, "circles", circles)
        settings.check_settings(self)

    @property
    def _severities(self) -> Severities:
        return Severities.of(self.severity, is_default=self.severity is self._default_severity)

    @property
    def _stiffness(self) -> Weights:
        """The weights by which the search scales its steps."""
        if self.ride is None:
            return self.weights
        return self.weights._replace(jerk=self.weights.jerk + self.ride.jerk)

    @property
    def _method(self) -> Method:
        return Method(self.optimizer, self.iterations, self.starts)

    def plan(
        self,
        state: Any,
        path: Path,
        target_speed: Any,
        forecasts: Iterable[Forecast] = (),
        *,
        previous: Plan | None = None,
        costs: Iterable[CostTerm] = (),
    ) -> Plan:
        """Plan the next `steps` steps from a state.

        It is `solve` of `problem`, and the first call compiles.

        Args:
            state: [state size] The ego's present state, as the dynamics define it. By default that
                is x and y in metres, the heading in radians, the speed in m/s and the steering
                angle in radians. A speed down to −0.2 m/s is then taken for standing.
            path: The line to follow, and the road's edges.
            target_speed: The speed to aim for in m/s, as one number or [steps]. It is lowered in
                bends.
            forecasts: One `Forecast` for each other road user.
            previous: The plan of one step ago, from which the search starts.
            costs: JAX functions of a `Rollout`, whose values are added to the cost. Bind values
                that change with `jax.tree_util.Partial`, since each new function recompiles.
        """
        forecasts = checks.tuple_of("forecasts", forecasts, Forecast)
        problem = self.problem(state, path, target_speed, forecasts, previous=previous, costs=costs)
        found = jax.device_get(solve(self._method, problem))
        if np.isnan(found.cost):
            raise ValueError(NO_FINITE_PLAN)
        is_exceeded = found.usage > check.SETTINGS.most_usage
        failure = Status.BOUNDS_EXCEEDED if is_exceeded else Status.LEAVES_ROAD
        by_forecast = np.asarray(found._usage_by_forecast[: len(forecasts)], float)
        return Plan(
            status=Status.WITHIN_BOUNDS if found.within_bounds else failure,
            states=found._from_origin + np.pad(problem.origin, (0, len(problem.state) - 2)),
            controls=np.asarray(found.controls, float),
            risk=np.asarray(found.risk, float),
            probability=np.asarray(found.probability, float),
            cost=float(found.cost),
            usage=float(found.usage),
            usage_by_forecast=None if self.budget is None else by_forecast,
            is_converged=bool(found.is_converged),
            is_trapped=bool(found.is_trapped),
            _log_price=float(found._log_price),
            _count=int(problem._previous.plans) + 1,
            _is_over_limit=bool(found._is_over_limit),
            _rows=len(problem.forecasts.weight),
            _progress=float(problem._road.window.start),
            _path_length=path._length,
            _ego=self.ego,
            _dt=self.dt,
        )

    def solve(self, problem: Problem) -> Solution:
        """Solve a problem of this planner's. It is pure, and works under `jit`, `vmap` and `grad`.

        Gradients reach the problem's weights, forecasts, state, target speed and cost terms. They
        are those of the plan that was chosen, and do not see a switch to another, such as passing
        on the other side.
        """
        checks.require_instance("problem", problem, Problem)
        table = problem.forecasts
        if not is_traced(table, problem._limit) and not problem._limit.can_score(problem):
            problem = dataclasses.replace(problem, _limit=self._limit(table))
        return solve(self._method, problem)

    def problem(
        self,
        state: Any,
        path: Path,
        target_speed: Any,
        forecasts: Iterable[Forecast] = (),
        *,
        previous: Plan | None = None,
        costs: Iterable[CostTerm] = (),
    ) -> Problem:
        """Check the arguments of `plan`, and put them into arrays of fixed shapes for `solve`."""
        costs = checks.tuple_of("costs", costs, Callable)
        checks.refuse_traced(state, target_speed, costs)
        state = self._read_state(state)
        target_speed = self._read_target_speed(target_speed)
        checks.require_instance("path", path, Path)
        forecasts = checks.tuple_of("forecasts", forecasts, Forecast)
        self._check_previous(previous)

        origin = state[POSITION]
        way = self._likely_way(state, previous) - origin
        least_rows = max(self._least_rows, 0 if previous is None else previous._rows)
        table = tabulate(forecasts, origin, way, least_rows)
        limit = self._limit(table)
        progress, offset = _place_on(path, state, previous)
        trip = Trip(
            state=state,
            progress=progress,
            offset=offset,
            target_speed=target_speed,
            dt=self.dt,
            dynamics=self.dynamics,
            length=float(self.ego.length),
            width=float(self.ego.width),
        )
        problem = Problem(
            state=np.concatenate([[0, 0], state[HEADING:]]),
            weights=Weights(*np.array(self.weights, float)),
            target_speed=target_speed,
            forecasts=table,
            costs=tuple(term if isinstance(term, Partial) else Partial(term) for term in costs),
            origin=origin,
            _ego=self.ego,
            _severities=self._severities,
            _limit=limit,
            _road=road_for(path, trip, origin, self.ride),
            _likely_way=way,
            _previous=self._handed_on(previous),
            _scaling=scaling_for(self.dynamics, self.dt, self.steps, self._stiffness, state),
            _emergency_braking=np.float64(self.emergency_braking),
            _dynamics=self.dynamics,
            _dt=self.dt,
            _ride=jax.tree.map(np.float64, self.ride),
        )
        if isinstance(limit, WithinBounds):
            limit.refuse_unresolved(problem)
        return problem

    def _groups(self, table: Table) -> tuple[groups.Group, ...]:
        severities = self._severities
        if self.budget is not None and not groups.differs_by_circle_pair(severities):
            return groups.groups_for([groups.ANY_BODY], severities)
        bodies = [Body.of(vehicle, self.integrator) for vehicle in self._expected]
        bodies += Body.all_in(table, self.integrator)
        if not groups.has_tables(self.integrator):
            bodies += map(Body, self.circles)
        elif not bodies:
            # An empty road needs some table too.
            bodies = [Body.of(self.ego, self.integrator)]
        return groups.groups_for(bodies, severities)

    def _limit(self, table: Table) -> Limit:
        model_groups = self._groups(table)
        if self.budget is None:
            bounds = Bounds(*np.minimum(self.bounds, NO_LIMIT))
            return WithinBounds.of(
                bounds, self.ego, model_groups, self.integrator, table, self.slots
            )
        return WithinBudget(
            budget=Budget(*np.minimum(self.budget, NO_LIMIT)),
            room=np.float64(self.room),
            groups=model_groups,
            limits_risk=self.budget.risk < np.inf,
        )

    def _read_target_speed(self, target_speed: Any) -> np.ndarray:
        speeds = checks.finite_array("target_speed", target_speed, (), (self.steps,))
        if isinstance(self.dynamics, KinematicBicycle) and speeds.min() < 0:
            raise ValueError(f"target_speed must not be negative, not {speeds.min():g}")
        return np.broadcast_to(speeds, self.steps)

    def _read_state(self, state: Any) -> np.ndarray:
        shapes = [(5,)] if isinstance(self.dynamics, KinematicBicycle) else []
        try:
            state = checks.finite_array("state", state, *shapes)
        except ValueError as error:
            raise ValueError(
                f"{error}; by default it is x, y, heading, speed and steering angle"
            ) from None
        if state.ndim != 1 or len(state) < 4:
            raise ValueError(
                f"state must begin with x, y, heading and speed, not have shape {list(state.shape)}"
            )
        if abs(state[POSITION]).max() >= _FLOAT32_REACH and not jax.config.read("jax_enable_x64"):
            raise ValueError(
                f"state must lie within {_FLOAT32_REACH:g} m: "
                "subtract a local origin from it, the path and forecasts"
            )
        if isinstance(self.dynamics, KinematicBicycle):
            if state[SPEED] < -_STANDING_NOISE:
                raise ValueError(f"the state's speed must not be negative, not {state[SPEED]:g}")
            state[SPEED] = max(state[SPEED], 0)
            if abs(state[STEERING]) > self.dynamics.max_steering + _ROUNDING:
                raise ValueError(
                    f"the state's steering angle of {state[STEERING]:g} rad is beyond max_steering"
                )
        return state

    @property
    def _controls_shape(self) -> tuple[int, int]:
        return self.steps, len(self.dynamics.control_scale)

    def _check_previous(self, previous: Any) -> None:
        if previous is None:
            return
        if not isinstance(previous, Plan) or previous.controls.shape != self._controls_shape:
            raise ValueError(
                "previous must be a Plan from a planner with the same steps and controls"
            )

    def _likely_way(self, state: np.ndarray, previous: Plan | None) -> np.ndarray:
        """[steps, 2] The positions if the last plan were carried on, or else straight ahead."""
        if previous is not None:
            return np.concatenate([previous.states[2:, POSITION], previous.states[-1:, POSITION]])
        travel = state[SPEED] * self.dt * np.arange(1, self.steps + 1)
        direction = np.cos(state[HEADING]), np.sin(state[HEADING])
        return state[POSITION] + np.outer(travel, direction)

    def _handed_on(self, previous: Plan | None) -> Previous:
        controls = np.zeros(self._controls_shape)
        acceleration = 0.0
        lateral_acceleration = 0.0
        log_price = math.log(reprice.SETTINGS.first_price)
        if previous is not None:
            controls[:-1] = previous.controls[1:]
            rates = (previous.states[1] - previous.states[0]) / self.dt
            acceleration = rates[SPEED]
            lateral_acceleration = previous.states[1, SPEED] * rates[HEADING]
            log_price = log_price if previous._log_price is None else previous._log_price
        return Previous(
            plans=np.int32(0 if previous is None else previous._count),
            controls=controls,
            acceleration=np.float64(acceleration),
            lateral_acceleration=np.float64(lateral_acceleration),
            log_price=np.float64(log_price),
            was_over_limit=np.bool_(previous is not None and previous._is_over_limit),
        )
