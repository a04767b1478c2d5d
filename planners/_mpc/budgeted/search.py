"""Improving plans by Gauss-Newton steps, with the stand-in for the first contact as a stiff penalty."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from planners._mpc.budgeted.conflicts import Conflicts, conflicts
from planners._mpc.budgeted.newton import least_squares_step
from planners._mpc.budgeted.objective import OFFSET, PROGRESS, Driven, drive, linearise, prepare
from planners._mpc.budgeted.traffic import Traffic
from planners._mpc.costs import Budget
from planners._mpc.dynamics import MOTION, SPEED, Dynamics
from planners._mpc.problem import Problem

PLANS_AT_A_TIME = 12
_STEP_LENGTHS = np.array([1.0, 0.6, 0.25, 0.06])
# A shortfall costs weight · shortfall² up to the knee. Beyond, it grows linearly, so that the road's edges still hold.
_WAY_WEIGHT, _END_WEIGHT, _KNEE = 300.0, 300.0, 0.5
_LIMIT_WEIGHT = 1e6
# A step takes account of what is this near to a conflict, in stds or metres.
_NEAR = 12.0
# The search stops at a gain below this, plus this fraction of the cost.
_SMALL_GAIN, _SMALL_FRACTION = 0.05, 0.003


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A plan, and how the stand-in sees it."""

    driven: Driven
    conflicts: Conflicts  # without the axis of plans
    way_cost: float
    end_cost: float
    # The fraction of the budget that any one road user may take, by the stand-in.
    share: float
    # A factor on all penalties.
    stiffness: float

    @property
    def cost(self) -> float:
        """All but the stand-in for the first contact."""
        return float(self.driven.cost + self.driven.edge_cost + self.end_cost)

    @property
    def merit(self) -> float:
        return float(self.driven.cost + self.stiffness * (self.driven.edge_cost + self.way_cost + self.end_cost))

    @property
    def is_trapped(self) -> bool:
        return bool(self.conflicts.trapped.max() > 0)

    @property
    def shortfall(self) -> float:
        """The most stds that it lacks on the way."""
        return float(self.conflicts.on_the_way[0].max())


def _huber(shortfall: np.ndarray) -> np.ndarray:
    near = np.clip(shortfall, 0, _KNEE)
    return near * (2 * shortfall - near)


def _conflict_rows(shortfall: np.ndarray, slopes: np.ndarray, features: np.ndarray, weight: float) -> np.ndarray:
    """From derivatives [features, conflicts] and those features' rows [conflicts, features, 1 + controls]."""
    rows = (slopes.T[:, None] @ features)[:, 0]
    rows[:, 0] = shortfall
    return rows * np.sqrt(weight * _KNEE / np.maximum(shortfall, _KNEE))[:, None]


def padded(values: Any, count: int) -> np.ndarray:
    """With the last one repeated, up to a multiple of `count`; as [parts, count, ...]."""
    values = np.asarray(values)
    indices = np.minimum(np.arange(len(values) + -len(values) % count), len(values) - 1)
    return values[indices.reshape(-1, count)]


