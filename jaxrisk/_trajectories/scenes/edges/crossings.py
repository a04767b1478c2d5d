"""Where a user's lines cross. The nearest edge there cannot tell which side is the road."""

import warnings

import numpy as np

from jaxrisk._trajectories.scenes.edges.lines import TOLERANCE
from jaxrisk._trajectories.scenes.edges.segments import GROUP_SIZE

# The groups whose bounding boxes are compared with all others at a time.
_GROUPS_AT_A_TIME = 64


def _straddles(segments: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Whether the two ends [..., 2] lie clearly on opposite sides of the line through two more."""
    chord = line[..., 1:] - line[..., :1]
    left = ((segments - line[..., :1]) * chord.conj()).imag / abs(chord)
    return (left.min(-1) < -TOLERANCE) & (left.max(-1) > TOLERANCE)


def warn_of_crossings(segments: np.ndarray) -> None:
    """For ends [count, 2, 2], in an order in which neighbours are near each other."""
    padding = [(0, -len(segments) % GROUP_SIZE), (0, 0), (0, 0)]
    groups = np.pad(segments, padding, mode="edge").reshape(-1, GROUP_SIZE, 2, 2)
    low = groups.min((1, 2))
    high = groups.max((1, 2))
    ends = groups @ [1, 1j]
    for start in range(0, len(groups), _GROUPS_AT_A_TIME):
        some = slice(start, start + _GROUPS_AT_A_TIME)
        own, other = np.nonzero(((low[some, None] <= high) & (low <= high[some, None])).all(-1))
        first, second = np.broadcast_arrays(ends[start + own, :, None], ends[other, None])
        crosses = _straddles(first, second) & _straddles(second, first)
        if crosses.any():
            head, tail = first[crosses][0]
            message = (
                f"lines cross, as between ({head.real:.1f}, {head.imag:.1f}) and ({tail.real:.1f}, "
                f"{tail.imag:.1f}), so land behind an edge may count as road there: take obstacles "
                "out of an area, and pass that to Edges.of_area"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            return
