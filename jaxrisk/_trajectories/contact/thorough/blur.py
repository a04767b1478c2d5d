"""How much to blur the position for the gradient.

Where the position is sure, a line is in contact or not, and the probability moves only as lines change sides. That has
no derivative. With a blur, those near the edge of contact have one. It is as wide as the boxes at that edge, so that it
covers many lines, unless that would change the probability.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import summed, unrolled_sum
from jaxrisk._trajectories.contact.thorough.subdivision import Subdivision

# The blur reaches past the edge, so boxes are kept there to this many times their slack.
ROOM_FOR_BLUR = 2.5
# An edge that needs no blur takes little harm from one, and counts for this much.
_SOFT_EDGE = 0.03
# Of the blur that is wanted, the shares that are tried.
_SHARES = 0.6 ** np.arange(16)
# Of the probability or its complement, how much the blur may add or take, and how much it may move between boxes.
_MOST_CHANGE, _MOST_MOVED = 0.02, 0.1


def blur_for_gradient(found: Subdivision) -> jax.Array:
    """In metres."""
    nearest = found.nearest
    mass = found.boxes.mass()
    slack = unrolled_sum(nearest.slacks)
    width = slack + nearest.std
    lacking = jnp.sqrt(jnp.maximum(slack**2 - nearest.std**2, 0))
    at_edge = (
        mass * bell((nearest.gap / width) ** 2) / width * jnp.where(lacking > 0, 1, _SOFT_EDGE)
    )
    wanted = summed(at_edge * lacking, 0) / (summed(at_edge, 0) + 1e-30)

    blurs = wanted * jnp.asarray(np.append(_SHARES, 0), mass.dtype)
    contact = barrier(mass * cdf(-jnp.clip(nearest.blurred_estimate(blurs[:, None]), -10, 10)))
    probability = summed(contact[-1], 0)
    scale = jnp.minimum(probability, 1 - probability)
    change = contact - contact[-1]
    is_harmless = abs(summed(change, 1)) <= _MOST_CHANGE * scale
    is_harmless &= summed(abs(change), 1) <= _MOST_MOVED * scale
    return jnp.where(is_harmless, blurs, 0).max()
