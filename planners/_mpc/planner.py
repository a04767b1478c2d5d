"""Model predictive control within a risk budget."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import optax
from jax.tree_util import Partial

import jaxrisk
from planners._checks import (
    finite_array,
    float_array,
    require_count,
    require_instance,
    require_one_vehicle,
    require_positive,
    tuple_of,
)
from planners._mpc.bounded.choice import default_optimizer, plan_within_bounds
from planners._mpc.bounded.search import Method
from planners._mpc.bounded.traffic import Integrator, Kind, has_tables, pack
from planners._mpc.budgeted.choice import plan_within_budget
from planners._mpc.budgeted.search import Search
from planners._mpc.budgeted.traffic import in_batches
from planners._mpc.costs import Bounds, Budget, CostTerm, Weights
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED, STEERING, Dynamics, KinematicBicycle
from planners._mpc.forecast import Forecast
from planners._mpc.path import Path
from planners._mpc.plan import Plan
from planners._mpc.problem import Problem

# CommonRoad's vehicle 2.
EGO_SIZE = 4.508, 1.61, 1500.0
# Beyond this, float32 has rounded a forecast's position by a millimetre or more.
_FLOAT32_REACH = 16384.0
# How far past a limit rounding may carry a state.
_ROUNDING = 1e-3
_ENERGY_BOUNDS = Bounds()
# `first_contact` scores zero for what is far less likely than this.
_LEAST_BUDGET = 1e-8
_UNSET: Any = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Planner:
    """A model predictive controller that keeps a budget of risk for each plan, or bounds for each step.

    It holds only settings. Changing the ego's size, `weights`, or the numbers of `budget`, `bounds` or a severity does
    not recompile.

    Args:
        ego: The vehicle to plan for. The default is CommonRoad's vehicle 2, of 4.508 × 1.61 m.
        dynamics: The model of how the ego moves, with its limits.
        steps: The number of steps that a plan looks ahead.
        dt: The length of a step, in seconds.
        weights: The weights of the terms of the cost.
        budget: The most probability and risk of a first contact over the whole horizon, on rectangles and between the
            steps too. It replaces `bounds`, and takes no `optimizer`, `integrator` or `slots`.
        bounds: Without a budget, the most risk and collision probability that any step may have, on circles.
        severity: Any `jaxrisk.Severity`, your own included; give all risks in its unit. The default is `ImpactEnergy`
            with a budget, and `KineticEnergy` without.
        integrator: One for both the search and the check of the bounds. `Tables` and `Polar` are built and compiled
            for each size of road user. By default the search uses coarse slices, and the check fine ones.
        optimizer: Any optax optimiser, with or without a line search. The variables are scaled so that a step of
            length 1 changes the cost by about 1. The default is gradient descent with momentum and clipping.
        iterations: The number of steps that a search takes. With a budget, it stops earlier once it has converged.
        starts: The number of plans that are improved side by side: the last one, and the best simple manoeuvres.
        circles: The road users' numbers of circles to compile for from the start. One with another number recompiles,
            unless there is a budget and the severity is alike for all circle pairs.
        slots: For each of those numbers, how many of the nearest road users and modes the search within bounds sees.
            The final check sees them all.
    """

    ego: jaxrisk.Vehicle = dataclasses.field(default_factory=lambda: jaxrisk.Vehicle(*EGO_SIZE))
    dynamics: Dynamics = dataclasses.field(default_factory=KinematicBicycle)
    steps: int = 30
    dt: float = 0.1
    weights: Weights = dataclasses.field(default_factory=Weights)
    budget: Budget | None = None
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
        require_positive(dt=self.dt)
        require_count(steps=self.steps, iterations=self.iterations, starts=self.starts, slots=self.slots)
        object.__setattr__(self, "circles", tuple_of("circles", self.circles, numbers.Integral))
        require_count(**{"each of circles": min(self.circles, default=0)})
        require_one_vehicle("ego", self.ego)
        if not isinstance(self.weights, Weights) or finite_array("weights", self.weights).min() < 0:
            raise ValueError(f"weights must be a Weights with none negative, not {self.weights!r}")
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise ValueError(f"optimizer must be one of optax's, such as optax.adam(0.3), not {self.optimizer!r}")
        if not isinstance(self.integrator, Integrator | None):
            raise ValueError(f"integrator must be jaxrisk's Tables(), Slices() or Polar(), not {self.integrator!r}")
        # This refuses anything that is not a severity, in the words of jaxrisk, and builds nothing.
        jaxrisk.build_model(
            self.ego,
            jaxrisk.Vehicle(1, 1, circles=self.circles[0]),
            severity=self.severity,
            integrator=jaxrisk.Slices(),
        )
        if self.budget is None:
            self._check_bounds()
        else:
            self._check_budget(self.budget)

    def _check_budget(self, budget: Budget) -> None:
        if not isinstance(budget, Budget) or not all(isinstance(each, numbers.Real) and each > 0 for each in budget):
            raise ValueError(f"budget must be a Budget of positive numbers, such as Budget(1e-3), not {budget!r}")
        if min(budget) == np.inf:
            raise ValueError("a Budget needs a probability or a risk")
        if budget.probability < _LEAST_BUDGET or 1 < budget.probability < np.inf:
            raise ValueError(f"the budget's probability must lie from {_LEAST_BUDGET:g} to 1, not {budget.probability}")
        self._check_risk("budget for", budget.risk)
        for name in ("bounds", "integrator", "optimizer", "slots"):
            if getattr(self, name) != getattr(Planner, name):
                raise ValueError(f"{name} is for a planner without a budget: leave out one of the two")

    def _check_bounds(self) -> None:
        """A bound in the wrong unit would never bind, and every plan would pass."""
        bounds = self.bounds
        if not isinstance(bounds, Bounds) or not (float_array("bounds", bounds) > 0).all():
            raise ValueError(f"bounds must be a Bounds with both positive, not {bounds!r}")
        if 1 < bounds.probability < np.inf:
            raise ValueError(f"the bound on probability must be at most 1, or inf, not {bounds.probability}")
        if bounds is _ENERGY_BOUNDS and self.severity.unit != "J":
            raise ValueError("the default bound on risk is in joules: pass bounds in this severity's unit")
        self._check_risk("bound on", bounds.risk)

    def _check_risk(self, name: str, most: float) -> None:
        unit, maximum = self.severity.unit, self.severity.maximum
        if maximum < most < np.inf:
            # The expected value of a probability of some harm is the risk of that harm.
            risk = unit.replace("probability", "the risk") if unit.startswith("probability of ") else "risk"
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
        """Plan the next `steps` steps from a state. The first call compiles.

        Args:
            state: [state size] The ego's present state, as the dynamics define it. By default that is x and y in
                metres, the heading in radians, the speed in m/s and the steering angle in radians.
            path: The line to follow, and the road's edges.
            target_speed: The speed to aim for in m/s, as one number or [steps]. It is lowered in bends.
            forecasts: One `Forecast` for each other road user.
            previous: The plan of one step ago, from which the search starts.
            costs: JAX functions of a `Rollout`, whose values are added to the cost. Bind values that change with
                `jax.tree_util.Partial`, since each new function recompiles.
        """
        state = self._read_state(state)
        target_speed = np.broadcast_to(finite_array("target_speed", target_speed, (), (self.steps,)), self.steps)
        if isinstance(self.dynamics, KinematicBicycle) and target_speed.min() < 0:
            raise ValueError(f"target_speed must not be negative, not {target_speed.min():g}")
        require_instance("path", path, Path)
        forecasts, costs = tuple_of("forecasts", forecasts, Forecast), tuple_of("costs", costs, Callable)
        origin, horizon = state[POSITION], self.steps * self.dt
        warm_start, guess, last_acceleration = self._continuation(state, previous)
        progress, _ = path.locate(*state[POSE])
        window = path._window(progress, (abs(state[SPEED]) + 1.5 * horizon) * horizon + 5, origin)
        problem = Problem(
            ego=self.ego,
            severity=self.severity,
            weights=Weights(*map(float, self.weights)),
            terms=tuple(term if isinstance(term, Partial) else Partial(term) for term in costs),
            origin=origin,
            state=np.concatenate([[0, 0], state[HEADING:]]),
            last_acceleration=last_acceleration,
            window=window,
            target_speed=target_speed,
        )
        if self.budget is not None:
            traffic = in_batches(forecasts, problem, path, self.circles, self.dt)
            search = Search(self.dynamics, self.dt, problem, Budget(*map(float, self.budget)), traffic)
            return plan_within_budget(search, warm_start, previous is not None, self.starts, self.iterations)
        kinds = [Kind.of(vehicle, self.integrator) for vehicle in self._expected]
        kinds += [] if has_tables(self.integrator) else map(Kind, self.circles)
        batches = pack(forecasts, kinds, self.integrator, self.slots, origin, guess - origin)
        optimizer = self.optimizer or default_optimizer(self.iterations)
        method = Method(self.dynamics, optimizer, self.dt, self.iterations, self.starts)
        bounds = Bounds(*map(float, self.bounds))
        return plan_within_bounds(method, problem, bounds, self.integrator, batches, warm_start, previous is not None)

    def _read_state(self, state: Any) -> np.ndarray:
        try:
            state = finite_array("state", state, *([(5,)] if isinstance(self.dynamics, KinematicBicycle) else []))
        except ValueError as error:
            raise ValueError(f"{error}; by default it is x, y, heading, speed and steering angle") from None
        if state.ndim != 1 or len(state) < 4:
            raise ValueError(f"state must begin with x, y, heading and speed, not have shape {list(state.shape)}")
        if abs(state[POSITION]).max() >= _FLOAT32_REACH and not jax.config.read("jax_enable_x64"):
            raise ValueError(
                f"state must lie within {_FLOAT32_REACH:g} m: subtract a local origin from it, the path and forecasts"
            )
        if isinstance(self.dynamics, KinematicBicycle):
            if state[SPEED] < -_ROUNDING:
                raise ValueError(f"the state's speed must not be negative, not {state[SPEED]:g}")
            if abs(state[STEERING]) > self.dynamics.max_steering + _ROUNDING:
                raise ValueError(f"the state's steering angle of {state[STEERING]:g} rad is beyond max_steering")
        return state

    def _continuation(self, state: np.ndarray, previous: Plan | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Controls and positions if the last plan were carried on, and the acceleration that it began with."""
        controls = np.zeros((self.steps, len(self.dynamics.control_scale)))
        if previous is None:
            travel = state[SPEED] * self.dt * np.arange(1, self.steps + 1)
            return (
                controls,
                state[POSITION] + np.outer(travel, [np.cos(state[HEADING]), np.sin(state[HEADING])]),
                np.zeros(()),
            )
        if not isinstance(previous, Plan) or previous.controls.shape != controls.shape:
            raise ValueError("previous must be a Plan from a planner with the same steps and controls")
        controls[:-1] = previous.controls[1:]
        positions = np.concatenate([previous.states[2:, POSITION], previous.states[-1:, POSITION]])
        return controls, positions, np.asarray((previous.states[1, SPEED] - previous.states[0, SPEED]) / self.dt)
