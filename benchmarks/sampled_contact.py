"""Counting contacts of a plan with tracks that are drawn from a forecast.

It shares no code with the library.
"""

from typing import NamedTuple

import numpy as np

SUBSTEPS = 8


class Body(NamedTuple):
    length: float
    width: float
    mass: float


def draw_tracks(
    mean: np.ndarray, cov: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """[count, steps, 4] with errors that persist. The speed is taken as independent of the pose."""
    heading_std = np.sqrt(cov[:, 2, 2])
    regression = cov[:, :2, 2] / np.maximum(heading_std, 1e-12)[:, None]
    variances, axes = np.linalg.eigh(cov[:, :2, :2] - regression[:, :, None] * regression[:, None])
    cos, sin = np.cos(mean[:, 2]), np.sin(mean[:, 2])
    factor = np.zeros_like(cov)
    root = axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT
    factor[:, :2, :2] = root @ np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
    factor[:, :2, 2] = regression
    factor[:, 2, 2] = heading_std
    factor[:, 3, 3] = np.sqrt(cov[:, 3, 3])
    return mean + (rng.normal(size=(count, 4)) @ factor.mT).swapaxes(0, 1)


def _overlap(ego: Body, own: np.ndarray, other: Body, theirs: np.ndarray) -> np.ndarray:
    apart, turn = (theirs[..., :2] - own[..., :2]) @ [1, 1j], theirs[..., 2] - own[..., 2]
    cos, sin, touches = abs(np.cos(turn)), abs(np.sin(turn)), np.ones(turn.shape, bool)
    for one, two, heading in ((ego, other, own[..., 2]), (other, ego, theirs[..., 2])):
        seen = 2 * apart * np.exp(-1j * heading)
        touches &= abs(seen.real) <= one.length + two.length * cos + two.width * sin
        touches &= abs(seen.imag) <= one.width + two.length * sin + two.width * cos
    return touches


def impact_energies(ego: Body, states: np.ndarray, other: Body, tracks: np.ndarray) -> np.ndarray:
    """[count] At the first contact of the ego's states [steps, 4] with each track, or else NaN."""
    energies, reach = np.full(len(tracks), np.nan), (np.hypot(*ego[:2]) + np.hypot(*other[:2])) / 2
    apart = (tracks[..., :2] - states[:, :2]) @ [1, 1j]
    for step in range(len(states) - 1):
        near = np.flatnonzero(
            np.isnan(energies)
            & (abs(apart[:, step]) < reach + abs(apart[:, step + 1] - apart[:, step]))
        )
        fractions = np.linspace(0, 1, SUBSTEPS + 1)[:, None, None]
        own, theirs = (
            each[..., step, :] + fractions * (each[..., step + 1, :] - each[..., step, :])
            for each in (states, tracks[near])
        )
        touches = _overlap(ego, own, other, theirs)
        relative = own[..., 3] * np.exp(1j * own[..., 2]) - theirs[..., 3] * np.exp(
            1j * theirs[..., 2]
        )
        first = (
            abs(relative[touches.argmax(0), np.arange(len(near))]) ** 2
            / 2
            / (1 / ego.mass + 1 / other.mass)
        )
        energies[near] = np.where(touches.any(0), first, np.nan)
    return energies


def body_of(vehicle: object) -> Body:
    return Body(*(float(getattr(vehicle, name)) for name in Body._fields))


def counted(
    ego: object, states: np.ndarray, forecasts: list, count: int, seed: int = 0
) -> tuple[float, float]:
    """The probability of any contact and the summed risk.

    They are for a plan's states, and forecasts with one mode.
    """
    rng, energies = np.random.default_rng(seed), []
    for forecast in forecasts:
        mean, cov = (
            np.asarray(field, float) for field in (forecast.states.mean, forecast.states.cov)
        )
        tracks = draw_tracks(mean, cov, count, rng)
        energies.append(
            impact_energies(body_of(ego), states[1:, :4], body_of(forecast.vehicle), tracks)
        )
    return float(np.isfinite(energies).any(0).mean()), float(np.nansum(energies, 0).mean())
