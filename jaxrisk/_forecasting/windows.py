"""Stretches of recorded tracks: a short past, and the future that followed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrisk._forecasting.kinds import KINDS, kind_by_label
from jaxrisk.recordings import Recording, RoadUser

# In seconds: the length of a past, and about how far apart its states are.
PAST = 1.0
_PAST_INTERVAL = 0.1
# In seconds, from one window of a track to the next.
LEAST_APART = 0.2
# In steps. A time this near to a row falls on it.
_ON_A_ROW = 1e-6
# In metres. What has no known type and is no longer than this is taken for a pedestrian.
_LONGEST_PEDESTRIAN = 1.2


class Windows(NamedTuple):
    """[windows, ...] Positions are from the present one. What was not recorded is NaN."""

    past: np.ndarray  # [..., states, 4] up to the present
    future: np.ndarray  # [..., steps, 4] with headings that do not wrap
    origin: np.ndarray  # [..., 2] the present position in the recording
    size: np.ndarray  # [..., 2] length and width
    kind: np.ndarray  # a place in `KINDS`
    user: np.ndarray  # an index among the road users that are not static
    time: np.ndarray  # of the present, in seconds

    def taken(self, index: np.ndarray) -> "Windows":
        return Windows(*(field[index] for field in self))

    def in_place(self, states: np.ndarray) -> np.ndarray:
        """The past or the future, in the recording's frame."""
        return states + _as_shift(self.origin)


def _as_shift(positions: np.ndarray) -> np.ndarray:
    """[windows, 1, 4] From positions [windows, 2], to add to states."""
    return np.pad(positions, ((0, 0), (0, 2)))[:, None]


def read_recordings(recordings: Recording | Iterable[Recording]) -> list[Recording]:
    if isinstance(recordings, Iterable) and not isinstance(recordings, str):
        listed = list(recordings)
    else:
        listed = [recordings]
    if not listed or not all(isinstance(recording, Recording) for recording in listed):
        raise ValueError(
            "recordings must be one Recording or several, as jaxrisk.recordings.read gives them"
        )
    return listed


def kind_place(user: RoadUser) -> int:
    """The road user's place in `KINDS`, by its label or else by its length."""
    kind = None if user.kind == "unknown" else kind_by_label(user.kind)
    if kind is None:
        kind = "pedestrian" if float(user.vehicle.length) <= _LONGEST_PEDESTRIAN else "vehicle"
    return KINDS.index(kind)


def past_step(recording: Recording) -> int:
    """The recording's steps from one state of a past to the next, about 0.1 s later."""
    return max(round(_PAST_INTERVAL / recording.dt), 1)


def past_offsets(recording: Recording) -> np.ndarray:
    """The steps of a past, oldest first, counted from the present."""
    step = past_step(recording)
    earlier_states = max(round(PAST / (step * recording.dt)), 1)
    return step * np.arange(-earlier_states, 1)


def _states_at(user: RoadUser, steps: np.ndarray) -> np.ndarray:
    """[..., 4] The states at steps [...] that may lie between two rows. In a gap they are NaN."""
    rows = user._rows
    x, y, heading, speed = rows.mean.T
    columns = [x, y, np.unwrap(heading), speed]
    states = np.stack([np.interp(steps, rows.steps, column) for column in columns], -1)
    has_row_before = np.isin(np.floor(steps + _ON_A_ROW), rows.steps)
    has_row_after = np.isin(np.ceil(steps - _ON_A_ROW), rows.steps)
    is_known = has_row_before & has_row_after
    return np.where(is_known[..., None], states, np.nan)


def cut(recording: Recording, times: np.ndarray, most: int, rng: np.random.Generator) -> Windows:
    """Windows whose whole past and first time ahead were recorded.

    There are at most about `most`, and those of one road user are 0.2 s or more apart.
    """
    users = [user for user in recording.road_users if not user.is_static]
    row_count = sum(len(user._rows.steps) for user in users)
    stride = max(round(LEAST_APART / recording.dt), row_count // most, 1)

    parts = [_no_windows(len(past_offsets(recording)), len(times))]
    for index, user in enumerate(users):
        first_row = rng.integers(stride)
        present_steps = user._rows.steps[first_row::stride]
        if len(present_steps):
            parts.append(_windows_of(recording, user, index, present_steps, times))
    return Windows(*map(np.concatenate, zip(*parts, strict=True)))


def _no_windows(past_states: int, future_states: int) -> Windows:
    return Windows(
        past=np.zeros((0, past_states, 4)),
        future=np.zeros((0, future_states, 4)),
        origin=np.zeros((0, 2)),
        size=np.zeros((0, 2)),
        kind=np.zeros(0, int),
        user=np.zeros(0, int),
        time=np.zeros(0, int),
    )


def _windows_of(
    recording: Recording, user: RoadUser, index: int, present_steps: np.ndarray, times: np.ndarray
) -> Windows:
    """One road user's windows at those of the steps at which enough was recorded."""
    count = len(present_steps)
    past = _states_at(user, present_steps[:, None] + past_offsets(recording))
    future = _states_at(user, present_steps[:, None] + times / recording.dt)
    origin = past[:, -1, :2]
    shift = _as_shift(origin)
    windows = Windows(
        past=past - shift,
        future=future - shift,
        origin=origin,
        size=np.tile([float(user.vehicle.length), float(user.vehicle.width)], (count, 1)),
        kind=np.full(count, kind_place(user)),
        user=np.full(count, index),
        time=present_steps * recording.dt,
    )
    is_whole = np.isfinite(past).all((1, 2)) & np.isfinite(future[:, 0, 0])
    return windows.taken(is_whole)
