"""Driving a scene in closed loop."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import jaxrisk
from planners._checks import require_count, require_instance, require_positive, tuple_of
from planners._driving.driver import Driver
from planners._driving.traffic import past_steps
from planners._mpc.plan import Plan
from planners._mpc.planner import Planner
from planners._mpc.problem.costs import CostTerm
from planners._mpc.problem.dynamics import HEADING, X, Y
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.path import Path
from planners._simulation.actors import Actor, Sightings
from planners._simulation.goal import Goal, ahead_of, is_reached, pursue
from planners._simulation.place import Place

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
        goal: Where the ego should be, and when. The target speed is adapted to arrive in time.
            Without `is_done`, the ego cruises on once it has been there.
        is_done: A function of a step and the ego's state there, which returns True to end the drive
            early.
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
        planner: The planner that drove it, with the actors' numbers of circles added to its
            `circles`.
        states: [steps + 1, state size] The ego's states, from the start on.
        plans: [steps] The plan of each step. `plans[k]` was made at `states[k]`.
        replan_seconds: [steps] The wall time of each replan, in seconds. The first may include
            compiling, and none includes forecasting.
        clearance: [steps + 1] The distance from the ego's rectangle to the nearest other one, in
            metres. It is 0 after any contact since the last step, and infinite when no one else is
            present.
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
        path = self.scene.path
        place = None
        for state in self.states:
            place = Place.of(state, path, place)
            for corner in corners(self.planner.ego, state):
                progress, offset = path._locate(
                    corner.real, corner.imag, state[HEADING], place.progress
                )
                if not -path._at(progress, path.right) <= offset <= path._at(progress, path.left):
                    return False
        return True

    def __repr__(self) -> str:
        figures = f"steps={len(self.plans)}, least clearance={self.clearance.min():.2f} m"
        return f"Run({self.scene.name!r}, {figures})"


def corners(vehicle: jaxrisk.Vehicle, poses: np.ndarray) -> np.ndarray:
    """The corners [..., 4] of a vehicle's rectangle, anticlockwise, as complex numbers x + iy."""
    ahead = float(vehicle.length) / 2 * np.array([1, -1, -1, 1])
    left = float(vehicle.width) / 2 * np.array([1, 1, -1, -1])
    centre = poses[..., X, None] + 1j * poses[..., Y, None]
    return centre + (ahead + 1j * left) * np.exp(1j * poses[..., HEADING, None])


