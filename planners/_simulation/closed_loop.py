"""Driving a scene in closed loop."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import jaxrisk
from planners._checks import require_count, require_instance, require_positive, tuple_of
from planners._mpc.costs import CostTerm
from planners._mpc.dynamics import HEADING, X, Y
from planners._mpc.forecast import Forecast
from planners._mpc.path import Path
from planners._mpc.plan import Plan
from planners._mpc.planner import Planner
from planners._simulation.actors import Actor
from planners._simulation.goal import Goal, is_reached, pursue

# Fractions of a step at which contact is looked for.
_CONTACT_SUBSTEPS = np.linspace(0, 1, 32, endpoint=False)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """A road, a start and other road users, for `simulate` to drive through.

    Args:
        name: The name that titles and summaries show.
        path: The line to follow, and the road's edges.
        start: [state size] The ego's first state, as the planner's dynamics define it.
        target_speed: The speed to cruise at, in m/s.
        steps: The most steps to drive.
        dt: The length of a step, in seconds. It must equal the planner's.
        actors: The other road users.
        goal: Where the ego should be, and when. The target speed is adapted to arrive in time. Without `is_done`, the
            ego cruises on once it has been there.
        is_done: A function of a step and the ego's state there, which returns True to end the drive early.
    """

    name: str
    path: Path
    start: Any
    target_speed: float
    steps: int
    dt: float = 0.1
    actors: Sequence[Actor] = dataclasses.field(default=(), repr=False)
    goal: Goal | None = dataclasses.field(default=None, repr=False)
    is_done: Callable[[int, np.ndarray], bool] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        require_instance("path", self.path, Path)
        if self.goal is not None:
            require_instance("goal", self.goal, Goal)
        require_count(steps=self.steps)
        require_positive(dt=self.dt)
        object.__setattr__(self, "actors", tuple_of("actors", self.actors, Actor))
        for index, actor in enumerate(self.actors):
            if len(actor.track) <= self.steps:
                raise ValueError(
                    f"the track of actor {index} must have shape [{self.steps + 1} or more, 4]"
                )


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """What happened in a scene.

    Args:
        scene: The scene that was driven.
        planner: The planner that drove it, with the actors' numbers of circles added to its `circles`.
        states: [steps + 1, state size] The ego's states, from the start on.
        plans: [steps] The plan of each step. `plans[k]` was made at `states[k]`.
        replan_seconds: [steps] The wall time of each replan, in seconds. The first may include compiling.
        clearance: [steps + 1] The distance from the ego's rectangle to the nearest other one, in metres. It is 0
            after any contact since the last step, and infinite when no one else is present.
    """

    scene: Scene
    planner: Planner
    states: np.ndarray
    plans: tuple[Plan, ...]
    replan_seconds: np.ndarray
    clearance: np.ndarray

    @property
    def collided(self) -> bool:
        """Whether the ego touched another road user, at a step or between two."""
        return bool((self.clearance <= 0).any())

    @property
    def on_road(self) -> bool:
        """Whether every corner of the ego stayed between the path's edges."""
        path, points = self.scene.path, corners(self.planner.ego, self.states).ravel()
        progress, offset = np.transpose([path.locate(point.real, point.imag) for point in points])
        left, right = (np.interp(progress, path.progress, edge) for edge in (path.left, path.right))
        return bool(((-right <= offset) & (offset <= left)).all())

    def __repr__(self) -> str:
        return f"Run({self.scene.name!r}, steps={len(self.plans)}, least clearance={self.clearance.min():.2f} m)"


def corners(vehicle: jaxrisk.Vehicle, poses: np.ndarray) -> np.ndarray:
    """The corners [..., 4] of a vehicle's rectangle, anticlockwise, as complex numbers x + iy."""
    body = float(vehicle.length) / 2 * np.array([1, -1, -1, 1]) + 0.5j * float(
        vehicle.width
    ) * np.array([1, 1, -1, -1])
    return (
        poses[..., X, None]
        + 1j * poses[..., Y, None]
        + body * np.exp(1j * poses[..., HEADING, None])
    )


