"""Model predictive control within a risk budget."""

import dataclasses
import enum
import functools
import numbers
from collections.abc import Callable, Iterable, Iterator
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
from planners._mpc.costs import Bounds, CostTerm, Weights
from planners._mpc.dynamics import HEADING, POSE, POSITION, SPEED, STEERING, Dynamics, KinematicBicycle
from planners._mpc.path import Path
from planners._mpc.search import Candidate, Method, Problem, check, search
from planners._mpc.traffic import Batch, Forecast, StepScores, pack, substeps

# CommonRoad's vehicle 2.
_EGO_SIZE = 4.508, 1.61, 1500.0
# A metre past the road's edge counts as much as exceeding a bound by this many times itself.
_HARM_PER_METRE = 100.0
# In the harm of a plan, a step counts half for each this many seconds that it lies ahead.
_HARM_HALF_LIFE = 1.5
# The search sees a bound as a penalty, which other costs can outweigh. A second search keeps only this much
# of the bounds, and of the weights.
_SECOND_BOUNDS, _SECOND_WEIGHTS = 0.5, 0.1
# Beyond this, float32 has rounded a forecast's position by a millimetre or more.
_FLOAT32_REACH = 16384.0
# How far past a limit rounding may carry a state.
_ROUNDING = 1e-3
_ENERGY_BOUNDS = Bounds()


