"""Scoring every encounter in recorded traffic."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk._integrators.choices import Tables
from jaxrisk._model import build_model, risk_and_probability
from jaxrisk._states import EgoState, ObjectState
from jaxrisk._vehicle import Vehicle

if TYPE_CHECKING:
    from jaxrisk.commonroad import RoadUser

# Batches are padded to one size, so that they share compiled code.
_ROWS_AT_A_TIME = 2048


class PairScores(NamedTuple):
    """For the steps at which both are present."""

    ego: "RoadUser"
    obj: "RoadUser"
    steps: np.ndarray
    probability: np.ndarray
    risk: np.ndarray


def _rows(ego: "RoadUser", obj: "RoadUser", std: Sequence[float]) -> list[np.ndarray]:
    """A pair's states and sizes, with the assumed uncertainty added to the file's own."""
    both = ego.valid & obj.valid
    assumed = np.asarray(ObjectState.from_std(obj.mean[both], std, frame="object").position_cov)
    sizes = [
        float(size) for user in (ego, obj) for size in (user.vehicle.length, user.vehicle.width, user.vehicle.mass)
    ]
    return [
        ego.mean[both],
        ego.position_cov[both],
        obj.mean[both],
        obj.position_cov[both] + assumed,
        np.hypot(obj.heading_std[both], std[2]),
        np.hypot(obj.speed_std[both], std[3]),
        np.tile(sizes, (both.sum(), 1)),
    ]


def _score_group(
    pairs: list[tuple["RoadUser", "RoadUser"]], std: Sequence[float], tables: Tables | None
) -> Iterator[PairScores]:
    columns = list(map(np.concatenate, zip(*(_rows(*pair, std) for pair in pairs), strict=True)))
    (first, second), count, found = (user.vehicle for user in pairs[0]), len(columns[0]), []
    for start in range(0, count, _ROWS_AT_A_TIME):
        rows = np.arange(start, start + _ROWS_AT_A_TIME)
        ego, ego_cov, *obj, sizes = (column[np.minimum(rows, count - 1)] for column in columns)
        if tables is None:
            first = Vehicle(sizes[:, 0], sizes[:, 1], sizes[:, 2], first.circles)
            second = Vehicle(sizes[:, 3], sizes[:, 4], sizes[:, 5], second.circles)
        states = EgoState(ego[:, :3], ego[:, 3], ego_cov, valid=rows < count), ObjectState(*obj)
        found.append(build_model(first, second, integrator=tables)._run(risk_and_probability, *states))
    risk, probability = np.concatenate(found, axis=1)
    start = 0
    for ego_user, object_user in pairs:
        steps = np.flatnonzero(ego_user.valid & object_user.valid)
        yield PairScores(
            ego_user, object_user, steps, *(values[start : start + len(steps)] for values in (probability, risk))
        )
        start += len(steps)


def score_pairs(
    egos: Sequence["RoadUser"], users: Sequence["RoadUser"], std: Sequence[float], tables: Tables | None
) -> Iterator[PairScores]:
    """Score each ego against each other user. `std` is along and across the object, in heading and in speed."""
    groups = defaultdict(list)
    for ego in egos:
        for obj in users:
            if obj is not ego and (ego.valid & obj.valid).any():
                # A table fits one pair of sizes; slices take all sizes with the same numbers of circles at once.
                groups[(ego.id, obj.id) if tables else (ego.vehicle.circles, obj.vehicle.circles)].append((ego, obj))
    for pairs in groups.values():
        yield from _score_group(pairs, std, tables)
