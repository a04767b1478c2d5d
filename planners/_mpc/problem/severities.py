"""The severity of a contact with each kind of road user."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax

import jaxrisk
from jaxrisk._forecasting.kinds import KINDS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Severities:
    """Kinds that share a severity share its compiled code too."""

    distinct: tuple[jaxrisk.Severity, ...]
    # For each of `KINDS`, its place in `distinct`.
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    # The user gave none, so people count by their injury.
    is_default: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, severity: Any, *, is_default: bool) -> Self:
        """From one severity for all, or a mapping with one for each kind."""
        if not isinstance(severity, Mapping):
            return cls((severity,), (0,) * len(KINDS), is_default)
        if set(severity) != set(KINDS):
            raise ValueError(
                f"a severity for each kind must have the keys {', '.join(KINDS)}, "
                f"not {', '.join(map(repr, severity))}"
            )
        by_identity = {id(severity[kind]): severity[kind] for kind in KINDS}
        places = tuple(list(by_identity).index(id(severity[kind])) for kind in KINDS)
        return cls(tuple(by_identity.values()), places, is_default)

    @property
    def unit(self) -> str:
        return self.distinct[0].unit

    @property
    def maximum(self) -> float:
        return max(severity.maximum for severity in self.distinct)
