"""What the model asks of a severity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._integrators.xla import fenced, matmul

_SPEED_TAIL = 5.0


class Impact(NamedTuple):
    """All that a severity may depend on. The fields share their shape."""

    heading: jax.Array  # of the object, less the ego's
    ego_speed: jax.Array
    object_speed: jax.Array
    reduced_mass: jax.Array


class Severity:
    """Results have a last axis over the circle pairs, ego-major, or of length 1 if all pairs are alike."""

    uses_heading: bool
    speed_nodes: int

    def _check(self, circles: tuple[int, int]) -> None:
        """Raise if the severity does not fit vehicles with these numbers of circles."""

    def _is_sound(self) -> jax.Array:
        return jnp.ones((), bool)

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        raise NotImplementedError

    def _expected(self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]) -> jax.Array:
        """The mean over a Gaussian object speed, by the trapezoid rule, which copes with kinks better than Gauss's."""
        nodes = _SPEED_TAIL * (2 * (np.arange(self.speed_nodes) + 0.5) / self.speed_nodes - 1)
        weights = np.exp(-0.5 * nodes**2)
        weights /= weights.sum()
        # Rescaling makes the rule exact for any quadratic, such as an energy.
        nodes /= np.sqrt(weights @ nodes**2)
        speeds = impact.object_speed[..., None] + jnp.tensordot(speed_std, jnp.asarray(nodes, speed_std.dtype), 0)
        spread = Impact(*(jnp.broadcast_to(field[..., None], speeds.shape) for field in impact))
        severities = self._of(spread._replace(object_speed=speeds), circles)
        return fenced(matmul(jnp.asarray(weights, speeds.dtype), fenced(severities)))
