"""Reading a network's output: its order of axes, its spread and its modes' scores, each in any of their forms."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, broadcast, read
from jaxrisk._base.checks import Rule
from jaxrisk._base.internals import is_traced
from jaxrisk._base.rounding import read_weights, short_epsilon

_AXES = ("objects", "modes", "steps")
_LOGARITHM = Rule("be a logarithm, below 15", lambda value: value < 15)
_SPREADS = {
    "std": ((2,), (checks.NON_NEGATIVE,)),
    "log_std": ((2,), (_LOGARITHM,)),
    "laplace_scale": ((2,), (checks.NON_NEGATIVE,)),
    "cov": ((2, 2), checks.COVARIANCE),
}


class Layout:
    """Brings arrays from the network's order of axes to [objects, modes, steps, ...]."""

    def __init__(self, axes: str | Sequence[str], positions: Any) -> None:
        self.names = checks.words(axes)
        if "steps" not in self.names or len(set(self.names) & set(_AXES)) != len(self.names):
            raise ValueError(
                f"axes must name 'steps', and may name 'objects' and 'modes', each once; not {axes!r}"
            )
        self.given = positions.shape[:-1]
        if len(self.given) != len(self.names):
            raise ValueError(
                f"positions must have shape [{', '.join(self.names)}, 2], not {list(positions.shape)}"
            )
        sizes = dict(zip(self.names, self.given, strict=True))
        self.shape = tuple(sizes.get(name, 1) for name in _AXES)

    def arranged(self, name: str, array: Any, trailing: int = 0) -> Any:
        leading, own = array.shape[: array.ndim - trailing], array.shape[array.ndim - trailing :]
        # With some axes left out, broadcasting could take objects for modes.
        if leading and (
            len(leading) != len(self.given)
            or any(a not in (1, b) for a, b in zip(leading, self.given, strict=True))
        ):
            raise ValueError(
                f"{name} must have the leading axes of positions, [{', '.join(self.names)}] = {list(self.given)}, "
                f"where any may be 1, or none at all; not {list(leading)}"
            )
        order = [self.names.index(each) for each in _AXES if each in self.names]
        array = broadcast(array, self.given + own).transpose(
            *order, *range(len(order), len(order) + trailing)
        )
        return array.reshape(self.shape + own)


def one_of(options: dict[str, Numeric]) -> tuple[str, Numeric]:
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"exactly one of {', '.join(options)} must be given, not {' and '.join(given) or 'none'}"
        )
    return given[0], options[given[0]]


def read_spread(name: str, value: Numeric, corr: Numeric | None, layout: Layout, valid: Any) -> Any:
    """The covariance [objects, modes, steps, 2, 2], along the spread's own axes."""
    trailing, rules = _SPREADS[name]
    if corr is not None and name not in ("std", "log_std"):
        raise ValueError(f"corr goes with std or log_std, not with {name}")
    spread = layout.arranged(name, read(name, value, trailing), len(trailing))
    spread = checks.screened(name, spread, *rules, valid=valid)
    if name == "cov":
        return spread
    corr = layout.arranged("corr", read("corr", 0.0 if corr is None else corr))
    corr = checks.screened("corr", corr, checks.CORRELATION, valid=valid)
    xp: Any = jnp if is_traced(spread, corr) else np
    std = (
        xp.exp(spread) if name == "log_std" else spread * (2**0.5 if name == "laplace_scale" else 1)
    )
    xy = corr * std[..., 0] * std[..., 1]
    return xp.stack([std[..., 0] ** 2, xy, xy, std[..., 1] ** 2], -1).reshape(*layout.shape, 2, 2)


def read_scores(options: dict[str, Numeric], present: Any) -> Any:
    """The probabilities [objects, modes], for modes that are `present` at some step."""
    if present.shape[1] == 1 and all(value is None for value in options.values()):
        return np.ones(present.shape)
    name, value = one_of(options)
    array = read_weights(name, value) if name == "weights" else read(name, value)
    if array.shape not in (present.shape, present.shape[1:]):
        raise ValueError(
            f"{name} must have shape [objects, modes] = {list(present.shape)} or [modes], whatever the order of axes; "
            f"not {list(array.shape)}"
        )
    xp: Any = jnp if is_traced(array, present) else np
    array = xp.where(xp.isnan(array) & ~present, -np.inf if name == "logits" else 0, array)
    array = xp.where(present.any(-1, keepdims=True), array, 1 / present.shape[1])
    if name == "weights":
        return checks.screened(
            name, array, checks.NON_NEGATIVE, checks.SUMS_TO_ONE, valid=np.ones(len(array), bool)
        )
    if name == "logits":
        # A mode that is ruled out has a logit of minus infinity.
        possible = Rule("leave one mode possible", lambda value: value.max(-1) > -1e14)
        array = checks.screened(
            name, xp.maximum(array, -2e14), possible, valid=np.ones(len(array), bool)
        )
        array = xp.exp(array - array.max(-1, keepdims=True))
    else:
        most = 1.001 + short_epsilon(value)
        partial = Rule(
            "sum to more than 0 and at most 1 (or are they logits?)",
            lambda value: (value.sum(-1) > 0) & (value.sum(-1) <= most),
        )
        array = checks.screened(
            name, array, checks.NON_NEGATIVE, partial, valid=np.ones(len(array), bool)
        )
    return array / array.sum(-1, keepdims=True)
