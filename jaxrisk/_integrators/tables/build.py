"""Building a table, in NumPy: shares blurred onto a coarse grid, as harmonics in heading.

1. At each of a few headings, the shares are blurred onto the grid's nodes: exactly along rows of
   constant y, and by a Gauss rule across the rows.
2. A Gauss rule over those headings gives the Fourier coefficients.
3. They are projected onto the columns that symmetry does not force to zero. A column is one wave in
   the heading, with one pattern over the circle pairs.

Shares keep their value when the scene is mirrored in either axis or the object is turned half
round, if the circles are renumbered. So one quadrant is built, and it is stored in four parity
classes: even or odd in x and in y.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrisk._geometry.cover import Cover, pair_slots

# The signs of x and y in each quadrant, and equally the parities of each class.
SIGNS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_CLASSES = len(SIGNS)

# In units of min_std: the blur's std, the grid's spacing, and how far the grid passes all contact.
BLUR = math.sqrt(0.5)
_NODE_SPACING = 1 / 1.15
_PADDING = 4.0 * BLUR
# For each min_std between the object's centre and its front circle.
_HARMONICS_PER_ARM = 5.5
# With harmonics · heading std at least this, a table resolves every mean heading.
RESOLVED_PHASE = 2.6
# In units of the blur.
_ROW_SPACING = 0.1
# Φ is looked up within this many stds, in this many steps.
_CDF_REACH = 6.0
_CDF_STEPS = 2**16


class Layout(NamedTuple):
    """A table's sizes, rounded up so that vehicles of about one size share compiled code."""

    x_nodes: int
    y_nodes: int
    harmonics: int
    columns: int

    @classmethod
    def of(cls, cover: Cover, min_std: float, min_heading_std: float) -> "Layout":
        x_reach, y_reach = cover.reach
        x_nodes = _rounded_up((x_reach / min_std + _PADDING) / _NODE_SPACING, multiple=2)
        y_nodes = _rounded_up((y_reach / min_std + _PADDING) / _NODE_SPACING, multiple=2)
        columns_per_two_harmonics = (math.prod(cover.circles) + 1) // 2
        arm = cover.object_arm / min_std
        if not arm:
            # The contact of a single circle does not depend on its heading.
            return cls(x_nodes, y_nodes, harmonics=1, columns=columns_per_two_harmonics)
        needed = max(_HARMONICS_PER_ARM * arm + 2, RESOLVED_PHASE / min_heading_std)
        harmonics = _rounded_up(needed, multiple=4)
        return cls(x_nodes, y_nodes, harmonics, columns=harmonics // 2 * columns_per_two_harmonics)

    @property
    def entries(self) -> int:
        return _CLASSES * self.x_nodes * self.y_nodes * self.columns


class Arrays(NamedTuple):
    nodes: np.ndarray  # [2, nodes] x and y in the first quadrant
    values: np.ndarray  # [class, nodes, columns], with the cell area folded in
    # [class, columns] which of cos 0θ, cos 1θ, ..., sin 0θ, sin 1θ, ... a column goes with
    waves: np.ndarray
    patterns: np.ndarray  # [class, columns, pairs] what a column adds to each pair


@functools.lru_cache(maxsize=16)
def build_arrays(cover: Cover, min_std: float, layout: Layout) -> Arrays:
    spacing = _NODE_SPACING * min_std
    x_nodes = spacing * (np.arange(layout.x_nodes) + 0.5)
    y_nodes = spacing * (np.arange(layout.y_nodes) + 0.5)
    blur = BLUR * min_std
    headings, wave_weights = _heading_rule(layout.harmonics)
    by_heading = [_blurred_shares(cover, heading, x_nodes, y_nodes, blur) for heading in headings]
    blurred = np.stack(by_heading, 1).reshape(2, len(headings), -1)

    # What is even in y goes with the cosines, and what is odd with the sines.
    coefficients = wave_weights.reshape(2, layout.harmonics, -1) @ blurred
    pairs = math.prod(cover.circles)
    coefficients = coefficients.reshape(len(wave_weights), -1, pairs)  # [waves, nodes, pairs]

    waves, patterns = _columns(cover, layout)
    by_class = []
    for class_waves, class_patterns in zip(waves, patterns, strict=True):
        projected = coefficients[class_waves] @ class_patterns[..., None]  # [columns, nodes, 1]
        by_class.append(projected[..., 0].T)
    return Arrays(
        nodes=np.reshape(np.meshgrid(x_nodes, y_nodes), (2, -1)),
        values=np.stack(by_class) * spacing**2,
        waves=waves,
        patterns=patterns,
    )


def _rounded_up(value: float, multiple: int) -> int:
    return multiple * math.ceil(value / multiple)


def _panel_rule(edges: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights between sorted edges, at which the integrand has square roots."""
    nodes = []
    weights = []
    for start, width in zip(edges[:-1], np.diff(edges), strict=True):
        unit_nodes, unit_weights = _sine_gauss(3 + math.ceil(width / spacing))
        nodes.append(start + width * unit_nodes)
        weights.append(width * unit_weights)
    return np.concatenate(nodes), np.concatenate(weights)


@functools.cache
def _sine_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss rule from 0 to 1, whose nodes a sine crowds towards both ends."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angles = np.pi / 2 * nodes
    return (1 + np.sin(angles)) / 2, weights * np.pi / 4 * np.cos(angles)


@functools.cache
def _normal_cdf_table() -> np.ndarray:
    scaled = ((np.arange(_CDF_STEPS) + 0.5) / _CDF_STEPS * 2 - 1) * _CDF_REACH / math.sqrt(2)
    return np.array([(1 + math.erf(value)) / 2 for value in scaled.tolist()], np.float32)


def _normal_cdf(z: np.ndarray) -> np.ndarray:
    """By lookup, as NumPy has no erf. The errors, up to 4e-5, average out over the rows."""
    index = ((z + _CDF_REACH) * (_CDF_STEPS / 2 / _CDF_REACH)).astype(np.intp)
    return _normal_cdf_table().take(index, mode="clip")


def _blurred_shares(
    cover: Cover, heading: float, x_nodes: np.ndarray, y_nodes: np.ndarray, blur: float
) -> np.ndarray:
    """[even or odd in y, y nodes, x nodes, pairs] Shares at one heading, exact along x."""
    # Each pair touches while the object's centre is in a disc.
    ego_slots, object_slots = pair_slots(cover.circles)
    arms = cover.object_spacing * object_slots
    centre_x = cover.ego_spacing * ego_slots - arms * math.cos(heading)
    centre_y = -arms * math.sin(heading)
    radius = cover.joint_radius

    edges = np.unique([centre_y - radius, centre_y + radius])
    rows, row_weights = _panel_rule(edges, _ROW_SPACING * min(blur, radius / 3))

    # The discs cut each row into pieces, on which the shares [rows, pieces, pairs] are constant.
    half_chord = np.sqrt(np.maximum(radius**2 - (rows[:, None] - centre_y) ** 2, 0))
    ends = np.sort(np.concatenate([centre_x - half_chord, centre_x + half_chord], -1))
    middles = (ends[:, 1:, None] + ends[:, :-1, None]) / 2
    touching = abs(middles - centre_x) < half_chord[:, None]
    shares = (touching / np.maximum(touching.sum(-1, keepdims=True), 1)).astype(np.float32)
    piece_masses = np.diff(_normal_cdf((ends[:, None] - x_nodes[:, None]) / blur))
    along_rows = piece_masses @ shares  # [rows, x nodes, pairs]

    direct = np.exp(-0.5 * ((y_nodes[:, None] - rows) / blur) ** 2)
    mirrored = np.exp(-0.5 * ((y_nodes[:, None] + rows) / blur) ** 2)
    by_parity = np.stack([direct + mirrored, direct - mirrored])
    across_rows = by_parity * row_weights / (blur * math.sqrt(2 * math.pi))
    return np.tensordot(across_rows, along_rows, 1)


def _patterns(circles: int, parity: int) -> np.ndarray:
    """Orthonormal vectors over a vehicle's circles, which turning it round multiplies by parity."""
    # A middle circle stays where it is, so it has no odd pattern.
    count = (circles + 1) // 2 if parity > 0 else circles // 2
    identity = np.eye(circles)
    vectors = (identity + parity * identity[::-1])[:count]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _columns(cover: Cover, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For each class, the waves and pair patterns that symmetry does not force to zero."""
    ego_circles, object_circles = cover.circles
    waves = np.zeros((_CLASSES, layout.columns), np.int32)
    patterns = np.zeros((_CLASSES, layout.columns, ego_circles * object_circles))
    for index, (x_parity, y_parity) in enumerate(SIGNS):
        # The sines follow the cosines.
        first_wave = layout.harmonics if y_parity < 0 else 0
        column = 0
        for order in range(layout.harmonics):
            half_turn_parity = (-1) ** order
            ego_patterns = _patterns(ego_circles, x_parity * y_parity * half_turn_parity)
            object_patterns = _patterns(object_circles, half_turn_parity)
            for pattern in np.kron(ego_patterns, object_patterns):
                waves[index, column] = first_wave + order
                patterns[index, column] = pattern
                column += 1
    return waves, patterns


def _heading_rule(harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """Headings over a quarter turn, and the weights that give Fourier coefficients.

    The weights are [cosines then sines, headings].
    """
    nodes, weights = np.polynomial.legendre.leggauss(harmonics + 6 if harmonics > 1 else 1)
    headings = (nodes + 1) * np.pi / 4
    phases = np.outer(np.arange(harmonics), headings)
    wave_weights = np.concatenate([np.cos(phases), np.sin(phases)]) * weights / 2
    wave_weights[0] /= 2  # the constant term of a Fourier series counts half
    return headings, wave_weights
