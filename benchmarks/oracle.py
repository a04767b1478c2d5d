"""Pair shares straight from their definition, by quasi-Monte Carlo in float64.

It uses none of jaxrisk's code.
"""

import functools

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

Size = tuple[float, float, int]  # length, width, circles


@functools.cache
def _normal_points(power: int) -> np.ndarray:
    return np.ascontiguousarray(ndtri(qmc.Sobol(3, seed=0, bits=52).random_base2(power)).T)


def circle_cover(length: float, width: float, count: int) -> tuple[np.ndarray, float]:
    return length / 2 - (np.arange(count) + 0.5) * length / count, np.hypot(
        length / count, width
    ) / 2


def shares_and_gradients(
    ego: Size, obj: Size, mean: np.ndarray, cov: np.ndarray, heading_std: float, power: int = 18
) -> tuple[np.ndarray, np.ndarray]:
    """Shares [ego circles, object circles], and their gradients [..., 3].

    The gradients are for each std along `principal_axes`.

    With 2**18 points, the shares are good to about 2e-4 and the gradients to about 5e-4.
    """
    normal = _normal_points(power)
    x, y, heading = np.asarray(mean, float)[:3, None] + principal_axes(cov, heading_std) @ normal
    (ego_offsets, ego_radius), (arms, object_radius) = circle_cover(*ego), circle_cover(*obj)
    gap_x, gap_y = x + np.outer(arms, np.cos(heading)), y + np.outer(arms, np.sin(heading))
    room = (ego_radius + object_radius) ** 2 - gap_y**2
    touching = np.stack([(gap_x - offset) ** 2 <= room for offset in ego_offsets])
    shares = touching / np.maximum(touching.sum((0, 1)), 1)
    return shares.mean(-1), shares @ normal.T / len(x)


def principal_axes(cov: np.ndarray, heading_std: float) -> np.ndarray:
    """[3, 3] Columns are one std along each axis of the position ellipse, and in heading."""
    variances, directions = np.linalg.eigh(cov)
    axes = np.diag([0.0, 0.0, heading_std])
    axes[:2, :2] = directions * np.sqrt(np.maximum(variances, 0))
    return axes
