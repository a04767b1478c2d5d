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
from jaxrisk._forecasting.likelihood import log_likelihood
from jaxrisk._forecasting.network import Network
from jaxrisk._forecasting.windows import LEAST_APART, Windows, cut, past_step
from jaxrisk._states.headings import find_flips
from jaxrisk.recordings import Recording

# The seconds ahead at which a forecast is held against the truth.
TIMES = np.array([0.5, 1.2, 2.0, 3.0, 5.0])

# A kind needs this many road users, and seconds of them that have a past and this much future.
_FEWEST_USERS = 10
_FEWEST_SECONDS = 60
_NEEDED_FUTURE = 3.0
# Of all recordings together.
_MOST_WINDOWS = 100_000

# These shares of the pasts are cut short, lose states, and get noise.
_SHORT = 0.12
_GAPPY = 0.08
_NOISY = 0.12
# The share of its states that a gappy past keeps.
_KEPT_STATES = 0.4
# The largest stds of that noise, in x, y, heading and speed.
_NOISE = np.array([0.15, 0.15, 0.04, 0.4])

_BATCH = 256
_STEPS_A_ROUND = 100
_LEARNING_RATE = 0.01
_WARM_UP_STEPS = 50
_LARGEST_GRADIENT = 2.0
# How far a parameter is expected to move from where it began. With few tracks, that keeps what
# they do not show.
_PRIOR_STD = 0.3
# A track takes about this many seconds to say something new.
_INDEPENDENT_AFTER = 2


class Examples(NamedTuple):
    """[examples, ...] In the frame of the last state."""

    present: Present
    future: jax.Array  # [..., times, 4], NaN where it is not known
    kind: np.ndarray
    user: np.ndarray
    seconds: np.ndarray  # of its track that each stands for


class _Observed(NamedTuple):
    """[examples, ...] Examples as a tracker would give them, before their present is estimated."""

    past: np.ndarray  # [..., states, 4]
    future: np.ndarray  # [..., times, 4]
    age: np.ndarray  # [..., states] in seconds
    seen: np.ndarray  # [..., states]
    kind: np.ndarray
    user: np.ndarray
    seconds: np.ndarray

    def padded(self, states: int) -> "_Observed":
        """With so many states in each past. Those that are added are the oldest, and not seen."""
        widths = [(0, 0), (states - self.past.shape[1], 0)]
        return self._replace(
            past=np.pad(self.past, [*widths, (0, 0)]),
            age=np.pad(self.age, widths),
            seen=np.pad(self.seen, widths),
        )


class _Batch(NamedTuple):
    """What the likelihood reads of some examples."""

    present: Present
    future: jax.Array


class _Training(NamedTuple):
    network: Network
    optimizer_state: optax.OptState


