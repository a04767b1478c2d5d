"""Fitting a kind's network to recorded futures, by their likelihood."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.progress import counted
from jaxrisk._forecasting.history import Present, estimate_present, in_frame_of
from jaxrisk._forecasting.kinds import KINDS
from jaxrisk._forecasting.network import Network, manoeuvres
from jaxrisk._forecasting.rollout import roll_out
from jaxrisk._forecasting.windows import Windows, cut, past_step
from jaxrisk._states.headings import find_flips
from jaxrisk.recordings import Recording

# The seconds ahead at which a forecast is held against the truth.
TIMES = np.array([0.5, 1.2, 2.0, 3.0, 5.0])
# A kind needs this many road users, and seconds of them that have a past and 3 s of future.
_FEWEST_USERS, _FEWEST_SECONDS = 10, 60
_MOST_WINDOWS, _BATCH, _STEPS_A_ROUND = 100_000, 256, 100
# The position decides a contact, so the heading and the speed count for less.
_OTHER_WEIGHT = 0.15
# How far a parameter is expected to move from where it began. With few tracks, that keeps what they do not show.
_PRIOR_STD = 0.3
# These shares of the pasts are cut short, lose states, and get noise of up to these stds.
_SHORT, _GAPPY, _NOISY, _NOISE = 0.12, 0.08, 0.12, np.array([0.15, 0.15, 0.04, 0.4])


class Examples(NamedTuple):
    """[examples, ...] In the frame of the last state."""

    present: Present
    future: jax.Array  # [..., times, 4], NaN where it is not known
    kind: np.ndarray
    user: np.ndarray
    seconds: np.ndarray  # of its track that each stands for


@jax.jit
def _estimated(
    past: jax.Array, future: jax.Array, age: jax.Array, seen: jax.Array
) -> tuple[Present, jax.Array]:
    last = past[:, -1]
    past, future = (
        in_frame_of(last, each - last[:, None] * jnp.array([1, 1, 1, 0])) for each in (past, future)
    )
    return estimate_present(past, age, seen), future


def _spoiled(windows: Windows, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pasts as trackers give them, and which of their states were seen."""
    count, states, _ = windows.past.shape
    short, gappy, noisy = (
        rng.random((3, count, 1)) < np.array([_SHORT, _GAPPY, _NOISY])[:, None, None]
    )
    back = np.arange(states)[::-1]
    seen = ~short | (back <= states * rng.random((count, 1)) ** 2 - 0.5)
    seen = (back == 0) | (seen & (~gappy | (rng.random((count, states)) < 0.4)))
    stds = noisy[..., None] * _NOISE * rng.random((count, 1, 1))
    return windows.past + stds * rng.normal(size=windows.past.shape), seen


