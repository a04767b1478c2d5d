"""Building a table: shares blurred onto a coarse grid of positions, as harmonics in heading. NumPy.

Shares keep their value when the scene is mirrored in either axis or the object is turned half round, if the circles
are renumbered. So one quadrant is built, and it is stored in four parity classes: even or odd in x and in y.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxrisk._geometry.cover import Cover, pair_slots

# The signs of x and y in each quadrant, and equally the parities of each class.
SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# Lengths in units of min_std.
BLUR = math.sqrt(0.5)
_NODE_SPACING = 1 / 1.15
_PADDING = 4.0 * BLUR
_HARMONICS_PER_ARM = 5.5
# With harmonics · heading std at least this, a table resolves every mean heading.
RESOLVED_PHASE = 2.6
# In units of the blur.
_ROW_SPACING = 0.1
_CDF_REACH, _CDF_STEPS = 6.0, 2**16


class Layout(NamedTuple):
    """A table's sizes, rounded up so that vehicles of about one size share compiled code."""

    x_nodes: int
    y_nodes: int
    harmonics: int
    columns: int

    @classmethod
    def of(cls, cover: Cover, min_std: float, min_heading_std: float) -> "Layout":
        x_nodes, y_nodes = (
            2 * math.ceil((reach / min_std + _PADDING) / _NODE_SPACING / 2) for reach in cover.reach
        )
        arm = cover.object_arm / min_std
        harmonics = (
            4 * math.ceil(max(_HARMONICS_PER_ARM * arm + 2, RESOLVED_PHASE / min_heading_std) / 4)
            if arm
            else 1
        )
        pairs = math.prod(cover.circles)
        per_two_harmonics = (pairs + 1) // 2
        return cls(
            x_nodes,
            y_nodes,
            harmonics,
            harmonics // 2 * per_two_harmonics if arm else per_two_harmonics,
        )

    @property
    def entries(self) -> int:
        return 4 * self.x_nodes * self.y_nodes * self.columns


class Arrays(NamedTuple):
    nodes: np.ndarray  # [2, nodes] x and y in the first quadrant
    values: np.ndarray  # [class, nodes, columns], with the cell area folded in
    waves: (
        np.ndarray
    )  # [class, columns] which of cos 0θ, cos 1θ, ..., sin 0θ, sin 1θ, ... a column goes with
    patterns: np.ndarray  # [class, columns, pairs] what a column adds to each pair


def _panel_rule(edges: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights between sorted edges, crowded towards them, where the integrand has square roots."""
    widths = np.diff(edges)
    rules = [_sine_gauss(3 + math.ceil(width / spacing)) for width in widths]
    nodes = [
        edge + width * rule[0] for edge, width, rule in zip(edges, widths, rules, strict=False)
    ]
    return np.concatenate(nodes), np.concatenate(
        [width * rule[1] for width, rule in zip(widths, rules, strict=True)]
    )


@functools.cache
def _sine_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (1 + np.sin(np.pi / 2 * nodes)) / 2, weights * np.pi / 4 * np.cos(np.pi / 2 * nodes)


@functools.cache
def _normal_cdf_table() -> np.ndarray:
    scaled = ((np.arange(_CDF_STEPS) + 0.5) / _CDF_STEPS * 2 - 1) * _CDF_REACH / math.sqrt(2)
    return np.array([(1 + math.erf(value)) / 2 for value in scaled.tolist()], np.float32)


def _normal_cdf(z: np.ndarray) -> np.ndarray:
    """By lookup, as NumPy has no erf. The errors, up to 4e-5, average out over the rows."""
    return _normal_cdf_table().take(
        ((z + _CDF_REACH) * (_CDF_STEPS / 2 / _CDF_REACH)).astype(np.intp), mode="clip"
    )


def _blurred_shares(
    cover: Cover, heading: float, x_nodes: np.ndarray, y_nodes: np.ndarray, blur: float
) -> np.ndarray:
    """[even or odd in y, y nodes, x nodes, pairs] Shares at one heading, exact along x."""
    ego_slots, object_slots = pair_slots(cover.circles)
    arms, radius = cover.object_spacing * object_slots, cover.joint_radius
    centre_x, centre_y = (
        cover.ego_spacing * ego_slots - arms * math.cos(heading),
        -arms * math.sin(heading),
    )
    edges = np.unique([centre_y - radius, centre_y + radius])
    rows, row_weights = _panel_rule(edges, _ROW_SPACING * min(blur, radius / 3))
    half_chord = np.sqrt(np.maximum(radius**2 - (rows[:, None] - centre_y) ** 2, 0))
    ends = np.sort(np.concatenate([centre_x - half_chord, centre_x + half_chord], -1))
    touching = abs((ends[:, 1:, None] + ends[:, :-1, None]) / 2 - centre_x) < half_chord[:, None]
    shares = (touching / np.maximum(touching.sum(-1, keepdims=True), 1)).astype(np.float32)
    along_rows = np.diff(_normal_cdf((ends[:, None] - x_nodes[:, None]) / blur)) @ shares
    direct, mirrored = (
        np.exp(-0.5 * ((y_nodes[:, None] - side * rows) / blur) ** 2) for side in (1, -1)
    )
    across = (
        np.stack([direct + mirrored, direct - mirrored])
        * row_weights
        / (blur * math.sqrt(2 * math.pi))
    )
    return np.tensordot(across, along_rows, 1)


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
            ego, obj = (
                _patterns(cover.circles[0], x_parity * y_parity * half_turn),
                _patterns(cover.circles[1], half_turn),
            )
            for pattern, place in zip(np.kron(ego, obj), column, strict=False):
                waves[index, place], patterns[index, place] = (
                    order + layout.harmonics * (y_parity < 0),
                    pattern,
                )
    return waves, patterns


def _heading_rule(harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Headings over a quarter turn, and the weights [cosines then sines, headings] that give Fourier coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(harmonics + 6 if harmonics > 1 else 1)
    headings = (nodes + 1) * np.pi / 4
    phases = np.outer(np.arange(harmonics), headings)
    waves = np.concatenate([np.cos(phases), np.sin(phases)]) * weights / 2
    waves[0] /= 2
    return headings, waves


@functools.lru_cache(maxsize=16)
def build_arrays(cover: Cover, min_std: float, layout: Layout) -> Arrays:
    spacing = _NODE_SPACING * min_std
    x_nodes, y_nodes = (
        spacing * (np.arange(count) + 0.5) for count in (layout.x_nodes, layout.y_nodes)
    )
    (waves, patterns), (headings, wave_weights) = (
        _columns(cover, layout),
        _heading_rule(layout.harmonics),
    )
    blurred = np.stack(
        [_blurred_shares(cover, heading, x_nodes, y_nodes, BLUR * min_std) for heading in headings],
        1,
    )
    blurred = blurred.reshape(2, len(headings), -1)
    coefficients = (wave_weights.reshape(2, layout.harmonics, -1) @ blurred).reshape(
        len(wave_weights), -1, patterns.shape[-1]
    )
    values = np.stack(
        [(coefficients[waves[kind]] @ patterns[kind, ..., None])[..., 0].T for kind in range(4)]
    )
    return Arrays(
        np.reshape(np.meshgrid(x_nodes, y_nodes), (2, -1)), values * spacing**2, waves, patterns
    )
