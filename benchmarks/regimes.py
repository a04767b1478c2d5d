"""Seeded random states near contact, in the ego's frame, for each kind of uncertainty."""

from typing import NamedTuple

import numpy as np

import jaxrisk


class Regime(NamedTuple):
    """Ranges of the stds along two perpendicular axes and in heading; the largest correlation."""

    first: tuple[float, float]
    second: tuple[float, float]
    heading: tuple[float, float]
    corr: float


REGIMES = {
    "broad": Regime((0.75, 3), (0.75, 3), (0.5, 2), 0.0),
    "forecast": Regime((0.25, 3), (0.25, 3), (0.05, 0.5), 0.8),
    "lane": Regime((0.5, 4), (0.15, 1.5), (1e-3, 0.08), 0.0),
    "tracked": Regime((0.03, 0.3), (0.03, 0.3), (0.005, 0.1), 0.8),
    "spinning": Regime((0.05, 0.3), (0.05, 0.3), (0.5, 6), 0.0),
    "needle": Regime((0.1, 5), (1e-3, 0.05), (1e-3, 0.3), 0.0),
    "point": Regime((1e-3, 0.03), (1e-3, 0.03), (1e-3, 1), 0.0),
}


class States(NamedTuple):
    mean: np.ndarray  # [states, 4]
    position_cov: np.ndarray
    heading_std: np.ndarray
    speed_std: np.ndarray

    def for_jaxrisk(self) -> tuple[jaxrisk.EgoState, jaxrisk.ObjectState]:
        return jaxrisk.EgoState(np.zeros((len(self.mean), 3)), 10.0), jaxrisk.ObjectState(*self)


def rotation(angle: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)], -1).reshape(
        *np.shape(angle), 2, 2
    )


def draw(
    regime: str, count: int, ego: jaxrisk.Vehicle, obj: jaxrisk.Vehicle, seed: int = 0
) -> States:
    """Each mean lies about one std from a pose at which a random circle pair just touches."""
    rng, ranges = np.random.default_rng(seed), REGIMES[regime]
    first, second, heading_std = (
        np.exp(rng.uniform(*np.log(limits), count)) for limits in ranges[:3]
    )
    cross = rng.uniform(-ranges.corr, ranges.corr, count) * first * second
    # Parallel and perpendicular traffic is common, and hard: there, several circle pairs touch at
    # once.
    aligned = rng.integers(0, 4, count) * np.pi / 2 + heading_std * rng.normal(size=count)
    heading = np.where(rng.random(count) < 0.4, aligned, rng.uniform(-np.pi, np.pi, count))
    turn = rotation(np.where(rng.random(count) < 0.5, heading, rng.uniform(-np.pi, np.pi, count)))
    cov = turn @ np.stack([first**2, cross, cross, second**2], -1).reshape(count, 2, 2) @ turn.mT
    bearing, arm = rng.uniform(-np.pi, np.pi, count), rng.choice(np.asarray(obj.offsets), count)
    position = (
        float(ego.radius + obj.radius) * rotation(bearing)[..., 0]
        - arm[:, None] * rotation(heading)[..., 0]
    )
    position[:, 0] += rng.choice(np.asarray(ego.offsets), count)
    position += (np.linalg.cholesky(cov) @ rng.normal(size=(count, 2, 1)))[..., 0]
    return States(
        np.column_stack([position, heading, rng.uniform(0, 15, count)]),
        cov,
        heading_std,
        np.ones(count),
    )


def join(*parts: States) -> States:
    return States(*map(np.concatenate, zip(*parts, strict=True)))


def pose_covariances(states: States) -> np.ndarray:
    """[states, 3, 3] Over x, y and heading."""
    cov = np.zeros((len(states.mean), 3, 3))
    cov[:, :2, :2], cov[:, 2, 2] = states.position_cov, states.heading_std**2
    return cov


def at_margins(model: jaxrisk.Model, states: States, margins: np.ndarray) -> States:
    """The states, moved along their bearing from the ego until they have about these margins."""
    low, high = np.zeros(len(margins)), np.full(len(margins), 60.0)
    bearing = states.mean[:, :2] / np.linalg.norm(states.mean[:, :2], axis=1, keepdims=True)
    for _ in range(20):
        middle = (low + high) / 2
        states = states._replace(mean=np.c_[bearing * middle[:, None], states.mean[:, 2:]])
        near = np.asarray(model.margin(*states.for_jaxrisk())) < margins
        low, high = np.where(near, middle, low), np.where(near, high, middle)
    return states