def rectangle_gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance between rectangles given by their corners; 0 if they overlap."""
    distances, apart = [], []
    for own, other in ((first, second), (second, first)):
        sides = (np.roll(own, -1, -1) - own)[..., None]
        # The other's corners, seen along each side: a side runs from 0 to 1, and outside is below it.
        seen = (other[..., None, :] - own[..., None]) / sides
        distances.append((abs(seen - np.clip(seen.real, 0, 1)) * abs(sides)).min((-2, -1)))
        apart.append((seen.imag < 0).all(-1).any(-1))
    return np.where(np.any(apart, 0), np.min(distances, 0), 0)


def _clearance(ego: jaxrisk.Vehicle, driven: np.ndarray, actor: Actor) -> np.ndarray:
    """The gap at each step, or 0 if the two touched on the way to it."""
    outlines = np.stack([corners(ego, driven), corners(actor.vehicle, actor.track[: len(driven)])])
    before = np.concatenate([outlines[:, :1], outlines[:, :-1]], 1)
    # The last axis but one runs back in time from each step. It is NaN where the actor is absent at either end.
    swept = outlines[:, :, None] + _CONTACT_SUBSTEPS[:, None] * (before - outlines)[:, :, None]
    swept = np.where(np.isnan(swept).any((0, -1))[..., None], outlines[:, :, None], swept)
    present, clearance = ~np.isnan(actor.track[: len(driven), X]), np.full(len(driven), np.inf)
    gaps = rectangle_gap(*swept[:, present])
    clearance[present] = np.where(gaps.min(-1) > 0, gaps[:, 0], 0)
    return clearance


def _forecasts(actors: Sequence[Actor], step: int, times: np.ndarray) -> dict[int, Forecast]:
    forecasts = {}
    for index, actor in enumerate(actors):
        if (forecast := actor.forecast(step, times)) is not None:
            require_instance(f"what actor {index} forecasts at step {step}", forecast, Forecast)
            forecasts[index] = forecast
    return forecasts


def _by_actor(plan: Plan, seen: list[int], actors: int) -> Plan:
    if plan.usage_by_forecast is None:
        return plan
    usage = np.zeros(actors)
    usage[seen] = plan.usage_by_forecast
    return dataclasses.replace(plan, usage_by_forecast=usage)


def simulate(
    planner: Planner,
    scene: Scene,
    *,
    costs: Sequence[CostTerm] = (),
    on_step: Callable[[int, Plan], None] | None = None,
) -> Run:
    """Drive a scene by replanning at every step and carrying out each plan's first control.

    The drive goes on after a contact.

    Args:
        planner: The planner, whose `dt` must equal the scene's.
        scene: The road, the start and the other road users.
        costs: Further terms of the cost, as for `Planner.plan`.
        on_step: A function that is called with the step and its plan after each replan.
    """
    require_instance("planner", planner, Planner)
    require_instance("scene", scene, Scene)
    if not np.isclose(planner.dt, scene.dt):
        raise ValueError(f"the planner's dt of {planner.dt} s must equal the scene's {scene.dt} s")
    costs = tuple_of("costs", costs, Callable)
    # Known from the start, no actor makes the planner compile as it appears.
    circle_counts = {*planner.circles, *(actor.vehicle.circles for actor in scene.actors)}
    expected = tuple(actor.vehicle for actor in scene.actors)
    planner = dataclasses.replace(planner, circles=tuple(sorted(circle_counts)), _expected=expected)
    states, plans, seconds = [planner._read_state(scene.start)], list[Plan](), []
    times, goal = planner.dt * np.arange(1, planner.steps + 1), scene.goal
    for step in range(scene.steps):
        forecasts = _forecasts(scene.actors, step, times)
        speed, miss_cost = pursue(goal, step, states[-1], scene.path, scene.target_speed, planner)
        began, previous = time.perf_counter(), plans[-1] if plans else None
        plan = planner.plan(
            states[-1],
            scene.path,
            speed,
            forecasts.values(),
            previous=previous,
            costs=[miss_cost, *costs],
        )
        seconds.append(time.perf_counter() - began)
        plans.append(_by_actor(plan, list(forecasts), len(scene.actors)))
        states.append(plans[-1].states[1])
        if on_step:
            on_step(step, plans[-1])
        if scene.is_done and scene.is_done(step + 1, states[-1]):
            break
        if goal and not scene.is_done and is_reached(goal, step + 1, states[-1], scene.path):
            goal = None
    driven = np.array(states)
    gaps = [_clearance(planner.ego, driven, actor) for actor in scene.actors]
    clearance = np.min([np.full(len(driven), np.inf), *gaps], 0)
    return Run(scene, planner, driven, tuple(plans), np.array(seconds), clearance)