def examples_of(recordings: Sequence[Recording], rng: np.random.Generator) -> Examples:
    """Windows from all recordings, each in proportion to its rows, with some pasts spoiled."""
    row_counts = [_row_count(recording) for recording in recordings]
    all_rows = sum(row_counts)
    parts = []
    earlier_users = 0
    for recording, rows in zip(recordings, row_counts, strict=True):
        most = _MOST_WINDOWS * rows // max(all_rows, 1) + 1
        seconds_apart = max(LEAST_APART, recording.dt, all_rows // _MOST_WINDOWS * recording.dt)
        part = _observe(recording, most, seconds_apart, rng)
        parts.append(part._replace(user=earlier_users + part.user))
        earlier_users += len(recording.road_users)

    # Padded to one length, all recordings share one compiled program.
    longest = max(part.past.shape[1] for part in parts)
    padded = [part.padded(longest) for part in parts]
    observed = jax.tree.map(lambda *arrays: np.concatenate(arrays), *padded)
    estimated = _estimated(observed.past, observed.future, observed.age, observed.seen)
    present, future = jax.tree.map(np.asarray, estimated)
    return Examples(
        present=present,
        future=future,
        kind=observed.kind,
        user=observed.user,
        seconds=observed.seconds,
    )


def _row_count(recording: Recording) -> int:
    return sum(len(user._rows.steps) for user in recording.road_users)


def _observe(
    recording: Recording, most: int, seconds_apart: float, rng: np.random.Generator
) -> _Observed:
    """At most about so many examples from one recording."""
    windows = cut(recording, TIMES, most, rng)
    past, seen = _spoiled(windows, rng)
    states_back = np.arange(past.shape[1])[::-1]
    age = np.broadcast_to(states_back * past_step(recording) * recording.dt, seen.shape)
    # Flipped headings are turned back, as in a forecast.
    is_pedestrian = windows.kind == KINDS.index("pedestrian")
    flips = find_flips(past, -age, seen, is_pedestrian)
    return _Observed(
        past=flips.undone(past),
        future=windows.future,
        age=age,
        seen=seen,
        kind=windows.kind,
        user=windows.user,
        seconds=np.full(len(past), seconds_apart),
    )


def _spoiled(windows: Windows, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Pasts as trackers give them, and which of their states were seen."""
    count, states, _ = windows.past.shape
    is_short = rng.random((count, 1)) < _SHORT
    is_gappy = rng.random((count, 1)) < _GAPPY
    is_noisy = rng.random((count, 1)) < _NOISY

    states_back = np.arange(states)[::-1]
    # The square makes the shortest pasts the most frequent.
    furthest_back = states * rng.random((count, 1)) ** 2 - 0.5
    is_cut_off = is_short & (states_back > furthest_back)
    is_lost = is_gappy & (rng.random((count, states)) >= _KEPT_STATES)
    seen = (states_back == 0) | ~(is_cut_off | is_lost)

    stds = np.where(is_noisy[..., None], _NOISE, 0) * rng.random((count, 1, 1))
    return windows.past + stds * rng.normal(size=windows.past.shape), seen


@jax.jit
def _estimated(
    past: jax.Array, future: jax.Array, age: jax.Array, seen: jax.Array
) -> tuple[Present, jax.Array]:
    """The present and the future, both in the frame of the last state."""
    last = past[:, -1]
    last_pose = last[:, None] * jnp.array([1, 1, 1, 0])
    past = in_frame_of(last, past - last_pose)
    future = in_frame_of(last, future - last_pose)
    return estimate_present(past, age, seen), future


def kinds_to_fit(examples: Examples) -> list[int]:
    """The places in `KINDS` of those with enough data."""
    has_future = np.isfinite(examples.future[:, list(TIMES).index(_NEEDED_FUTURE), 0])
    enough = []
    amounts = []
    for place, kind in enumerate(KINDS):
        is_usable = (examples.kind == place) & has_future
        users = len(set(examples.user[is_usable]))
        seconds = examples.seconds[is_usable].sum()
        amounts.append(f"{users} {kind}s with {seconds:.0f} s")
        if users >= _FEWEST_USERS and seconds >= _FEWEST_SECONDS:
            enough.append(place)
    if not enough:
        raise ValueError(
            f"too little data to fit: one kind needs {_FEWEST_USERS} road users and "
            f"{_FEWEST_SECONDS} s of their tracks, not counting the first second and the last "
            f"three of each; there are {', '.join(amounts)}"
        )
    return enough


@usual_promotion()
def fit_network(
    start: Network,
    examples: Examples,
    shares: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
    progress: bool,
) -> Network:
    """The likeliest network, under a normal prior about `start`.

    Each example is drawn by its share, of `shares` [examples].
    """
    # The loss is a mean over the examples, so the prior is shared among those that are independent.
    independent = examples.seconds[shares > 0].sum() / _INDEPENDENT_AFTER
    stiffness = 0.5 / (_PRIOR_STD**2 * independent)
    steps = rounds * _STEPS_A_ROUND
    everything = _Batch(examples.present, examples.future)

    start = jax.tree.map(jnp.asarray, start)
    training = _Training(start, _optimizer(steps).init(start))
    for _ in counted(range(rounds), progress, "round"):
        drawn = rng.choice(len(shares), (_STEPS_A_ROUND, _BATCH), p=shares / shares.sum())
        batches = jax.tree.map(functools.partial(np.take, indices=drawn, axis=0), everything)
        training = jax.block_until_ready(_one_round(training, start, stiffness, steps, batches))
    return training.network


def _optimizer(steps: int | jax.Array) -> optax.GradientTransformation:
    """Adam, with a rate that warms up and then falls along a cosine, to zero at the last step."""

    def rate(step: jax.Array) -> jax.Array:
        warm_up = jnp.minimum((step + 1) / _WARM_UP_STEPS, 1)
        return _LEARNING_RATE * warm_up * (1 + jnp.cos(jnp.pi * step / steps)) / 2

    return optax.chain(optax.clip_by_global_norm(_LARGEST_GRADIENT), optax.adam(rate))


@jax.jit
def _one_round(
    training: _Training, start: Network, stiffness: jax.Array, steps: jax.Array, batches: _Batch
) -> _Training:
    """A step for each of the batches, which lie on the first axis. `steps` counts all rounds."""

    def loss(network: Network, batch: _Batch) -> jax.Array:
        squared_change = optax.tree.norm(optax.tree.sub(network, start), squared=True)
        penalty = stiffness * squared_change
        return penalty - log_likelihood(network, batch.present, batch.future, TIMES)

    def step(training: _Training, batch: _Batch) -> tuple[_Training, None]:
        gradient = jax.grad(loss)(training.network, batch)
        update, optimizer_state = _optimizer(steps).update(gradient, training.optimizer_state)
        return _Training(optax.apply_updates(training.network, update), optimizer_state), None

    training, _ = jax.lax.scan(step, training, batches)
    return training