def examples_of(recordings: Sequence[Recording], rng: np.random.Generator) -> Examples:
    rows = [sum(len(user._rows.steps) for user in each.road_users) for each in recordings]
    parts, users = [], 0
    for recording, count in zip(recordings, rows, strict=True):
        windows = cut(recording, TIMES, _MOST_WINDOWS * count // max(sum(rows), 1) + 1, rng)
        past, seen = _spoiled(windows, rng)
        age = np.broadcast_to(
            np.arange(past.shape[1])[::-1] * past_step(recording) * recording.dt, seen.shape
        )
        # As in a forecast.
        is_pedestrian = windows.kind == KINDS.index("pedestrian")
        past = find_flips(past, -age, seen, is_pedestrian).undone(past)
        seconds = np.full(
            len(past), max(0.2, recording.dt, sum(rows) // _MOST_WINDOWS * recording.dt)
        )
        parts.append((past, windows.future, age, seen, windows.kind, users + windows.user, seconds))
        users += len(recording.road_users)
    # Padded to one length, all recordings share one compiled program.
    longest = max(past.shape[1] for past, *_ in parts)

    def joined(place: int) -> np.ndarray:
        arrays = [part[place] for part in parts]
        if place in (0, 2, 3):
            arrays = [
                np.pad(each, [(0, 0), (longest - each.shape[1], 0), (0, 0)][: each.ndim])
                for each in arrays
            ]
        return np.concatenate(arrays)

    *tracks, kind, user, seconds = map(joined, range(7))
    present, future = jax.tree.map(np.asarray, _estimated(*tracks))
    return Examples(present, future, kind, user, seconds)


def _log_likelihood(network: Network, present: Present, future: jax.Array) -> jax.Array:
    """The mean over the examples and the times that are known, but for a constant."""
    plans, weights = manoeuvres(network, present)
    # With the axes [modes, times, examples].
    plans, times = (
        jax.tree.map(lambda field: field.T[:, None], plans),
        jnp.asarray(TIMES, weights.dtype)[:, None],
    )
    (mean, cov, *_), is_known = roll_out(present, plans, times), ~jnp.isnan(future[..., 0].T)
    x, y, turn, speed = (
        true - each for true, each in zip(jnp.where(is_known, future.T, 0), mean, strict=True)
    )
    xx, xy, yy = cov[0][0], cov[0][1], cov[1][1]
    determinant = xx * yy - xy**2 + 1e-6 * (xx + yy) ** 2
    position = (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant + jnp.log(determinant)
    turn -= 2 * jnp.pi * jnp.round(turn / (2 * jnp.pi))
    others = [
        error**2 / cov[axis][axis] + jnp.log(cov[axis][axis])
        for axis, error in ((2, turn), (3, speed))
    ]
    logs = jax.nn.logsumexp(jnp.log(weights.T)[:, None] - jnp.stack([position, *others]) / 2, 1)
    # A tracker's blunder is thousands of stds out, and would outweigh all else.
    logs = jnp.where(logs < -20, -20 - 20 * jnp.log(jnp.minimum(logs, -20) / -20), logs)
    return (
        jnp.where(is_known, logs[0] + _OTHER_WEIGHT * (logs[1] + logs[2]), 0).mean()
        / is_known.mean()
    )


def _optimizer(steps: int | jax.Array) -> optax.GradientTransformation:
    def rate(step: jax.Array) -> jax.Array:
        return 0.01 * jnp.minimum((step + 1) / 50, 1) * (1 + jnp.cos(jnp.pi * step / steps)) / 2

    return optax.chain(optax.clip_by_global_norm(2.0), optax.adam(rate))


@jax.jit
def _one_round(
    carry: tuple, start: Network, stiffness: jax.Array, steps: jax.Array, batches: tuple
) -> tuple:
    def loss(network: Network, batch: tuple) -> jax.Array:
        moved = optax.tree.norm(optax.tree.sub(network, start), squared=True)
        return stiffness * moved - _log_likelihood(network, *batch)

    def step(carry: tuple, batch: tuple) -> tuple[tuple, None]:
        network, state = carry
        update, state = _optimizer(steps).update(jax.grad(loss)(network, batch), state)
        return (optax.apply_updates(network, update), state), None

    return jax.lax.scan(step, carry, batches)[0]


@usual_promotion()
def fit_network(
    start: Network,
    examples: Examples,
    shares: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
    progress: bool,
) -> Network:
    """Each example is drawn by its share."""
    # A track takes about this many seconds to say something new.
    independent = examples.seconds[shares > 0].sum() / 2
    steps, start = rounds * _STEPS_A_ROUND, jax.tree.map(jnp.asarray, start)
    carry = start, _optimizer(steps).init(start)
    for _ in counted(range(rounds), progress, "round"):
        drawn = rng.choice(len(shares), (_STEPS_A_ROUND, _BATCH), p=shares / shares.sum())
        batches = jax.tree.map(functools.partial(np.take, indices=drawn, axis=0), examples[:2])
        carry = jax.block_until_ready(
            _one_round(carry, start, 0.5 / (_PRIOR_STD**2 * independent), steps, batches)
        )
    return carry[0]


def kinds_to_fit(examples: Examples) -> list[int]:
    """Those with enough data."""
    counts = []
    for place in range(len(KINDS)):
        is_usable = (examples.kind == place) & np.isfinite(
            examples.future[:, list(TIMES).index(3), 0]
        )
        counts.append((len(set(examples.user[is_usable])), examples.seconds[is_usable].sum()))
    enough = [
        place
        for place, (users, time) in enumerate(counts)
        if users >= _FEWEST_USERS and time >= _FEWEST_SECONDS
    ]
    if not enough:
        found = ", ".join(
            f"{users} {kind}s with {time:.0f} s"
            for kind, (users, time) in zip(KINDS, counts, strict=True)
        )
        raise ValueError(
            f"too little data to fit: one kind needs {_FEWEST_USERS} road users and {_FEWEST_SECONDS} s of their "
            f"tracks, not counting the first second and the last three of each; there are {found}"
        )
    return enough
