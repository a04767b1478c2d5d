"""From checked histories to a mixture in the world: the compiled part of a forecast."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.checks import Rule
from jaxrisk._base.covariance import root
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._forecasting.fitting import TIMES
from jaxrisk._forecasting.history import OLDEST, Present, estimate_present, in_frame_of
from jaxrisk._forecasting.kinds import KINDS
from jaxrisk._forecasting.network import Network, manoeuvres
from jaxrisk._forecasting.rollout import Manoeuvre, Rollout, roll_out, with_doubt
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED
from jaxrisk._states.forecast import moved_by
from jaxrisk._states.headings import find_flips, is_in_degrees
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState

WITHIN_REACH = Rule(
    f"be at most {2 * TIMES[-1]:g} s, which is twice as far as the forecaster is fitted for",
    lambda times: times <= 2 * TIMES[-1] * (1 + 1e-6),
)


def _turned(present: Present, heading: jax.Array) -> Present:
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    return present._replace(
        x=cos * present.x - sin * present.y,
        y=sin * present.x + cos * present.y,
        heading=heading + present.heading,
        course=heading + present.course,
    )


def _by_kind(
    networks: dict[str, Network], present: Present, kinds: jax.Array
) -> tuple[Manoeuvre, jax.Array]:
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(networks[kind] for kind in KINDS))
    found = jax.vmap(manoeuvres, (0, None))(stacked, present)
    return jax.tree.map(
        lambda each: barrier(
            jnp.select([kinds[..., None] == place for place in range(len(KINDS))], each)
        ),
        found,
    )


def _as_states(
    rollout: Rollout, last: ObjectState, well_formed: jax.Array, valid: jax.Array | None
) -> ObjectState:
    """[..., steps, modes] From a rollout [..., modes, steps] that starts at the position of `last` [..., 1]."""

    def stacked(*entries: jax.Array) -> jax.Array:
        return jnp.stack([transpose_barrier(each).mT for each in entries], -1)

    cov, is_position = rollout.cov, np.arange(4) < 2
    origin = (
        last.mean[..., None, :] * is_position,
        last._remainder[..., None, :] * is_position[POSE],
    )
    travel = checks.nan_unless(well_formed, stacked(*rollout.mean))
    position_cov = stacked(cov[0][0], cov[0][1], cov[0][1], cov[1][1]).reshape(
        *travel.shape[:-1], 2, 2
    )
    heading_std, speed_std = (
        transpose_barrier(root(cov[axis][axis])).mT for axis in (HEADING, SPEED)
    )
    return unchecked_replace(
        ObjectState(travel, position_cov, heading_std, speed_std, valid=valid),
        **moved_by(*origin, travel),
        _position_heading_cov=stacked(cov[0][HEADING], cov[1][HEADING]),
        _position_speed_cov=stacked(cov[0][SPEED], cov[1][SPEED]),
        _heading_speed_cov=transpose_barrier(cov[HEADING][SPEED]).mT,
    )


def _state_at(history: ObjectState, step: jax.Array) -> ObjectState:
    """[..., 1] From histories [..., past], and a step [..., 1] of each."""
    axis = step.ndim - 1

    def taken(leaf: jax.Array) -> jax.Array:
        index = step.reshape(step.shape + (1,) * (leaf.ndim - step.ndim))
        return jnp.take_along_axis(leaf, index, axis)

    return jax.tree.map(taken, history)


def _poses_from(last: ObjectState, history: ObjectState) -> jax.Array:
    """Exact at map coordinates."""
    return (history.mean - last.mean)[..., POSE] + (history._remainder - last._remainder)


def _with_sound_headings(
    history: ObjectState, latest: jax.Array, age: jax.Array, seen: jax.Array, kinds: jax.Array
) -> tuple[ObjectState, jax.Array]:
    """The histories without a detector's flips, and which of them [...] are in degrees."""
    offsets = _poses_from(_state_at(history, latest), history)
    states = barrier(history.mean.at[..., POSITION].set(offsets[..., POSITION]))
    track = jax.lax.stop_gradient(states), -age, seen & (age < OLDEST)
    flips = find_flips(*track, kinds == KINDS.index("pedestrian"))
    mended = {"mean": barrier(flips.undone(history.mean))}
    if history._heading_speed_cov is not None and history._position_speed_cov is not None:
        # The speed's error changes its sign with it.
        sign = jnp.where(flips.speed, -1, 1)
        mended["_heading_speed_cov"] = sign * history._heading_speed_cov
        mended["_position_speed_cov"] = sign[..., None] * history._position_speed_cov
    return unchecked_replace(history, **mended), is_in_degrees(*track)


@functools.partial(jax.jit, static_argnums=(0, 1))
def forecast_modes(
    shape: tuple[int, ...],
    may_be_missing: bool,
    networks: dict[str, Network],
    history: ObjectState,
    dt: jax.Array,
    times: jax.Array,
    kinds: jax.Array,
) -> tuple[Mixture, jax.Array]:
    """[*shape, steps] From histories [..., past]. And which [*shape] were in degrees."""
    history = history._broadcast_to(shape + history.shape[-1:])
    dt, kinds = jnp.broadcast_to(dt, shape), jnp.broadcast_to(kinds, shape)
    seen = jnp.ones(history.shape, bool) if history.valid is None else history.valid
    history, index = history._zero_unless(seen), jnp.arange(history.shape[-1])
    well_formed = (
        history._is_well_formed().all(-1)
        & checks.passes(dt, checks.POSITIVE)
        & jnp.isin(kinds, np.arange(len(KINDS)))
    )
    well_formed &= checks.passes(times, checks.NON_NEGATIVE, WITHIN_REACH, trailing=1)

    latest = jnp.where(seen, index, 0).max(-1, keepdims=True)
    age = (latest - index) * dt[..., None]
    history, in_degrees = _with_sound_headings(history, latest, age, seen, kinds)
    well_formed &= ~in_degrees
    last = _state_at(history, latest)
    poses = _poses_from(last, history)
    own_frame = barrier(in_frame_of(last.mean[..., 0, :], history.mean.at[..., POSE].set(poses)))
    present = estimate_present(own_frame, age, seen)
    plans, weights = _by_kind(networks, present, kinds)

    # With the axes [..., modes, steps], since the last one should be long.
    present = jax.tree.map(
        lambda field: barrier(field)[..., None, None], _turned(present, last.mean[..., 0, HEADING])
    )
    ahead = times + (index[-1] - latest) * dt[..., None]
    rollout = roll_out(
        present, jax.tree.map(lambda field: field[..., None], plans), ahead[..., None, :]
    )
    rollout = with_doubt(jax.tree.map(barrier, rollout), last.cov[..., None, :, :])

    modes = _as_states(
        rollout, last, well_formed, seen.any(-1)[..., None, None] if may_be_missing else None
    )
    weights = jnp.broadcast_to(checks.nan_unless(well_formed, weights)[..., None, :], modes.shape)
    return Mixture(modes, weights), in_degrees
