"""Building a table: heading intervals on a fine rule, as harmonics, blurred onto a coarse grid. NumPy, float64.

Shares keep their value when the scene is mirrored in either axis or the object is turned half round, if the circles
are renumbered. So one quadrant is built, and it is stored in four parity classes: even or odd in x and in y.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrisk._integrators.encounter import Cover
from jaxrisk._integrators.intervals import disjoint_intervals, pair_intervals

# The signs of x and y in each quadrant, and equally the parities of each class.
SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# Lengths in units of min_std.
BLUR = math.sqrt(0.5)
_NODE_SPACING = 1 / 1.15
_PADDING = 4.0 * BLUR
_FINE_SPACING = 0.22
_HARMONICS_PER_ARM = 5.5


class Layout(NamedTuple):
    """A table's sizes, rounded up so that vehicles of about one size share compiled code."""

    x_nodes: int
    y_nodes: int
    harmonics: int
    columns: int

    @classmethod
    def of(cls, cover: Cover, min_std: float) -> "Layout":
        x_nodes, y_nodes = (2 * math.ceil((reach / min_std + _PADDING) / _NODE_SPACING / 2) for reach in cover.reach)
        arm = cover.object_offsets[0] / min_std
        harmonics = 4 * math.ceil((_HARMONICS_PER_ARM * arm + 2) / 4) if arm else 1
        pairs = math.prod(cover.circles)
        per_two_harmonics = (pairs + 1) // 2
        return cls(x_nodes, y_nodes, harmonics, harmonics // 2 * per_two_harmonics if arm else per_two_harmonics)

    @property
    def entries(self) -> int:
        return 4 * self.x_nodes * self.y_nodes * self.columns


class Arrays(NamedTuple):
    nodes: np.ndarray  # [2, nodes] x and y in the first quadrant
    values: np.ndarray  # [class, nodes, columns], with the cell area folded in
    waves: np.ndarray  # [class, columns] which of cos 0θ, cos 1θ, ..., sin 0θ, sin 1θ, ... a column goes with
    patterns: np.ndarray  # [class, columns, pairs] what a column adds to each pair


def _panel_rule(edges: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights between sorted edges, crowded towards them, where the integrand has square roots."""
    widths = np.diff(edges)
    rules = [_sine_gauss(3 + math.ceil(width / spacing)) for width in widths]
    nodes = [edge + width * rule[0] for edge, width, rule in zip(edges, widths, rules, strict=False)]
    return np.concatenate(nodes), np.concatenate([width * rule[1] for width, rule in zip(widths, rules, strict=True)])


@functools.cache
def _sine_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + np.sin(np.pi / 2 * nodes)) / 2, weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)


def _edges(candidates: np.ndarray, end: float) -> np.ndarray:
    return np.unique(np.clip(np.append(candidates, [0, end]), 0, end).round(9))


def _harmonics(cover: Cover, x: np.ndarray, y: float, count: int) -> np.ndarray:
    """Fourier coefficients [points, cos or sin, count, pairs] of each pair's share as a function of heading."""
    cuts, shares = disjoint_intervals(*pair_intervals(cover, x, np.full_like(x, y)))
    turn = np.exp(1j * cuts)
    primitive = np.empty((count, *cuts.shape), complex)
    primitive[0], power = cuts / 2, turn / 1j
    for order in range(1, count):
        primitive[order], power = power * (1 / order), power * turn
    pieces = np.diff(primitive) / np.pi
    parts = np.concatenate([pieces.real, pieces.imag]).transpose(1, 0, 2)
    return (parts @ shares).reshape(len(x), 2, count, -1)


def _blur_matrix(nodes: np.ndarray, points: np.ndarray, weights: np.ndarray, std: float) -> np.ndarray:
    """[even or odd, nodes, points] Gaussian blur of a function that is known on the positive half-axis."""
    direct, mirrored = (np.exp(-0.5 * ((nodes[:, None] - side * points) / std) ** 2) for side in (1, -1))
    return np.stack([direct + mirrored, direct - mirrored]) * weights / (std * math.sqrt(2 * math.pi))


def _patterns(circles: int, parity: int) -> np.ndarray:
    """Orthonormal vectors over a vehicle's circles that keep or change their sign when it is turned round."""
    vectors = (np.eye(circles) + parity * np.eye(circles)[::-1])[: (circles + (parity > 0)) // 2]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _columns(cover: Cover, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For each class, the harmonics and pair patterns that symmetry does not force to zero."""
    waves = np.zeros((4, layout.columns), np.int32)
    patterns = np.zeros((4, layout.columns, math.prod(cover.circles)))
    for index, (x_parity, y_parity) in enumerate(SIGNS):
        column = itertools.count()
        for order in range(layout.harmonics):
            half_turn = (-1) ** order
            ego, obj = _patterns(cover.circles[0], x_parity * y_parity * half_turn), _patterns(cover.circles[1], half_turn)
            for pattern, place in zip(np.kron(ego, obj), column, strict=False):
                waves[index, place], patterns[index, place] = order + layout.harmonics * (y_parity < 0), pattern
    return waves, patterns


@functools.lru_cache(maxsize=64)
def build_arrays(cover: Cover, min_std: float) -> Arrays:
    layout, spacing, blur = Layout.of(cover, min_std), _NODE_SPACING * min_std, BLUR * min_std
    x_nodes, y_nodes = (spacing * (np.arange(count) + 0.5) for count in layout[:2])
    waves, patterns = _columns(cover, layout)
    # Intervals open, close or jump on these circles round each ego circle, so the fine rule is cut there.
    radii = np.unique(abs(cover.joint_radius + cover.object_offsets))
    fine = min(_FINE_SPACING * min_std, cover.joint_radius / 8)
    rows, row_weights = _panel_rule(_edges(radii, cover.reach[1]), fine)
    blurred_rows = np.empty((4, len(rows), layout.x_nodes, layout.columns))
    for index, y in enumerate(rows):
        chords = np.sqrt(radii[radii > y] ** 2 - y**2)
        crossings = abs(cover.ego_offsets[:, None] + chords)
        x, weights = _panel_rule(_edges(crossings, crossings.max()), fine)
        coefficients = _harmonics(cover, x, y, layout.harmonics).reshape(len(x), -1)
        blurred = (_blur_matrix(x_nodes, x, weights, blur) @ coefficients).reshape(2, len(x_nodes), -1, patterns.shape[-1])
        for kind, x_odd in enumerate(SIGNS[:, 0] < 0):
            blurred_rows[kind, index] = np.einsum("xcp,cp->xc", blurred[int(x_odd)][:, waves[kind]], patterns[kind])
    across = _blur_matrix(y_nodes, rows, row_weights, blur)[(SIGNS[:, 1] < 0).astype(int)]
    values = (across @ blurred_rows.reshape(4, len(rows), -1)).reshape(4, -1, layout.columns) * spacing**2
    return Arrays(np.reshape(np.meshgrid(x_nodes, y_nodes), (2, -1)), values, waves, patterns)
