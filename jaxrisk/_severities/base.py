"""The base class of all severities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, float_type
from jaxrisk._base.xla import matmul, reduction_barrier
from jaxrisk._severities.attributes import register_attributes

# Speeds are summed to this many stds, beyond which lies 6e-7.
_SPEED_TAIL = 5.0
# Where a promise to ignore the heading is checked: NaN first and then all round, at walking, town
# and motorway speeds.
_PROBED_HEADINGS = np.append(np.nan, np.linspace(-np.pi, np.pi, 17))
_PROBED_SPEEDS = np.array([2.0, 11.0, 30.0])
_PROBED_MASS = 750.0
# The attributes of `Severity` itself, which are compiled in.
_SETTINGS = ("uses_heading", "speed_nodes", "unit", "maximum")


class Impact(NamedTuple):
    """All that a severity may depend on.

    Attributes:
        heading: The object's heading less the ego's, in radians from −π to π.
        ego_speed: The ego's speed along its heading, in m/s. It is negative when reversing.
        object_speed: The object's speed along its own heading, in m/s.
        reduced_mass: m_e·m_o / (m_e + m_o), in kilograms.
    """

    heading: jax.Array
    ego_speed: jax.Array
    object_speed: jax.Array
    reduced_mass: jax.Array


class Severity:
    """How bad a contact is. To make your own, subclass this and write `__call__`.

    Attributes that hold numbers or arrays can be differentiated, and changed without recompiling.
    Any other attribute, and one that is annotated `int`, is compiled in.

    ```python
    import dataclasses

    import jaxrisk


    @dataclasses.dataclass
    class Momentum(jaxrisk.Severity):
        scale: float = 1.0

        def __call__(self, impact):
            return self.scale * impact.reduced_mass * abs(impact.ego_speed - impact.object_speed)
    ```

    Attributes:
        uses_heading: False promises that the severity ignores heading, which is some 50 times
            faster. It is then given NaN for the heading, and the promise is spot-checked.
        speed_nodes: The number of points over the object's speed. Raise it for a severity that
            jumps with speed.
        unit: The unit of the severity, and so of the risk, for labels. It is "J" for an energy.
        maximum: No contact is worse than this, so a planner refuses a bound above it.
    """

    uses_heading: bool = True
    speed_nodes: int = 64
    unit: str = ""
    maximum: float = math.inf

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        register_attributes(cls, always_static=_SETTINGS)

    def __call__(self, impact: Impact) -> Numeric:
        """The severity of one impact, whose fields are scalars, in JAX operations.

        It is one number, or one for each circle pair with shape [ego circles, object circles]. None
        may be negative.
        """
        raise NotImplementedError(f"{type(self).__name__} must define __call__(self, impact)")

    # The rest serves the model. Results have a last axis over the circle pairs, ego-major, or of
    # length 1 if all are alike.

    @property
    def _may_fail(self) -> bool:
        """Whether well-formed input can still give a value that is no severity."""
        return True

    @property
    def _is_linear_in_cosine(self) -> bool:
        """Whether it is one a + b·cos(heading) for all pairs, so that two headings tell all."""
        return False

    def _check(self, circles: tuple[int, int]) -> None:
        """Raise if the severity does not fit vehicles with these numbers of circles."""
        if type(self).__call__ is Severity.__call__:
            raise ValueError(
                f"the severity {type(self).__name__} must define __call__(self, impact)"
            )
        checked_speed_nodes(self.speed_nodes)
        shape = _result_shape(lambda severity, impact: jnp.asarray(severity(impact)), self)
        if shape not in ((), circles):
            raise ValueError(
                f"the severity function must return a scalar or shape {list(circles)}, "
                f"not {list(shape)}"
            )

    def _parts(self, circles: tuple[int, int]) -> int:
        """The length of its results' last axis."""
        return _result_shape(lambda severity, impact: severity._of(impact, circles), self)[-1]

    def _is_well_formed(self) -> jax.Array:
        """What is checked while traced: here, a promise to ignore the heading."""
        if self.uses_heading:
            return jnp.ones((), bool)
        # Arithmetic passes a NaN heading on, but a comparison swallows it.
        probes = np.meshgrid(
            _PROBED_HEADINGS, _PROBED_SPEEDS, _PROBED_SPEEDS, _PROBED_MASS, indexing="ij"
        )
        severities = self._at_each(Impact(*jnp.asarray(probes, float_type())))
        at_nan = severities[:1]
        at_headings = severities[1:]
        return jnp.isclose(at_headings, at_nan, atol=0, equal_nan=True).all()

    def _at_each(self, impact: Impact) -> jax.Array:
        """`__call__` for an impact of arrays."""

        def one(*fields: jax.Array) -> jax.Array:
            return jnp.asarray(self(Impact(*fields)), impact.heading.dtype).ravel()

        return jnp.vectorize(one, signature="(),(),(),()->(pairs)")(*impact)

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        """For an impact of arrays, at any heading. A value that is no severity becomes NaN."""
        heading = (impact.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi
        if not self.uses_heading:
            heading = jnp.full_like(heading, jnp.nan)
        severities = self._at_each(impact._replace(heading=heading))
        return checks.nan_unless(checks.passes(severities, checks.NON_NEGATIVE), severities)

    def _expected(
        self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
    ) -> jax.Array:
        """The mean over a Gaussian object speed."""
        nodes, weights = _speed_rule(self.speed_nodes)
        deviations = speed_std[..., None] * jnp.asarray(nodes, speed_std.dtype)
        speeds = impact.object_speed[..., None] + deviations
        at_nodes = Impact(*(jnp.broadcast_to(field[..., None], speeds.shape) for field in impact))
        severities = self._of(at_nodes._replace(object_speed=speeds), circles)
        mean = matmul(jnp.asarray(weights, speeds.dtype), reduction_barrier(severities))
        return reduction_barrier(mean)


def checked_speed_nodes(speed_nodes: int) -> int:
    return checks.count("speed_nodes", speed_nodes, least=8, most=4096)


def _result_shape(
    function: Callable[[Severity, Impact], jax.Array], severity: Severity
) -> tuple[int, ...]:
    """For an impact of scalars, without computing anything."""
    scalar: Any = jax.ShapeDtypeStruct((), float_type())
    return jax.eval_shape(function, severity, Impact(scalar, scalar, scalar, scalar)).shape


def _speed_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in stds, and weights: the trapezoid rule copes with kinks better than Gauss's."""
    nodes = _SPEED_TAIL * (2 * (np.arange(count) + 0.5) / count - 1)
    weights = np.exp(-0.5 * nodes**2)
    weights /= weights.sum()
    # Rescaling makes the rule exact for any quadratic, such as an energy.
    nodes /= np.sqrt(weights @ nodes**2)
    return nodes, weights


class BuiltInSeverity(Severity):
    """One of ours, which checks its own numbers and so cannot return what is no severity."""

    @property
    def _may_fail(self) -> bool:
        # A user's subclass may have a formula of its own.
        return not type(self).__module__.startswith("jaxrisk.")
