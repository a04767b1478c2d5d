"""From checked histories to a mixture in the world: the compiled part of a forecast."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.barriers import barrier, transpose_barrier
from jaxrisk._base.checks import Rule
from jaxrisk._base.compiling import chunk_size, wide_jit
from jaxrisk._base.covariance import root
from jaxrisk._base.padding import Batch, padded_along, padded_steps, roomy_length, run_score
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

# Outside a user's `jit`, one call takes so many road users, with at least so many past states.
_BLOCK = 16
_USUAL_PAST = 16
# In seconds.
_REACH = 2 * TIMES[-1]
WITHIN_REACH = Rule(
    f"be at most {_REACH:g} s, which is twice as far as the forecaster is fitted for",
    lambda times: times <= _REACH * (1 + 1e-6),
)


def forecast_modes(
    shape: tuple[int, ...],
    networks: dict[str, Network],
    history: ObjectState,
    dt: jax.Array,
    times: jax.Array,
    kinds: jax.Array,
) -> tuple[Mixture, jax.Array]:
    """`_compiled`'s results, through the scores' entry point."""
    past = roomy_length(history.shape[-1], _USUAL_PAST)

    def on_block(
        _: np.ndarray, history: ObjectState, dt: jax.Array, kinds: jax.Array
    ) -> tuple[Mixture, jax.Array]:
        padded_times = padded_along(times, 0, padded_steps(len(times)))
        return _compiled(dt.shape, networks, history, dt, padded_times, kinds)

    def own_steps(found: tuple[Mixture, jax.Array]) -> tuple[Mixture, jax.Array]:
        modes, in_degrees = found
        index = (*[slice(None)] * len(shape), slice(len(times)))
        return jax.tree.map(lambda leaf: leaf[index], modes), in_degrees

    batches = [
        Batch(history, history.shape[:-1], pad=lambda own: own._padded(-1, past, at_start=True)),
        Batch(dt, dt.shape),
        Batch(kinds, kinds.shape),
    ]
    return run_score(
        on_block,
        batches,
        shape,
        chunk_size(_BLOCK),
        unpadded=lambda: _compiled(shape, networks, history, dt, times, kinds),
        other_inputs=(networks, times),
        cut=own_steps,
        has_program_for_one=False,
    )


@functools.partial(wide_jit, static_argnums=0)
def _compiled(
    shape: tuple[int, ...],
    networks: dict[str, Network],
    history: ObjectState,
    dt: jax.Array,
    times: jax.Array,
    kinds: jax.Array,
) -> tuple[Mixture, jax.Array]:
    """The forecasts [*shape, steps] of histories [..., past], and which [*shape] were in degrees.

    What is malformed or in degrees gets a forecast of NaN.
    """
    history = history._broadcast_to(shape + history.shape[-1:])
    dt = jnp.broadcast_to(dt, shape)
    kinds = jnp.broadcast_to(kinds, shape)
    seen = jnp.ones(history.shape, bool) if history.valid is None else history.valid
    history = history._zero_unless(seen)
    well_formed = _is_well_formed(history, dt, times, kinds)

    # The motion is estimated at the latest state that was seen, which may lie before the present.
    index = jnp.arange(history.shape[-1])
    latest = jnp.where(seen, index, 0).max(-1, keepdims=True)
    age = (latest - index) * dt[..., None]
    times_from_latest = times + (index[-1] - latest) * dt[..., None]

    history, in_degrees = _with_sound_headings(history, latest, age, seen, kinds)
    well_formed &= ~in_degrees
    last = _state_at(history, latest)
    present = estimate_present(_seen_from(last, history), age, seen)
    plans, weights = _manoeuvres_by_kind(networks, present, kinds)
    rollout = _roll_out_from(last, present, plans, times_from_latest)

    valid = seen.any(-1)[..., None, None]
    modes = _as_states(rollout, last, well_formed, valid)
    weights = checks.nan_unless(well_formed, weights)
    return Mixture(modes, jnp.broadcast_to(weights[..., None, :], modes.shape)), in_degrees


def _is_well_formed(
    history: ObjectState, dt: jax.Array, times: jax.Array, kinds: jax.Array
) -> jax.Array:
    """[...] Traced arguments could not be refused, so they are checked here."""
    return (
        history._is_well_formed().all(-1)
        & checks.passes(dt, checks.POSITIVE)
        & jnp.isin(kinds, np.arange(len(KINDS)))
        & checks.passes(times, checks.NON_NEGATIVE, WITHIN_REACH, trailing=1)
    )


def _state_at(history: ObjectState, step: jax.Array) -> ObjectState:
    """[..., 1] From histories [..., past], and a step [..., 1] of each."""
    axis = step.ndim - 1

    def taken(leaf: jax.Array) -> jax.Array:
        index = step.reshape(step.shape + (1,) * (leaf.ndim - step.ndim))
        return jnp.take_along_axis(leaf, index, axis)

    return jax.tree.map(taken, history)


def _poses_from(last: ObjectState, history: ObjectState) -> jax.Array:
    """[..., past, 3] The history's poses less that of `last`, exact at map coordinates."""
    return (history.mean - last.mean)[..., POSE] + (history._remainder - last._remainder)