class Search:
    """One replan's problem, with the means to try plans and improve them."""

    def __init__(self, dynamics: Dynamics, dt: float, problem: Problem, budget: Budget, traffic: Traffic) -> None:
        self._motion, self.budget, self.traffic, self.origin = (dynamics, dt), budget, traffic, problem.origin
        self.problem, self.manoeuvres, self._braking = prepare(dynamics, dt, problem)
        self._parting_steps = np.concatenate([batch.parting.step for batch in traffic.batches])

    def try_out(self, controls: Any, shares: Sequence[float], stiffnesses: Sequence[float]) -> list[Trial]:
        trials, problem = list[Trial](), self.problem
        for part, share in zip(padded(controls, PLANS_AT_A_TIME), padded(shares, PLANS_AT_A_TIME), strict=True):
            on_device = drive(*self._motion, problem, part.astype(problem.state.dtype))
            allowed = Budget(*(share * min(most, 1e30) for most in self.budget))
            settings = self.budget.risk < np.inf, problem.ego, problem.severity, self._braking
            found = [conflicts(*settings, *batch[1:], on_device.features, allowed) for batch in self.traffic.batches]
            way = np.concatenate([each.on_the_way for each in found], 3)
            end = np.concatenate([each.at_the_end for each in found], 2)
            driven = Driven(*map(np.asarray, on_device))
            way_cost, end_cost = _WAY_WEIGHT * _huber(way[0]).sum((0, 2, 3)), _END_WEIGHT * _huber(end[0]).sum(1)
            trapped = np.concatenate([each.trapped for each in found], 1)
            for index in range(min(PLANS_AT_A_TIME, len(controls) - len(trials))):
                own = Driven(*(field[index] for field in driven))
                met, costs = (
                    Conflicts(way[:, :, index], end[:, index], trapped[index]),
                    (way_cost[index], end_cost[index]),
                )
                trials.append(Trial(own, met, *costs, share[index], stiffnesses[len(trials)]))
        return trials

    def _step(self, trial: Trial, linear: Any) -> tuple[np.ndarray, float]:
        linear = jax.tree.map(np.asarray, linear)
        (way, end, _), features = trial.conflicts, linear.features
        near = np.nonzero(way[0] > -_NEAR)
        way, end_features = way[:, *near], features[self._parting_steps][:, [PROGRESS, OFFSET, SPEED]]
        penalties = np.concatenate(
            [
                linear.edges,
                _conflict_rows(way[0], way[1:], features[near[0] + near[2], MOTION], _WAY_WEIGHT),
                _conflict_rows(end[0], end[1:], end_features, _END_WEIGHT),
                _LIMIT_WEIGHT**0.5 * linear.limits,
            ]
        )
        curved = linear.own_curvature[linear.own_curvature.any(1)]
        squares = np.concatenate([linear.squares, np.column_stack([np.zeros(len(curved)), curved])])
        hinges = np.concatenate([linear.discomforts, trial.stiffness**0.5 * penalties], dtype=float)
        if not np.isfinite(hinges.sum() + squares.sum() + linear.own_gradient.sum()):
            return np.zeros_like(trial.driven.controls), 0.0
        step, gain = least_squares_step(squares, hinges, linear.own_gradient.astype(float))
        return step.reshape(trial.driven.controls.shape), gain

    def improve(self, trials: Sequence[Trial], iterations: int) -> list[Trial]:
        """Side by side. One is given up once it gains too little to catch up with the best."""
        trials, moving = list(trials), list(range(len(trials)))
        for _ in range(iterations):
            linear = [linearise(*self._motion, self.problem, trials[index].driven.controls) for index in moving]
            steps = {index: self._step(trials[index], each) for index, each in zip(moving, linear, strict=True)}
            best = min(trial.merit for trial in trials)
            moving = [index for index in moving if steps[index][1] > _least_gain(trials[index].merit, best)]
            if not moving:
                break
            tried = [(trials[index], length * steps[index][0]) for index in moving for length in _STEP_LENGTHS]
            found = self.try_out(
                [trial.driven.controls + step for trial, step in tried],
                [trial.share for trial, _ in tried],
                [trial.stiffness for trial, _ in tried],
            )
            gains = {}
            for place, index in enumerate(moving):
                options = found[place * len(_STEP_LENGTHS) : (place + 1) * len(_STEP_LENGTHS)]
                # A NaN is never less, so it is never taken.
                chosen = min([trials[index], *options], key=lambda trial: trial.merit)
                gains[index], trials[index] = trials[index].merit - chosen.merit, chosen
            moving = [index for index in moving if gains[index] > 0.3 * _least_gain(trials[index].merit, best)]
        return trials


def _least_gain(merit: float, best: float) -> float:
    return max(_SMALL_GAIN + _SMALL_FRACTION * abs(merit), 0.2 * (merit - best))
