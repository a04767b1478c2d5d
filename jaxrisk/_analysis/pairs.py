"""Scoring every encounter in recorded traffic."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxrisk._analysis.columns import joined
from jaxrisk._integrators.choices import Tables
from jaxrisk._model import Model, build_model, risk_and_probability
from jaxrisk._severities.impact_energy import ImpactEnergy
from jaxrisk._severities.kinetic_energy import KineticEnergy
from jaxrisk._states.base import HEADING, POSE, SPEED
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
        severity = SEVERITIES[self.severity]()
        return build_model(ego, obj, shape=self.shape, severity=severity, integrator=self.tables)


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


class _Pair(NamedTuple):
    """Two road users, the steps at which both are present, and the rows of each at those."""

    ego: RoadUser
    obj: RoadUser
    steps: np.ndarray
    ego_rows: np.ndarray
    object_rows: np.ndarray

    @classmethod
    def of(cls, ego: RoadUser, obj: RoadUser) -> "_Pair":
        steps, ego_rows, object_rows = np.intersect1d(
            ego._rows.steps, obj._rows.steps, assume_unique=True, return_indices=True
        )
        return cls(ego, obj, steps, ego_rows, object_rows)


def _bodies(vehicle: Vehicle, count: int) -> np.ndarray:
    """[count, 3]"""
    return np.tile([float(vehicle.length), float(vehicle.width), float(vehicle.mass)], (count, 1))


def _vehicles(bodies: np.ndarray, circles: int) -> Vehicle:
    length, width, mass = bodies.T
    return Vehicle(length, width, mass, circles)


def _rows(pair: _Pair, std: Sequence[float]) -> _Rows:
    """A pair's states and sizes, with the assumed uncertainty added to the file's own."""
    ego = pair.ego._rows.taken(pair.ego_rows)
    obj = pair.obj._rows.taken(pair.object_rows)
    assumed = ObjectState.from_std(obj.mean, std, frame="object")
    return _Rows(
        ego_mean=ego.mean,
        ego_cov=ego.position_cov,
        object_mean=obj.mean,
        object_cov=obj.position_cov + np.asarray(assumed.position_cov),
        heading_std=np.hypot(obj.heading_std, std[HEADING]),
        speed_std=np.hypot(obj.speed_std, std[SPEED]),
        ego_body=_bodies(pair.ego.vehicle, len(pair.steps)),
        object_body=_bodies(pair.obj.vehicle, len(pair.steps)),
    )


def _score_group(
    users: list[tuple[RoadUser, RoadUser]], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    """For pairs that one model serves, in one call."""
    pairs = [_Pair.of(ego, obj) for ego, obj in users]
    rows = joined([_rows(pair, std) for pair in pairs])
    ego_vehicle = pairs[0].ego.vehicle
    object_vehicle = pairs[0].obj.vehicle
    if measure.tables is None:
        ego_vehicle = _vehicles(rows.ego_body, ego_vehicle.circles)
        object_vehicle = _vehicles(rows.object_body, object_vehicle.circles)
    model = measure.model(ego_vehicle, object_vehicle)
    egos = EgoState(rows.ego_mean[:, POSE], rows.ego_mean[:, SPEED], rows.ego_cov)
    objects = ObjectState(rows.object_mean, rows.object_cov, rows.heading_std, rows.speed_std)
    risk, probability = np.asarray(model._run(risk_and_probability, egos, objects))

    start = 0
    for pair in pairs:
        stop = start + len(pair.steps)
        is_same_level = ~apart_at(pair.ego, pair.obj, pair.ego_rows, pair.object_rows)
        yield PairScores(
            ego=pair.ego,
            obj=pair.obj,
            steps=pair.steps,
            probability=probability[start:stop] * is_same_level,
            risk=risk[start:stop] * is_same_level,
        )
        start = stop


def _model_key(ego: RoadUser, obj: RoadUser, measure: Measure) -> tuple:
    """Pairs with the same key share a model."""
    # A table fits one pair of sizes. Slices take all sizes with the same numbers of circles.
    if measure.tables:
        return ego.id, obj.id
    return ego.vehicle.circles, obj.vehicle.circles


def score_pairs(
    egos: Sequence[RoadUser], users: Sequence[RoadUser], std: Sequence[float], measure: Measure
) -> Iterator[PairScores]:
    """Score each ego against each other user.

    `std` is along and across the object, in heading and in speed.
    """
    groups = defaultdict(list)
    for ego in egos:
        for obj in users:
            if obj is not ego and len(_Pair.of(ego, obj).steps):
                groups[_model_key(ego, obj, measure)].append((ego, obj))
    for group in groups.values():
        yield from _score_group(group, std, measure)