def _seen_from(last: ObjectState, history: ObjectState) -> jax.Array:
    """[..., past, 4] The history's states in the frame of `last` [..., 1]."""
    offsets = history.mean.at[..., POSE].set(_poses_from(last, history))
    return barrier(in_frame_of(last.mean[..., 0, :], offsets))


def _with_sound_headings(
    history: ObjectState, latest: jax.Array, age: jax.Array, seen: jax.Array, kinds: jax.Array
) -> tuple[ObjectState, jax.Array]:
    """The histories without a detector's flips, and which of them [...] are in degrees."""
    offsets = _poses_from(_state_at(history, latest), history)
    states = history.mean.at[..., POSITION].set(offsets[..., POSITION])
    states = jax.lax.stop_gradient(barrier(states))
    times = -age
    is_read = seen & (age < OLDEST)
    is_pedestrian = kinds == KINDS.index("pedestrian")
    flips = find_flips(states, times, is_read, is_pedestrian)

    mended = {"mean": barrier(flips.undone(history.mean))}
    if history._heading_speed_cov is not None and history._position_speed_cov is not None:
        # The speed's error changes its sign with it.
        sign = jnp.where(flips.speed, -1, 1)
        mended["_heading_speed_cov"] = sign * history._heading_speed_cov
        mended["_position_speed_cov"] = sign[..., None] * history._position_speed_cov
    return unchecked_replace(history, **mended), is_in_degrees(states, times, is_read)


def _manoeuvres_by_kind(
    networks: dict[str, Network], present: Present, kinds: jax.Array
) -> tuple[Manoeuvre, jax.Array]:
    """`manoeuvres` by each road user's own network. Kinds may be traced, so all three are asked."""
    in_order = [networks[kind] for kind in KINDS]
    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *in_order)
    for_every_kind = jax.vmap(manoeuvres, in_axes=(0, None))(stacked, present)
    is_kind = [kinds[..., None] == place for place in range(len(KINDS))]
    return jax.tree.map(lambda leaf: barrier(jnp.select(is_kind, leaf)), for_every_kind)


def _turned(present: Present, heading: jax.Array) -> Present:
    """From the frame of a state with this heading, to the world's axes."""
    cos = jnp.cos(heading)
    sin = jnp.sin(heading)
    return present._replace(
        x=cos * present.x - sin * present.y,
        y=sin * present.x + cos * present.y,
        heading=heading + present.heading,
        course=heading + present.course,
    )


def _roll_out_from(
    last: ObjectState, present: Present, plans: Manoeuvre, times: jax.Array
) -> Rollout:
    """Along the world's axes, from the position of `last` [..., 1] and with its covariance.

    The result is [..., modes, steps], since the last axis should be long.
    """
    present = _turned(present, last.mean[..., 0, HEADING])
    present = jax.tree.map(lambda field: barrier(field)[..., None, None], present)
    plans = jax.tree.map(lambda field: field[..., None], plans)
    rollout = roll_out(present, plans, times[..., None, :])
    return with_doubt(jax.tree.map(barrier, rollout), last.cov[..., None, :, :])


def _modes_last(entry: jax.Array) -> jax.Array:
    """[..., steps, modes] From [..., modes, steps]."""
    return transpose_barrier(entry).mT


def _stacked(*entries: jax.Array) -> jax.Array:
    """[..., steps, modes, entries] From entries [..., modes, steps]."""
    return jnp.stack([_modes_last(entry) for entry in entries], -1)


def _as_states(
    rollout: Rollout, last: ObjectState, well_formed: jax.Array, valid: jax.Array
) -> ObjectState:
    """[..., steps, modes] From a rollout that starts at the position of `last` [..., 1]."""
    cov = rollout.cov
    travel = checks.nan_unless(well_formed, _stacked(*rollout.mean))
    position_cov = _stacked(cov[0][0], cov[0][1], cov[0][1], cov[1][1])
    position_cov = position_cov.reshape(*travel.shape[:-1], 2, 2)
    heading_std = _modes_last(root(cov[HEADING][HEADING]))
    speed_std = _modes_last(root(cov[SPEED][SPEED]))
    from_origin = ObjectState(travel, position_cov, heading_std, speed_std, valid=valid)

    # The rollout's headings and speeds are whole already, so only the position is added.
    is_position = np.array([True, True, False, False])
    origin = last.mean[..., None, :] * is_position
    origin_remainder = last._remainder[..., None, :] * is_position[POSE]
    return unchecked_replace(
        from_origin,
        **moved_by(origin, origin_remainder, travel),
        _position_heading_cov=_stacked(cov[0][HEADING], cov[1][HEADING]),
        _position_speed_cov=_stacked(cov[0][SPEED], cov[1][SPEED]),
        _heading_speed_cov=_modes_last(cov[HEADING][SPEED]),
    )
