"""How far plans fall short of the room that the budget asks for, against one batch of road users."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

import jaxrisk
from planners._mpc.budgeted.clearance import at_both_ends, clearance
from planners._mpc.budgeted.ending import GAP, Parting, lack_of_escape
from planners._mpc.budgeted.objective import OFFSET, PROGRESS
from planners._mpc.costs import Budget
from planners._mpc.dynamics import HEADING, SPEED
from planners._mpc.forecast import Slots

_NO_CONFLICT = -1e3


class Conflicts(NamedTuple):
    """Each is positive where a plan falls short. Its derivatives in the ego's features follow it on the first axis."""

    on_the_way: Any  # [1 + 4, the start or the end of a sweep, plans, slots, sweeps] in stds; x, y, heading, speed
    at_the_end: Any  # [1 + 3, plans, slots] in metres; progress, offset, speed
    trapped: Any  # [plans, slots] in metres, where a crash would follow the end; it has no derivatives


def mean_severity(severity: jaxrisk.Severity, impact: jaxrisk.Impact) -> jax.Array:
    """Over the circle pairs, for impacts of any shape."""
    impact = impact._replace(heading=(impact.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi)
    return jnp.vectorize(lambda *fields: jnp.asarray(severity(jaxrisk.Impact(*fields)), float).mean())(*impact)


def _margin_for(allowed: jax.Array, weight: jax.Array) -> jax.Array:
    """The margin at which a mode of this weight has the allowed probability. An unlikely one needs none."""
    probability = allowed / jnp.maximum(weight, 1e-12)
    return jnp.where(probability < 1, -ndtri(jnp.clip(probability, 1e-12, 0.999)), _NO_CONFLICT)


@functools.partial(jax.jit, static_argnums=0)
def conflicts(
    limits_risk: bool,
    ego: jaxrisk.Vehicle,
    severity: jaxrisk.Severity,
    braking: jax.Array,
    slots: Slots,
    parting: Parting,
    features: jax.Array,
    allowed: Budget,
) -> Conflicts:
    """From the features [plans, steps + 1, 6], and what each road user may take of the budget in each plan [plans]."""
    probability, risk = (jnp.asarray(each)[:, None, None] for each in allowed)

    def needed(speed: jax.Array) -> jax.Array:
        if not limits_risk:
            return _margin_for(probability, slots.weight[:, None]) + 0 * speed
        mass = (ego.mass * slots.mass / (ego.mass + slots.mass))[:, None]
        heading = slots.mean[..., HEADING] - features[:, None, :, HEADING]
        # A std to each side, since an energy at the mean speed can be zero.
        speeds = (slots.mean[..., SPEED] + side * jnp.sqrt(abs(slots.cov[..., SPEED, SPEED])) for side in (-1, 1))
        harm = sum(mean_severity(severity, jaxrisk.Impact(heading, speed, each, mass)) for each in speeds) / 2
        return _margin_for(jnp.minimum(probability, risk / (harm + 1e-12)), slots.weight[:, None])

    speed = features[:, None, :, SPEED]
    wanted, by_speed = map(at_both_ends, jax.jvp(needed, (speed,), (jnp.ones_like(speed),)))
    found, valid = clearance(ego, slots, features), at_both_ends(slots.valid)
    # Nothing can change the present step.
    counts = jnp.stack([valid[0] & valid[1] & (jnp.arange(valid.shape[-1]) > 0), valid[1]])[:, None]
    shortfall = jnp.where(counts, wanted - found.margin, _NO_CONFLICT)
    on_the_way = jnp.stack([shortfall, -found.by_x, -found.by_y, -found.by_heading, jnp.nan_to_num(by_speed)])

    last = [features[:, parting.step, each] for each in (PROGRESS, OFFSET, SPEED)]
    lack, pull_back = jax.vjp(functools.partial(lack_of_escape, parting, braking), *last)
    trapped = lack_of_escape(parting._replace(room=0), braking, *last) - GAP
    matters = slots.weight > jnp.where(limits_risk, 0, probability[..., 0])
    at_the_end = jnp.stack([jnp.where(matters, lack, _NO_CONFLICT), *pull_back(jnp.ones_like(lack))])
    return Conflicts(on_the_way, at_the_end, jnp.where(matters, trapped, _NO_CONFLICT))
