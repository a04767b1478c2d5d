"""A severity from a plain function."""

import dataclasses
from collections.abc import Callable

from jaxrisk._base.arrays import Numeric
from jaxrisk._base.pytree import assign, function_leaf
from jaxrisk._severities.base import Impact, Severity, checked_speed_nodes


@dataclasses.dataclass(frozen=True, eq=False)
class CustomSeverity(Severity):
    """Severity from a JAX function `function(heading, ego_speed, object_speed)` of three scalars.

    `heading` is the object's less the ego's, from −π to π. The function returns one number, or one
    for each circle pair as [ego circles, object circles]; none may be negative. Arguments bound
    with `jax.tree_util.Partial` can be changed without recompiling, and differentiated.

    Args:
        function: The function that gives the severity.
        uses_heading: False promises that it ignores heading, which is some 50 times faster. It is
            then given NaN, and the promise is spot-checked.
        speed_nodes: The number of points over the object's speed. Raise it for a severity that
            jumps with speed.
    """

    function: Callable[..., Numeric]
    uses_heading: bool
    speed_nodes: int

    def __init__(
        self, function: Callable[..., Numeric], *, uses_heading: bool = True, speed_nodes: int = 64
    ) -> None:
        assign(
            self,
            function=function_leaf("function", function),
            uses_heading=bool(uses_heading),
            speed_nodes=checked_speed_nodes(speed_nodes),
        )

    def __call__(self, impact: Impact) -> Numeric:
        return self.function(impact.heading, impact.ego_speed, impact.object_speed)

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        name = getattr(function, "__name__", type(function).__name__)
        return f"CustomSeverity({name})"
