"""Reading a network's output in any of its forms: the order of axes, the spread and the scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, broadcast, read
from jaxrisk._base.checks import Rule
from jaxrisk._base.covariance import covariance_matrix
from jaxrisk._base.rounding import read_weights, short_epsilon
from jaxrisk._states.base import FieldSpec

_AXES = ("objects", "modes", "steps")
_LOGARITHM = Rule("be a logarithm, below 15", lambda value: value < 15)
_SPREADS = {
    "std": FieldSpec((2,), (checks.NON_NEGATIVE,)),
    "log_std": FieldSpec((2,), (_LOGARITHM,)),
    "laplace_scale": FieldSpec((2,), (checks.NON_NEGATIVE,)),
    "cov": FieldSpec((2, 2), checks.COVARIANCE),
}
_STD_PER_LAPLACE_SCALE = 2**0.5
# A mode that is ruled out has a logit of minus infinity. It is raised to this, to pass as finite.
_LOWEST_LOGIT = -2e14
_ONE_IS_POSSIBLE = Rule("leave one mode possible", lambda value: value.max(-1) > _LOWEST_LOGIT / 2)
# A little past 1, for rounding.
_LARGEST_SCORE_SUM = 1.001


class Layout:
    """Brings arrays from the network's order of axes to [objects, modes, steps, ...].

    Attributes:
        names: The network's leading axes, in its order.
        given_shape: Their sizes.
        shape: The numbers of objects, modes and steps.
    """

    def __init__(self, axes: str | Sequence[str], positions: Any) -> None:
        self.names = checks.words(axes)
        are_known_and_distinct = len(set(self.names) & set(_AXES)) == len(self.names)
        if "steps" not in self.names or not are_known_and_distinct:
            raise ValueError(
                "axes must name 'steps', and may name 'objects' and 'modes', each once; "
                f"not {axes!r}"
            )
        self.given_shape = positions.shape[:-1]
        if len(self.given_shape) != len(self.names):
            raise ValueError(
                f"positions must have shape [{', '.join(self.names)}, 2], "
                f"not {list(positions.shape)}"
            )
        sizes = dict(zip(self.names, self.given_shape, strict=True))
        self.shape = tuple(sizes.get(name, 1) for name in _AXES)

    def arranged(self, name: str, array: Any, trailing: int = 0) -> Any:
        """The array as [objects, modes, steps, ...]. Its last `trailing` axes stay as they are."""
        leading_shape = array.shape[: array.ndim - trailing]
        trailing_shape = array.shape[array.ndim - trailing :]
        if not self._accepts(leading_shape):
            raise ValueError(
                f"{name} must have the leading axes of positions, "
                f"[{', '.join(self.names)}] = {list(self.given_shape)}, "
                f"where any may be 1, or none at all; not {list(leading_shape)}"
            )
        array = broadcast(array, self.given_shape + trailing_shape)
        leading_axes = [self.names.index(axis) for axis in _AXES if axis in self.names]
        trailing_axes = range(len(leading_axes), array.ndim)
        return array.transpose(*leading_axes, *trailing_axes).reshape(self.shape + trailing_shape)

    def _accepts(self, leading_shape: tuple[int, ...]) -> bool:
        if not leading_shape:
            return True
        # With some axes left out, broadcasting could take objects for modes.
        if len(leading_shape) != len(self.given_shape):
            return False
        sizes = zip(leading_shape, self.given_shape, strict=True)
        return all(size in (1, full_size) for size, full_size in sizes)


def one_of(options: dict[str, Numeric]) -> tuple[str, Numeric]:
    """The name and the value of the one option that is not None."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        listing = " and ".join(given) or "none"
        raise ValueError(f"exactly one of {', '.join(options)} must be given, not {listing}")
    return given[0], options[given[0]]


def read_spread(name: str, value: Numeric, corr: Numeric | None, layout: Layout, valid: Any) -> Any:
    """The covariance [objects, modes, steps, 2, 2], along the spread's own axes."""
    spec = _SPREADS[name]
    if corr is not None and name not in ("std", "log_std"):
        raise ValueError(f"corr goes with std or log_std, not with {name}")
    spread = layout.arranged(name, read(name, value, spec.trailing), len(spec.trailing))
    spread = checks.screened(name, spread, *spec.rules, valid=valid)
    if name == "cov":
        return spread

    corr = layout.arranged("corr", read("corr", 0.0 if corr is None else corr))
    corr = checks.screened("corr", corr, checks.CORRELATION, valid=valid)
    xp = array_library(spread, corr)
    if name == "log_std":
        std = xp.exp(spread)
    else:
        std_per_unit = _STD_PER_LAPLACE_SCALE if name == "laplace_scale" else 1
        std = spread * std_per_unit
    xy = corr * std[..., 0] * std[..., 1]
    return covariance_matrix(std[..., 0] ** 2, xy, std[..., 1] ** 2, xp)


def read_scores(options: dict[str, Numeric], present: Any) -> Any:
    """The probabilities [objects, modes], for modes that are `present` at some step.

    `options` holds the weights, the logits and the scores, of which one is given.
    """
    objects, modes = present.shape
    if modes == 1 and all(value is None for value in options.values()):
        return np.ones(present.shape)
    name, value = one_of(options)
    array = read_weights(name, value) if name == "weights" else read(name, value)
    if array.shape not in ((objects, modes), (modes,)):
        raise ValueError(
            f"{name} must have shape [objects, modes] = {list(present.shape)} or [modes], "
            f"whatever the order of axes; not {list(array.shape)}"
        )

    # A missing mode may have NaN, and a missing object anything.
    xp = array_library(array, present)
    ruled_out = -np.inf if name == "logits" else 0
    array = xp.where(xp.isnan(array) & ~present, ruled_out, array)
    array = xp.where(present.any(-1, keepdims=True), array, 1 / modes)

    def screened(array: Any, *rules: Rule) -> Any:
        return checks.screened(name, array, *rules, valid=np.ones(objects, bool))

    if name == "weights":
        return screened(array, checks.NON_NEGATIVE, checks.SUMS_TO_ONE)
    if name == "logits":
        logits = screened(xp.maximum(array, _LOWEST_LOGIT), _ONE_IS_POSSIBLE)
        scores = xp.exp(logits - logits.max(-1, keepdims=True))
    else:
        largest_sum = _LARGEST_SCORE_SUM + short_epsilon(value)
        sums_to_at_most_one = Rule(
            "sum to more than 0 and at most 1 (or are they logits?)",
            lambda scores: (scores.sum(-1) > 0) & (scores.sum(-1) <= largest_sum),
        )
        scores = screened(array, checks.NON_NEGATIVE, sums_to_at_most_one)
    return scores / scores.sum(-1, keepdims=True)