def _against_sides(rectangle: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least distance from a side to the other's corners, and whether a side parts the two."""
    sides = (np.roll(rectangle, -1, -1) - rectangle)[..., None]
    # [..., side, corner] The other's corners, in a frame where the side runs from 0 to 1 and the
    # outside is below it.
    local = (other[..., None, :] - rectangle[..., None]) / sides
    distances = abs(local - np.clip(local.real, 0, 1)) * abs(sides)
    has_all_outside = (local.imag < 0).all(-1)
    return distances.min((-2, -1)), has_all_outside.any(-1)


def rectangle_gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance between rectangles given by their corners; 0 if they overlap."""
    from_first, first_parts = _against_sides(first, second)
    from_second, second_parts = _against_sides(second, first)
    return np.where(first_parts | second_parts, np.minimum(from_first, from_second), 0)


def _swept(outlines: np.ndarray) -> np.ndarray:
    """[steps, substeps, 4] Corners [steps, 4], going back from each step towards the one before."""
    before = np.concatenate([outlines[:1], outlines[:-1]])
    return outlines[:, None] + _CONTACT_SUBSTEPS[:, None] * (before - outlines)[:, None]


def _clearance(ego: jaxrisk.Vehicle, driven: np.ndarray, actor: Actor) -> np.ndarray:
    """The gap at each step, or 0 if the two touched on the way to it."""
    track = actor.track[: len(driven)]
    ego_outlines = corners(ego, driven)
    actor_outlines = corners(actor.vehicle, track)
    ego_swept = _swept(ego_outlines)
    actor_swept = _swept(actor_outlines)
    # Where the actor has only just appeared, the step itself is all that counts.
    is_unknown = (np.isnan(ego_swept) | np.isnan(actor_swept)).any(-1, keepdims=True)
    ego_swept = np.where(is_unknown, ego_outlines[:, None], ego_swept)
    actor_swept = np.where(is_unknown, actor_outlines[:, None], actor_swept)

    is_present = ~np.isnan(track[:, X])
    gaps = rectangle_gap(ego_swept[is_present], actor_swept[is_present])
    clearance = np.full(len(driven), np.inf)
    clearance[is_present] = np.where(gaps.min(-1) > 0, gaps[:, 0], 0)
    return clearance


def _least_clearance(
    ego: jaxrisk.Vehicle, driven: np.ndarray, actors: Sequence[Actor]
) -> np.ndarray:
    least = np.full(len(driven), np.inf)
    for actor in actors:
        least = np.minimum(least, _clearance(ego, driven, actor))
    return least


def _seen(actors: Sequence[Actor], step: int) -> dict[int, tuple]:
    """The actors that are left to the driver to forecast, by their index."""
    sightings = {
        index: actor.forecast.at(step)
        for index, actor in enumerate(actors)
        if isinstance(actor.forecast, Sightings)
    }
    return {index: sighting for index, sighting in sightings.items() if sighting}


def _forecasts(actors: Sequence[Actor], step: int, times: np.ndarray) -> dict[int, Forecast]:
    """Of the other actors that are seen, by their index."""
    forecasts = {}
    for index, actor in enumerate(actors):
        forecast = None if isinstance(actor.forecast, Sightings) else actor.forecast(step, times)
        if forecast is not None:
            require_instance(f"what actor {index} forecasts at step {step}", forecast, Forecast)
            forecasts[index] = forecast
    return forecasts


def _with_usage_by_actor(plan: Plan, seen: list[Any], actor_count: int) -> Plan:
    """With an entry in `usage_by_forecast` for each actor, whether it was seen or not."""
    if plan.usage_by_forecast is None:
        return plan
    usage = np.zeros(actor_count)
    usage[seen] = plan.usage_by_forecast
    return dataclasses.replace(plan, usage_by_forecast=usage)


def _expecting(planner: Planner, actors: Sequence[Actor]) -> Planner:
    """One that knows the actors from the start, so that none makes it compile as it appears."""
    vehicles = tuple(actor.vehicle for actor in actors)
    circle_counts = {*planner.circles, *(vehicle.circles for vehicle in vehicles)}
    return dataclasses.replace(planner, circles=tuple(sorted(circle_counts)), _expected=vehicles)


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
    planner = _expecting(planner, scene.actors)

    times = planner.dt * np.arange(1, planner.steps + 1)
    state = planner._read_state(scene.start)
    place = Place.of(state, scene.path)
    goal = scene.goal and ahead_of(scene.goal, place, scene.path)
    past = (_seen(scene.actors, step) for step in range(-past_steps(planner.dt), 0))
    driver = Driver._with(planner, scene.path, scene.target_speed, past)
    states = [state]
    plans = []
    replan_seconds = []
    for step in range(scene.steps):
        forecasts = _forecasts(scene.actors, step, times)
        speed, miss_cost = pursue(goal, step, place, scene.path, scene.target_speed, planner)
        seen = _seen(scene.actors, step)
        plan = driver.step(
            state, seen, target_speed=speed, forecasts=forecasts.values(), costs=[miss_cost, *costs]
        )
        replan_seconds.append(driver._replan_seconds)

        plan = _with_usage_by_actor(plan, [*driver.forecasts, *forecasts], len(scene.actors))
        state = plan.states[1]
        place = Place.of(state, scene.path, place)
        plans.append(plan)
        states.append(state)
        if on_step:
            on_step(step, plan)
        if scene.is_done:
            if scene.is_done(step + 1, state):
                break
        elif goal and is_reached(goal, step + 1, place):
            goal = None

    driven = np.array(states)
    return Run(
        scene=scene,
        planner=planner,
        states=driven,
        plans=tuple(plans),
        replan_seconds=np.array(replan_seconds),
        clearance=_least_clearance(planner.ego, driven, scene.actors),
    )
