"""Scoring every encounter in recorded traffic."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxrisk._integrators.choices import Tables
from jaxrisk._model import Model, build_model, risk_and_probability
from jaxrisk._severities.impact_energy import ImpactEnergy
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states.base import POSE, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk.recordings import RoadUser

SEVERITIES = {"kinetic-energy": KineticEnergy, "impact-energy": ImpactEnergy}
# Batches are padded to one size, so that they share compiled code.
_ROWS_AT_A_TIME = 2048


class Measure(NamedTuple):
    """What to score, by the names that the command takes."""

    shape: Literal["circles", "rectangles"]
    severity: str
    tables: Tables | None = None

    def model(self, ego: Vehicle, obj: Vehicle) -> Model:
        return build_model(ego, obj, shape=self.shape, severity=SEVERITIES[self.severity](), integrator=self.tables)


class PairScores(NamedTuple):
    """For the steps at which both are present."""

    ego: RoadUser
    obj: RoadUser
    steps: np.ndarray
    probability: np.ndarray
    risk: np.ndarray


class _Rows(NamedTuple):
    """A row for each step of a pair."""

    ego_mean: np.ndarray
    ego_cov: np.ndarray
    object_mean: np.ndarray
    object_cov: np.ndarray
    heading_std: np.ndarray
    speed_std: np.ndarray
    ego_body: np.ndarray  # length, width and mass, as `Vehicle` takes them
    object_body: np.ndarray


def _rows(ego: RoadUser, obj: RoadUser, std: Sequence[float]) -> _Rows:
    """A pair's states and sizes, with the assumed uncertainty added to the file's own."""
    both = ego.valid & obj.valid
    assumed = ObjectState.from_std(obj.mean[both], std, frame="object")
    *_, heading_std, speed_std = std
    bodies = ([float(body.length), float(body.width), float(body.mass)] for body in (ego.vehicle, obj.vehicle))
    return _Rows(
        ego.mean[both],
        ego.position_cov[both],
        obj.mean[both],
        obj.position_cov[both] + np.asarray(assumed.position_cov),
        np.hypot(obj.heading_std[both], heading_std),
        np.hypot(obj.speed_std[both], speed_std),
        *(np.tile(body, (both.sum(), 1)) for body in bodies),
    )


def _vehicles(bodies: np.ndarray, circles: int) -> Vehicle:
    length, width, mass = bodies.T
    return Vehicle(length, width, mass, circles)


def _score_group(
    pairs: list[tuple[RoadUser, RoadUser]], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    columns = _Rows(*map(np.concatenate, zip(*(_rows(*pair, std) for pair in pairs), strict=True)))
    (first, second), count, found = (user.vehicle for user in pairs[0]), len(columns.ego_mean), []
    for start in range(0, count, _ROWS_AT_A_TIME):
        places = np.arange(start, start + _ROWS_AT_A_TIME)
        rows = _Rows(*(column[np.minimum(places, count - 1)] for column in columns))
        if measure.tables is None:
            first, second = _vehicles(rows.ego_body, first.circles), _vehicles(rows.object_body, second.circles)
        ego = EgoState(rows.ego_mean[:, POSE], rows.ego_mean[:, SPEED], rows.ego_cov, valid=places < count)
        obj = ObjectState(rows.object_mean, rows.object_cov, rows.heading_std, rows.speed_std)
        found.append(measure.model(first, second)._run(risk_and_probability, ego, obj))
    risk, probability = np.concatenate(found, axis=1)
    start = 0
    for ego_user, object_user in pairs:
        steps = np.flatnonzero(ego_user.valid & object_user.valid)
        yield PairScores(
            ego_user, object_user, steps, *(values[start : start + len(steps)] for values in (probability, risk))
        )
        start += len(steps)


def score_pairs(
    egos: Sequence[RoadUser], users: Sequence[RoadUser], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    """Score each ego against each other user. `std` is along and across the object, in heading and in speed."""
    groups = defaultdict(list)
    for ego in egos:
        for obj in users:
            if obj is not ego and (ego.valid & obj.valid).any():
                # A table fits one pair of sizes; slices take all sizes with the same numbers of circles at once.
                groups[(ego.id, obj.id) if measure.tables else (ego.vehicle.circles, obj.vehicle.circles)].append(
                    (ego, obj)
                )
    for pairs in groups.values():
        yield from _score_group(pairs, std, measure)
