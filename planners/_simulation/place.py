"""Where the ego is on its path."""

from typing import Any, NamedTuple, Self

import numpy as np

from planners._mpc.problem.dynamics import POSE, SPEED
from planners._mpc.problem.path import Path


class Place(NamedTuple):
    """One value for each quantity that a goal limits, in the order of its fields."""

    progress: Any
    offset: Any
    speed: Any
    heading_error: Any

    @classmethod
    def of(cls, state: np.ndarray, path: Path, last: Self | None = None) -> Self:
        """On the stretch and the lap of the place a moment ago, if there is one."""
        x, y, heading = state[POSE]
        progress, offset = path._locate(x, y, heading, last.progress if last else None)
        heading_error = np.angle(np.exp(1j * (heading - path._at(progress, path.heading))))
        return cls(progress, offset, state[SPEED], heading_error)
