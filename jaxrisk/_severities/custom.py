"""A user's own severity."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _checks as checks
from jaxrisk._checks import Numeric
from jaxrisk._pytree import assign, function_leaf, pytree, static
from jaxrisk._severities.base import Impact, Severity

_PROBED_HEADINGS = np.append(np.nan, np.linspace(-np.pi, np.pi, 17))
_PROBED_SPEEDS = np.array([2.0, 11.0, 30.0])


@pytree
class CustomSeverity(Severity):
    """Severity from a JAX function `function(heading, ego_speed, object_speed)` of three scalars.

    `heading` is the object's less the ego's, from −π to π. The function returns one number, or one for each circle
    pair as [ego circles, object circles]; none may be negative. Arguments bound with `jax.tree_util.Partial` can be
    changed without recompiling, and differentiated.

    Args:
        function: The severity.
        uses_heading: False promises that it ignores heading, which is some 50 times faster. It is then given NaN,
            and the promise is spot-checked.
        speed_nodes: Points over the object's speed. Raise it for a severity that jumps with speed.
    """

    function: Callable[..., Numeric]
    uses_heading: bool = static()
    speed_nodes: int = static()

    def __init__(self, function: Callable[..., Numeric], *, uses_heading: bool = True, speed_nodes: int = 64) -> None:
        assign(
            self,
            function=function_leaf("function", function),
            uses_heading=bool(uses_heading),
            speed_nodes=checks.count("speed_nodes", speed_nodes, least=8, most=4096),
        )

    def _check(self, circles: tuple[int, int]) -> None:
        scalar = jax.ShapeDtypeStruct((), checks.float_type())
        shape = jax.eval_shape(lambda *given: jnp.asarray(self.function(*given)), scalar, scalar, scalar).shape
        if shape not in ((), circles):
            raise ValueError(f"the severity function must return a scalar or shape {list(circles)}, not {list(shape)}")

    def _is_sound(self) -> jax.Array:
        if self.uses_heading:
            return super()._is_sound()
        # Arithmetic passes a NaN heading on, but a comparison swallows it.
        probes = np.meshgrid(_PROBED_HEADINGS, _PROBED_SPEEDS, _PROBED_SPEEDS, indexing="ij")
        found = self._call(*jnp.asarray(probes, checks.float_type()))
        return jnp.isclose(found[1:], found[:1], atol=0, equal_nan=True).all()

    def _call(self, *arguments: jax.Array) -> jax.Array:
        def one(heading: jax.Array, ego_speed: jax.Array, object_speed: jax.Array) -> jax.Array:
            return jnp.asarray(self.function(heading, ego_speed, object_speed), heading.dtype).ravel()

        return jnp.vectorize(one, signature="(),(),()->(pairs)")(*arguments)

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        heading = (impact.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi
        severity = self._call(heading if self.uses_heading else jnp.full_like(heading, jnp.nan), *impact[1:3])
        return checks.nan_unless(checks.passes(severity, checks.NON_NEGATIVE), severity)

    def __repr__(self) -> str:
        function = getattr(self.function, "func", self.function)
        return f"CustomSeverity({getattr(function, '__name__', type(function).__name__)})"