class Status(enum.StrEnum):
    """Whether a plan keeps the bounds and the road.

    `WITHIN_BOUNDS` means that it keeps both at every step. Otherwise no such plan was found, and this is the least
    harmful one, so a supervisor should be alerted. It either exceeds a bound, `BOUNDS_EXCEEDED`, or keeps the bounds
    but crosses an edge of the road, `LEAVES_ROAD`.
    """

    WITHIN_BOUNDS = "within_bounds"
    BOUNDS_EXCEEDED = "bounds_exceeded"
    LEAVES_ROAD = "leaves_road"


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The result of one replan.

    Args:
        status: Whether the plan keeps the bounds and the road.
        states: [steps + 1, state size] The ego's states from the present one on, as the dynamics define them.
        controls: [steps, control size] The controls, within the limits. `controls[k]` leads from `states[k]` to
            `states[k + 1]`.
        risk: [steps] The risk in the severity's unit, by the default integrator and summed over all forecasts.
            `risk[k]` is that of `states[k + 1]`.
        probability: [steps] The collision probability at the same states. It is the sum over all forecasts, capped
            at 1, and so an upper bound on the probability of hitting any of them.
        cost: The value that the search minimised, penalties included.
    """

    status: Status
    states: np.ndarray
    controls: np.ndarray
    risk: np.ndarray
    probability: np.ndarray
    cost: float

    def __repr__(self) -> str:
        peaks = f"peak risk={self.risk.max():.4g}, peak probability={self.probability.max():.3g}"
        return f"Plan({self.status}, steps={len(self.controls)}, {peaks}, cost={self.cost:.4g})"


def _excess(values: np.ndarray, bound: float) -> np.ndarray:
    """By how many times the bound each value lies above it."""
    return np.maximum(values / bound - 1, 0)


@functools.cache
def _default_optimizer(iterations: int) -> optax.GradientTransformation:
    # The search has already scaled the variables, which Adam would undo.
    return optax.chain(optax.clip_by_global_norm(2.0), optax.sgd(optax.exponential_decay(1.0, iterations, 0.02), 0.7))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Planner:
    """A model predictive controller that keeps risk and collision probability within bounds.

    It holds only settings. Changing the ego's size, `weights`, `bounds` or a severity's numbers does not recompile.

    Args:
        ego: The vehicle to plan for. The default is CommonRoad's vehicle 2, of 4.508 × 1.61 m.
        dynamics: The model of how the ego moves, with its limits.
        steps: The number of steps that a plan looks ahead.
        dt: The length of a step, in seconds.
        weights: The weights of the terms of the cost.
        bounds: The most risk and collision probability that any step may have.
        severity: Any `jaxrisk.Severity`, your own included. Give the weight and the bound of risk in its unit.
        optimizer: Any optax optimiser, with or without a line search. The variables are scaled so that a step of
            length 1 changes the cost by about 1. The default is gradient descent with momentum and clipping.
        iterations: The number of steps that the optimiser takes in a search.
        starts: The number of plans that are improved side by side: the last one, and the best simple manoeuvres.
        circles: The road users' numbers of circles to compile for from the start. One with another number recompiles.
        slots: For each of those numbers, how many of the nearest road users and modes the search sees. The final
            check sees them all.
    """

    ego: jaxrisk.Vehicle = dataclasses.field(default_factory=lambda: jaxrisk.Vehicle(*_EGO_SIZE))
    dynamics: Dynamics = dataclasses.field(default_factory=KinematicBicycle)
    steps: int = 30
    dt: float = 0.1
    weights: Weights = dataclasses.field(default_factory=Weights)
    bounds: Bounds = _ENERGY_BOUNDS
    severity: jaxrisk.Severity = dataclasses.field(default_factory=jaxrisk.KineticEnergy)
    optimizer: optax.GradientTransformation | None = dataclasses.field(default=None, repr=False)
    iterations: int = 25
    starts: int = 3
    circles: tuple[int, ...] = (3,)
    slots: int = 8

    def __post_init__(self) -> None:
        require_positive(dt=self.dt)
        require_count(steps=self.steps, iterations=self.iterations, starts=self.starts, slots=self.slots)
        object.__setattr__(self, "circles", tuple_of("circles", self.circles, numbers.Integral))
        require_count(**{"each of circles": min(self.circles, default=0)})
        require_one_vehicle("ego", self.ego)
        if not isinstance(self.weights, Weights) or finite_array("weights", self.weights).min() < 0:
            raise ValueError(f"weights must be a Weights with none negative, not {self.weights!r}")
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise ValueError(f"optimizer must be one of optax's, such as optax.adam(0.3), not {self.optimizer!r}")
        # This refuses anything that is not a severity, in the words of jaxrisk, and builds nothing.
        jaxrisk.build_model(
            self.ego,
            jaxrisk.Vehicle(1, 1, circles=self.circles[0]),
            severity=self.severity,
            integrator=jaxrisk.Slices(),
        )
        self._check_bounds()

    def _check_bounds(self) -> None:
        """A bound in the wrong unit would never bind, and every plan would pass."""
        bounds = self.bounds
        if not isinstance(bounds, Bounds) or not (float_array("bounds", bounds) > 0).all():
            raise ValueError(f"bounds must be a Bounds with both positive, not {bounds!r}")
        if 1 < bounds.probability < np.inf:
            raise ValueError(f"the bound on probability must be at most 1, or inf, not {bounds.probability}")
        if bounds is _ENERGY_BOUNDS and self.severity.unit != "J":
            raise ValueError("the default bound on risk is in joules: pass bounds in this severity's unit")
        unit, maximum = self.severity.unit, self.severity.maximum
        if maximum < bounds.risk < np.inf:
            # The expected value of a probability of some harm is the risk of that harm.
            risk = unit.replace("probability", "the risk") if unit.startswith("probability of ") else "risk"
            raise ValueError(f"the bound on {risk} must be at most {maximum:g}, or inf, not {bounds.risk}")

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
            forecasts: One `Forecast` for each other road user. Each is scored with its vehicle's own circles.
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
        batches = pack(forecasts, self.circles, self.slots, origin, guess - origin)
        progress, _ = path.locate(*state[POSE])
        window = path._window(progress, (abs(state[SPEED]) + 1.5 * horizon) * horizon + 5, origin)
        problem = Problem(
            ego=self.ego,
            severity=self.severity,
            weights=Weights(*map(float, self.weights)),
            bounds=Bounds(*map(float, self.bounds)),
            terms=tuple(term if isinstance(term, Partial) else Partial(term) for term in costs),
            origin=origin,
            state=np.concatenate([[0, 0], state[HEADING:]]),
            last_acceleration=last_acceleration,
            window=window,
            target_speed=target_speed,
            traffic=batches[0],
        )
        return self._choose(self._candidates(problem, warm_start), batches, origin)

    def _candidates(self, problem: Problem, warm_start: np.ndarray) -> Iterator[Candidate]:
        """From the cheapest on. The second search runs only if all of the first are turned down."""
        optimizer = self.optimizer or _default_optimizer(self.iterations)
        method = Method(self.dynamics, optimizer, self.dt, self.iterations, self.starts)
        cautious = problem._replace(
            bounds=Bounds(*(_SECOND_BOUNDS * bound for bound in problem.bounds)),
            weights=Weights(*(_SECOND_WEIGHTS * weight for weight in problem.weights)),
        )
        for attempt in (problem, cautious):
            found = jax.device_get(search(method, attempt, warm_start))
            yield from (Candidate(*(field[index] for field in found)) for index in np.argsort(found.cost))

    def _read_state(self, state: Any) -> np.ndarray:
        state = finite_array("state", state, *([(5,)] if isinstance(self.dynamics, KinematicBicycle) else []))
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

    def _scores(self, batches: list[Batch], states: np.ndarray) -> StepScores:
        """The worst of each batch on the way to each step, summed over the batches."""
        worst = [
            np.max([check(self.ego, self.severity, *each) for each in substeps(self.ego, batch, states, self.dt)], 0)
            for batch in batches
        ]
        return StepScores(*np.sum(worst, 0, float))

    def _choose(self, candidates: Iterable[Candidate], batches: list[Batch], origin: np.ndarray) -> Plan:
        """The first candidate that passes the accurate check; failing that, the least harmful."""
        urgency = 0.5 ** (self.dt * np.arange(self.steps) / _HARM_HALF_LIFE)
        harms: dict[Plan, float] = {}
        for found in candidates:
            states = np.asarray(found.states)
            scores = self._scores(batches, states)
            if not np.isfinite(scores).all() or not np.isfinite(found.cost):
                continue
            excess = _excess(scores.risk, self.bounds.risk) + _excess(scores.probability, self.bounds.probability)
            off_road = np.maximum(found.overhang, 0)
            status = Status.LEAVES_ROAD if off_road.any() else Status.WITHIN_BOUNDS
            status = Status.BOUNDS_EXCEEDED if excess.any() else status
            states = states + np.pad(origin, (0, states.shape[1] - 2))
            plan = Plan(
                status=status,
                states=states,
                controls=np.asarray(found.controls, float),
                risk=scores.risk,
                probability=np.minimum(scores.probability, 1),
                cost=float(found.cost),
            )
            if status is Status.WITHIN_BOUNDS:
                return plan
            harm = (excess + _HARM_PER_METRE * off_road) * urgency
            # The worst step stands for the impact; the sum tells apart plans that share it.
            harms[plan] = harm.max() + harm.mean()
        if not harms:
            raise ValueError(
                "every plan has a cost or a risk of NaN: check the cost terms, dynamics, severity and forecasts"
            )
        return min(harms, key=harms.__getitem__)
