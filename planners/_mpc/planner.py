"""Model predictive control within a risk budget."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import Partial

import jaxrisk
from planners import _checks as checks
from planners._mpc.bounds import Integrator, Kind, WithinBounds, has_tables, within_bounds
from planners._mpc.budget import WithinBudget, severity_by_pair
from planners._mpc.costs import Bounds, Budget, CostTerm, Weights
from planners._mpc.dynamics import (
    HEADING,
    POSE,
    POSITION,
    SPEED,
    STEERING,
    Dynamics,
    KinematicBicycle,
)
from planners._mpc.ending import feet_of
from planners._mpc.forecast import Forecast, require_finite, tabulate
from planners._mpc.objective import step_basis
from planners._mpc.path import Path
from planners._mpc.plan import NO_FINITE_PLAN, Plan, Status
from planners._mpc.problem import Problem, Solution
from planners._mpc.search import Method
from planners._mpc.solve import solve

# CommonRoad's vehicle 2.
EGO_SIZE = 4.508, 1.61, 1500.0
# Beyond this, float32 has rounded a forecast's position by a millimetre or more.
_FLOAT32_REACH = 16384.0
# How far past a limit rounding may carry a state.
_ROUNDING = 1e-3
_ENERGY_BOUNDS = Bounds()
# `first_contact` scores zero for what is far less likely than this.
_LEAST_BUDGET = 1e-8
# Stands for an infinite budget, whose gradient would be NaN.
_NO_LIMIT = 1e15
_UNSET: Any = None


@functools.lru_cache(256)
def _step_basis(
    dynamics: Dynamics, dt: float, steps: int, weights: Weights, state: tuple, _: bool
) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return step_basis(dynamics, dt, steps, weights, np.array(state))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Planner:
    """A model predictive controller that keeps limits on risk.

    They are a budget for each plan, or bounds for each step.

    It holds only settings. Changing the ego's size, `weights`, or the numbers of `budget`, `bounds`
    or a severity does not recompile.

    Args:
        ego: The vehicle to plan for. The default is CommonRoad's vehicle 2, of 4.508 × 1.61 m.
        dynamics: The model of how the ego moves, with its limits.
        steps: The number of steps that a plan looks ahead.
        dt: The length of a step, in seconds.
        weights: The weights of the terms of the cost.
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
        severity: Any `jaxrisk.Severity`, your own included; give all risks in its unit. The default
            is `ImpactEnergy` with a budget, and `KineticEnergy` without.
        integrator: One for both the search and the check of the bounds. `Tables` and `Polar` are
            built and compiled for each size of road user. By default the search uses coarse slices,
            and the check fine ones.
        optimizer: Any optax optimiser, with or without a line search. The variables are scaled so
            that a step of length 1 changes the cost by about 1. The default is Gauss-Newton steps.
        iterations: The number of steps that a search takes. The default one stops earlier once it
            has converged.
        starts: The number of plans that are improved: the last one, and the best simple manoeuvres.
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
    budget: Budget | None = None
    room: float = 1.0
    emergency_braking: float = math.inf
    bounds: Bounds = _ENERGY_BOUNDS
    severity: jaxrisk.Severity = _UNSET
    integrator: Integrator | None = None
    optimizer: optax.GradientTransformation | None = dataclasses.field(default=None, repr=False)
    iterations: int = 25
    starts: int = 3
    circles: tuple[int, ...] = (3,)
    slots: int = 8
    # Kept so that the default follows the budget through `dataclasses.replace`.
    _default_severity: jaxrisk.Severity | None = dataclasses.field(default=None, repr=False)
    # The road users that a simulation is going to show.
    _expected: tuple[jaxrisk.Vehicle, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.severity is _UNSET or self.severity is self._default_severity:
            default = jaxrisk.KineticEnergy() if self.budget is None else jaxrisk.ImpactEnergy()
            for name in ("severity", "_default_severity"):
                object.__setattr__(self, name, default)
        checks.require_positive(dt=self.dt)
        checks.require_count(
            steps=self.steps, iterations=self.iterations, starts=self.starts, slots=self.slots
        )
        object.__setattr__(
            self, "circles", checks.tuple_of("circles", self.circles, numbers.Integral)
        )
        checks.require_count(**{"each of circles": min(self.circles, default=0)})
        checks.refuse_traced(
            self.ego, self.weights, self.budget, self.bounds, self.room, self.emergency_braking
        )
        checks.require_one_vehicle("ego", self.ego)
        if checks.finite_array("room", self.room, ()) < 0:
            raise ValueError(f"room must not be negative, not {self.room}")
        if not (isinstance(self.emergency_braking, numbers.Real) and self.emergency_braking > 0):
            raise ValueError(
                "emergency_braking must be a positive number, or inf, "
                f"not {self.emergency_braking!r}"
            )
        if (
            not isinstance(self.weights, Weights)
            or checks.finite_array("weights", self.weights).min() < 0
        ):
            raise ValueError(f"weights must be a Weights with none negative, not {self.weights!r}")
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise ValueError(
                f"optimizer must be one of optax's, such as optax.adam(0.3), not {self.optimizer!r}"
            )
        if not isinstance(self.integrator, Integrator | None):
            raise ValueError(
                "integrator must be jaxrisk's Tables(), Slices() or Polar(), "
                f"not {self.integrator!r}"
            )
        # This refuses anything that is not a severity, in the words of jaxrisk, and builds nothing.
        other = jaxrisk.Vehicle(1, 1, circles=self.circles[0])
        jaxrisk.build_model(self.ego, other, severity=self.severity, integrator=jaxrisk.Slices())
        if self.budget is None:
            self._check_bounds()
        else:
            self._check_budget(self.budget)

    def _check_budget(self, budget: Budget) -> None:
        if not isinstance(budget, Budget) or not all(
            isinstance(each, numbers.Real) and each > 0 for each in budget
        ):
            raise ValueError(
                f"budget must be a Budget of positive numbers, such as Budget(1e-3), not {budget!r}"
            )
        if min(budget) == np.inf:
            raise ValueError("a Budget needs a probability or a risk")
        if budget.probability < _LEAST_BUDGET or 1 < budget.probability < np.inf:
            raise ValueError(
                f"the budget's probability must lie from {_LEAST_BUDGET:g} to 1, "
                f"not {budget.probability}"
            )
        self._check_risk("budget for", budget.risk)
        for name in ("bounds", "integrator", "slots"):
            if getattr(self, name) != getattr(Planner, name):
                raise ValueError(
                    f"{name} is for a planner without a budget: leave out one of the two"
                )

    def _check_bounds(self) -> None:
        """A bound in the wrong unit would never bind, and every plan would pass."""
        bounds = self.bounds
        if not isinstance(bounds, Bounds) or not (checks.float_array("bounds", bounds) > 0).all():
            raise ValueError(f"bounds must be a Bounds with both positive, not {bounds!r}")
        if 1 < bounds.probability < np.inf:
            raise ValueError(
                f"the bound on probability must be at most 1, or inf, not {bounds.probability}"
            )
        if bounds is _ENERGY_BOUNDS and self.severity.unit != "J":
            raise ValueError(
                "the default bound on risk is in joules: pass bounds in this severity's unit"
            )
        self._check_risk("bound on", bounds.risk)

    def _check_risk(self, name: str, most: float) -> None:
        unit = self.severity.unit
        maximum = self.severity.maximum
        if maximum < most < np.inf:
            # The expected value of a probability of some harm is the risk of that harm.
            risk = (
                unit.replace("probability", "the risk")
                if unit.startswith("probability of ")
                else "risk"
            )
            raise ValueError(f"the {name} {risk} must be at most {maximum:g}, or inf, not {most}")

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
                angle in radians.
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
        found = jax.device_get(self.solve(problem))
        if np.isnan(found.cost):
            raise ValueError(NO_FINITE_PLAN)
        failure = Status.BOUNDS_EXCEEDED if found.usage > 1 else Status.LEAVES_ROAD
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
            _price=float(found._price),
            _rows=len(problem.forecasts.weight),
        )

    def solve(self, problem: Problem) -> Solution:
        """Solve a problem of this planner's. It is pure, and works under `jit`, `vmap` and `grad`.

        Gradients reach the problem's weights, forecasts, state, target speed and cost terms. They
        are those of the plan that was chosen, and do not see a switch to another, such as passing
        on the other side.
        """
        checks.require_instance("problem", problem, Problem)
        return solve(Method(self.optimizer, self.iterations, self.starts), problem)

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
        target_speed = np.broadcast_to(
            checks.finite_array("target_speed", target_speed, (), (self.steps,)), self.steps
        )
        if isinstance(self.dynamics, KinematicBicycle) and target_speed.min() < 0:
            raise ValueError(f"target_speed must not be negative, not {target_speed.min():g}")
        checks.require_instance("path", path, Path)
        forecasts = checks.tuple_of("forecasts", forecasts, Forecast)
        require_finite(forecasts)
        origin = state[POSITION]
        horizon = self.dt * self.steps
        warm_start, guess, last_acceleration = self._continuation(state, previous)
        progress, _ = path.locate(*state[POSE])
        window = path._window(progress, (abs(state[SPEED]) + 1.5 * horizon) * horizon + 5, origin)
        table, constraint = self._constraint(
            forecasts, origin, guess - origin, previous._rows if previous else 0
        )
        problem = Problem(
            state=np.concatenate([[0, 0], state[HEADING:]]),
            weights=Weights(*np.array(self.weights, float)),
            target_speed=target_speed,
            forecasts=table,
            costs=tuple(term if isinstance(term, Partial) else Partial(term) for term in costs),
            origin=origin,
            _ego=self.ego,
            _severity=self.severity,
            _constraint=constraint,
            _window=window,
            _feet=None if self.budget is None else feet_of(table, origin, path),
            _last_acceleration=last_acceleration,
            _warm_start=warm_start,
            _basis=self._basis(state),
            _warm_price=np.float64(0 if previous is None else previous._price),
            _emergency_braking=np.float64(self.emergency_braking),
            _dynamics=self.dynamics,
            _dt=self.dt,
        )
        if isinstance(constraint, WithinBounds):
            constraint.refuse_unresolved(problem)
        return problem

    def _basis(self, state: np.ndarray) -> jax.Array:
        """It only scales the search's steps, so one serves all speeds that are near each other."""
        speed = 1.2 ** round(np.log(max(abs(state[SPEED]), 3.0)) / np.log(1.2))
        rest = (
            0 * state[STEERING:]
            if isinstance(self.dynamics, KinematicBicycle)
            else state[STEERING:]
        )
        weights = Weights(*map(float, self.weights))
        is_double = jax.config.read("jax_enable_x64")
        settings: Any = self.dynamics, self.dt, self.steps, weights
        return _step_basis(*settings, (0.0, 0.0, 0.0, speed, *rest), is_double)

    def _constraint(
        self, forecasts: tuple[Forecast, ...], origin: np.ndarray, guess: np.ndarray, rows: int
    ) -> Any:
        """And the table of the forecasts, in the order of their distance from a guessed way."""
        own = [Kind.of(forecast.vehicle, self.integrator) for forecast in forecasts]
        expected = [Kind.of(vehicle, self.integrator) for vehicle in self._expected]
        expected += [] if has_tables(self.integrator) else map(Kind, self.circles)
        if self.budget is not None and not severity_by_pair.eval_shape(self.severity).shape:
            own = [Kind(1)] * len(own)
            expected = [Kind(1)]
        kinds = tuple(sorted({*own, *expected}))
        table = tabulate(forecasts, [kinds.index(kind) for kind in own], origin, guess, rows)
        if self.budget is None:
            bounds = Bounds(*np.minimum(self.bounds, _NO_LIMIT))
            return table, within_bounds(bounds, self.ego, kinds, self.integrator, table, self.slots)
        budget = Budget(*np.minimum(self.budget, _NO_LIMIT))
        circles = tuple(kind.circles for kind in kinds)
        return table, WithinBudget(
            budget, np.float64(self.room), circles, self.budget.risk < np.inf
        )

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
            if state[SPEED] < -_ROUNDING:
                raise ValueError(f"the state's speed must not be negative, not {state[SPEED]:g}")
            if abs(state[STEERING]) > self.dynamics.max_steering + _ROUNDING:
                raise ValueError(
                    f"the state's steering angle of {state[STEERING]:g} rad is beyond max_steering"
                )
        return state

    def _continuation(
        self, state: np.ndarray, previous: Plan | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Controls and positions if the last plan were carried on, and its first acceleration."""
        controls = np.zeros((self.steps, len(self.dynamics.control_scale)))
        if previous is None:
            travel = state[SPEED] * self.dt * np.arange(1, self.steps + 1)
            direction = np.cos(state[HEADING]), np.sin(state[HEADING])
            return controls, state[POSITION] + np.outer(travel, direction), np.zeros(())
        if not isinstance(previous, Plan) or previous.controls.shape != controls.shape:
            raise ValueError(
                "previous must be a Plan from a planner with the same steps and controls"
            )
        controls[:-1] = previous.controls[1:]
        positions = np.concatenate([previous.states[2:, POSITION], previous.states[-1:, POSITION]])
        return (
            controls,
            positions,
            np.asarray((previous.states[1, SPEED] - previous.states[0, SPEED]) / self.dt),
        )
