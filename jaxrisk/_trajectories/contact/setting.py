"""What is fixed for one program: how many lines a pair gets, and which tracks make a pair."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxrisk._base.packing import pack, taken
from jaxrisk._geometry.base import Shape
from jaxrisk._severities.base import Severity
from jaxrisk._trajectories.tracks import Pair

# These keep nine in ten probabilities within a tenth. A rounded outline has a rougher proposal, and
# shares vary from line to line, so each of the two doubles them.
_LINES = 64
# The quick rule has this many times the lines of one box of the thorough rule.
_BOXES_WORTH = 4


class Setting(NamedTuple):
    shape: Shape
    lines: int
    lines_in_row: int
    # Whether each ego meets only the object in its own place, and not all.
    one_to_one: bool = False
    # Whether an unsure ego's errors may be folded into the object's, however they differ.
    folds_ego: bool = False

    @classmethod
    def of(cls, shape: Shape, severity: Severity, resolution: float = 1.0) -> Self:
        """The resolution is a power of two."""
        usual = int(_LINES * resolution)
        lines = usual
        if not shape.is_octagon:
            lines *= 2
        if severity._parts(shape.circles) > 1:
            lines *= 2
        return cls(shape, lines, usual // _BOXES_WORTH)

    def pair_count(self, tracks: Pair) -> int:
        egos = len(tracks.ego.mass)
        return egos if self.one_to_one else egos * len(tracks.obj.mass)

    def places(self, tracks: Pair, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The ego and the object of the pairs with these indices."""
        return (index, index) if self.one_to_one else jnp.divmod(index, len(tracks.obj.mass))


class PackedTracks(NamedTuple):
    """The egos' and the objects' tracks as two matrices, from which two gathers take any pairs."""

    setting: Setting
    tracks: Pair
    matrices: tuple[jax.Array, jax.Array]

    @classmethod
    def of(cls, setting: Setting, tracks: Pair) -> Self:
        return cls(setting, tracks, (pack(tracks.ego), pack(tracks.obj)))

    @property
    def pair_count(self) -> int:
        return self.setting.pair_count(self.tracks)

    @property
    def steps(self) -> int:
        return len(self.tracks.obj.valid)

    def pairs_at(self, index: jax.Array) -> Pair:
        """An index past the last pair gives the last."""
        places = self.setting.places(self.tracks, jnp.minimum(index, self.pair_count - 1))
        return Pair(*map(taken, self.matrices, places, self.tracks))
