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
from jaxrisk.recordings._levels import apart_at

SEVERITIES = {"kinetic-energy": KineticEnergy, "impact-energy": ImpactEnergy}


class Measure(NamedTuple):
    """What to score, by the names that the command takes."""

    shape: Literal["circles", "rectangles"]
    severity: str
    tables: Tables | None = None

    def model(self, ego: Vehicle, obj: Vehicle) -> Model:
        return build_model(
            ego, obj, shape=self.shape, severity=SEVERITIES[self.severity](), integrator=self.tables
        )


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


def _together(ego: RoadUser, obj: RoadUser) -> tuple[np.ndarray, ...]:
    """The steps at which both are present, and the rows of each at them."""
    return np.intersect1d(ego._rows.steps, obj._rows.steps, assume_unique=True, return_indices=True)


def _rows(ego: RoadUser, obj: RoadUser, std: Sequence[float]) -> _Rows:
    """A pair's states and sizes, with the assumed uncertainty added to the file's own."""
    _, own_rows, other_rows = _together(ego, obj)
    own, other = ego._rows.taken(own_rows), obj._rows.taken(other_rows)
    assumed = ObjectState.from_std(other.mean, std, frame="object")
    *_, heading_std, speed_std = std
    bodies = (
        [float(body.length), float(body.width), float(body.mass)]
        for body in (ego.vehicle, obj.vehicle)
    )
    return _Rows(
        own.mean,
        own.position_cov,
        other.mean,
        other.position_cov + np.asarray(assumed.position_cov),
        np.hypot(other.heading_std, heading_std),
        np.hypot(other.speed_std, speed_std),
        *(np.tile(body, (len(own_rows), 1)) for body in bodies),
    )


def _vehicles(bodies: np.ndarray, circles: int) -> Vehicle:
    length, width, mass = bodies.T
    return Vehicle(length, width, mass, circles)


def _score_group(
    pairs: list[tuple[RoadUser, RoadUser]], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    rows = _Rows(*map(np.concatenate, zip(*(_rows(*pair, std) for pair in pairs), strict=True)))
    ego_vehicle, object_vehicle = (user.vehicle for user in pairs[0])
    if measure.tables is None:
        ego_vehicle = _vehicles(rows.ego_body, ego_vehicle.circles)
        object_vehicle = _vehicles(rows.object_body, object_vehicle.circles)
    model = measure.model(ego_vehicle, object_vehicle)
    ego = EgoState(rows.ego_mean[:, POSE], rows.ego_mean[:, SPEED], rows.ego_cov)
    obj = ObjectState(rows.object_mean, rows.object_cov, rows.heading_std, rows.speed_std)
    risk, probability = np.asarray(model._run(risk_and_probability, ego, obj))
    start = 0
    for ego_user, object_user in pairs:
        steps, *places_of_both = _together(ego_user, object_user)
        meet = ~apart_at(ego_user, object_user, *places_of_both)
        own = (values[start : start + len(steps)] * meet for values in (probability, risk))
        yield PairScores(ego_user, object_user, steps, *own)
        start += len(steps)


def score_pairs(
    egos: Sequence[RoadUser], users: Sequence[RoadUser], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    """Score each ego against each other user. `std` is along and across the object, in heading and in speed."""
    groups = defaultdict(list)
    for ego in egos:
        for obj in users:
            if obj is not ego and len(_together(ego, obj)[0]):
                # A table fits one pair of sizes; slices take all sizes with the same numbers of circles at once.
                groups[
                    (ego.id, obj.id)
                    if measure.tables
                    else (ego.vehicle.circles, obj.vehicle.circles)
                ].append((ego, obj))
    for pairs in groups.values():
        yield from _score_group(pairs, std, measure)
