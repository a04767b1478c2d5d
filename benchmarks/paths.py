"""Speed of the first contact, for whole trajectories: many candidates against one object."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks.speed import BASELINE_BATCH, build_baseline
from benchmarks.timing import by_round, ratio_header, ratio_row
from benchmarks.traffic import MEDIAN_STDS, PROBABILITIES, draw_car_sizes, draw_traffic

CANDIDATES = 256
TIMES = np.linspace(0.0, 3.0, 31)
# The stds along, across and of the heading at the first step. They grow to those of traffic at the
# last.
FIRST_STDS = np.array([0.2, 0.1, 0.015])
_FARTHEST, _HALVINGS, _OUT_OF_REACH = 40.0, 13, 200.0


class Kind(NamedTuple):
    """The ego drives along x, and would hit the object if it were not moved `away`."""

    heading: float
    speed: float
    ego_speeds: tuple[float, float]
    meeting_times: tuple[float, float]
    away: tuple[float, float]


KINDS = {
    "lane neighbours": Kind(0.0, 11.0, (9.0, 13.0), (0.5, 2.5), (0.0, 1.0)),
    "following": Kind(0.0, 7.0, (8.0, 13.0), (2.5, 3.0), (-1.0, 0.0)),
    "crossing": Kind(1.45, 8.0, (6.0, 13.0), (1.2, 2.2), (-1.0, 0.0)),
}


class Paths(NamedTuple):
    model: jaxrisk.Model
    ego: jaxrisk.EgoState  # [candidates, steps]
    obj: jaxrisk.ObjectState  # [1, steps]


@jax.jit
def _values(paths: Paths) -> tuple[jax.Array, jax.Array]:
    contact = jaxrisk.first_contact(*paths)
    return contact.total_probability(), contact.total_risk()


@jax.jit
def _probability_and_grad(paths: Paths) -> object:
    def probability(ego: jaxrisk.EgoState, obj: jaxrisk.ObjectState) -> jax.Array:
        return jaxrisk.first_contact(paths.model, ego, obj).total_probability()

    value, pull_back = jax.vjp(probability, paths.ego, paths.obj)
    return value, pull_back(jnp.ones_like(value))


def draw_paths(
    kind: Kind, last_stds: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Paths, Paths]:
    """Candidates at log-uniform probabilities of contact, and the same ones out of reach."""
    cars = (
        jaxrisk.Vehicle(*np.ravel(draw_car_sizes(rng, 1)), mass=1500.0, circles=3) for _ in range(2)
    )
    model = jaxrisk.build_model(*cars, shape="rectangles", severity=jaxrisk.ImpactEnergy())
    heading = kind.heading + rng.normal(0, 0.015) * TIMES
    track = np.cumsum(kind.speed * np.exp(1j * heading)) * TIMES[1]
    stds = FIRST_STDS + (last_stds - FIRST_STDS) * (TIMES[:, None] / TIMES[-1]) ** 1.5
    mean = np.c_[track.real, track.imag, heading, np.full_like(TIMES, kind.speed)]
    obj = jaxrisk.ObjectState.from_std(mean[None], np.c_[stds, 0.3 + 0.3 * TIMES], frame="object")

    # Each candidate has its own speed, acceleration and yaw rate, and passes through the object's
    # mean.
    speed = rng.uniform(*kind.ego_speeds, (count, 1)) + rng.uniform(-0.5, 0.5, (count, 1)) * TIMES
    ego_heading = rng.normal(0, 0.02, (count, 1)) * TIMES
    path = np.cumsum(speed * np.exp(1j * ego_heading), 1) * TIMES[1]
    meeting = np.searchsorted(TIMES, rng.uniform(*kind.meeting_times, count))
    path += (track[meeting] - path[np.arange(count), meeting])[:, None]

    def moved(by: np.ndarray) -> Paths:
        position = path + by[:, None] * complex(*kind.away)
        return Paths(
            model,
            jaxrisk.EgoState(np.stack([position.real, position.imag, ego_heading], -1), speed),
            obj,
        )

    wanted = np.exp(rng.uniform(*np.log(PROBABILITIES), count))
    distance = np.full(count, _FARTHEST / 2)
    for level in range(_HALVINGS):
        distance += (
            np.sign(np.asarray(_values(moved(distance))[0]) - wanted) * _FARTHEST / 2 ** (level + 2)
        )
    return moved(distance), moved(distance + _OUT_OF_REACH)


def table(count: int = CANDIDATES, rounds: int = 9) -> list[list[str]]:
    rng, few = np.random.default_rng(0), min(count, BASELINE_BATCH)
    drawn = {
        name: [draw_paths(kind, stds, count, rng) for stds in MEDIAN_STDS]
        for name, kind in KINDS.items()
    }
    close, far = zip(*(scene for scenes in drawn.values() for scene in scenes), strict=True)
    states = draw_traffic("rectangles", few).states
    theirs = build_baseline(states)

    def timed(
        function: Callable[[Paths], object], scenes: tuple[Paths, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Seconds for a pair [scenes, rounds], and for the baseline's state [rounds]."""
        calls = (functools.partial(function, scene) for scene in scenes)
        seconds = np.median(by_round(*calls, theirs, rounds=rounds), 2).T
        return seconds[:-1] / count, seconds[-1] / few

    ours, one_state = timed(_probability_and_grad, close)
    rows = [
        ratio_header("A pair of trajectories", "Baseline, one state"),
        ratio_row("Probability and gradient", ours.mean(0), one_state, "µs"),
    ]
    for name, seconds in zip(KINDS, np.split(ours, len(KINDS)), strict=True):
        rows.append(ratio_row(f"The same, only {name}", seconds.mean(0), one_state, "µs"))
    for name, function, scenes in (
        ("Probability and risk, no gradient", _values, close),
        ("Probability and gradient, out of reach", _probability_and_grad, far),
    ):
        ours, one_state = timed(function, scenes)
        rows.append(ratio_row(name, ours.mean(0), one_state, "µs"))
    return rows


def hard_table(count: int = 16, rounds: int = 5) -> list[list[str]]:
    """Pairs that take the thorough rule: a crossing car of unknown heading, placed to 5 cm."""
    scene, _ = draw_paths(
        KINDS["crossing"], np.array([0.05, 0.05, 1.81]), count, np.random.default_rng(0)
    )
    theirs = build_baseline(draw_traffic("rectangles", BASELINE_BATCH).states)
    rows = [ratio_header("A hard pair of trajectories", "Baseline, one state")]
    for name, function in (
        ("Probability and gradient", _probability_and_grad),
        ("Probability and risk", _values),
    ):
        ours, baseline = np.median(
            by_round(functools.partial(function, scene), theirs, rounds=rounds), 2
        ).T
        rows.append(ratio_row(name, ours / count, baseline / BASELINE_BATCH, "ms"))
    return rows
