"""How much to blur the position for the gradient.

Where the position is sure, a line is in contact or not, and the probability moves only as lines
change sides. That has no derivative. With a blur, those near the edge of contact have one. It is as
wide as the boxes at that edge, so that it covers many lines, unless that would change the
probability. Arrays are [blurs, boxes], or [boxes].
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.barriers import barrier
from jaxrisk._base.normal import bell, cdf
from jaxrisk._base.xla import summed, unrolled_sum
from jaxrisk._trajectories.contact.thorough.gaps import Gaps
from jaxrisk._trajectories.contact.thorough.subdivision import Subdivision

# The blur reaches past the edge, so boxes are kept there to this many times their slack.
ROOM_FOR_BLUR = 2.5
# An edge that needs no blur takes little harm from one, and counts for this much.
_SOFT_EDGE = 0.03
# Of the blur that is wanted, the shares that are tried. The last is no blur at all.
_SHARES = np.append(0.6 ** np.arange(16), 0)
# Of the probability or its complement, how much the blur may add or take.
_MOST_CHANGE = 0.02
# And how much it may move between boxes.
_MOST_MOVED = 0.1
# Beyond this many stds, a box is in contact or out of it for sure.
_SURE_STDS = 10


def _wanted_blur(nearest: Gaps, mass: jax.Array) -> jax.Array:
    """What the position's std lacks of a box's slack, as a mean over the boxes at the edge."""
    slack = unrolled_sum(nearest.slacks)
    lacking = jnp.sqrt(jnp.maximum(slack**2 - nearest.std**2, 0))
    width = slack + nearest.std
    density_at_edge = mass * bell((nearest.gap / width) ** 2) / width
    weight = density_at_edge * jnp.where(lacking > 0, 1, _SOFT_EDGE)
    return summed(weight * lacking, 0) / (summed(weight, 0) + 1e-30)


def blur_for_gradient(subdivision: Subdivision) -> jax.Array:
    """In metres: the widest share of the wanted blur that leaves the probability as it is."""
    nearest = subdivision.nearest
    mass = subdivision.boxes.mass()
    blurs = _wanted_blur(nearest, mass) * jnp.asarray(_SHARES, mass.dtype)
    stds = jnp.clip(nearest.blurred_estimate(blurs[:, None]), -_SURE_STDS, _SURE_STDS)
    in_contact = barrier(mass * cdf(-stds))

    unblurred = in_contact[-1]
    probability = summed(unblurred, 0)
    scale = jnp.minimum(probability, 1 - probability)
    change = in_contact - unblurred
    changes_little = abs(summed(change, 1)) <= _MOST_CHANGE * scale
    moves_little = summed(abs(change), 1) <= _MOST_MOVED * scale
    return jnp.where(changes_little & moves_little, blurs, 0).max()
