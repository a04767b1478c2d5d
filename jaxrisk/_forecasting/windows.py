"""Stretches of recorded tracks: a short past, and the future that followed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrisk._forecasting.kinds import KINDS, kind_by_label
from jaxrisk.recordings import Recording, RoadUser

# In seconds.
PAST = 1.0
# In metres. What has no known type and is no longer than this is taken for a pedestrian.
_LONGEST_PEDESTRIAN = 1.2


class Windows(NamedTuple):
    """[windows, ...] Positions are from the present one. What was not recorded is NaN."""

    past: np.ndarray  # [..., states, 4] up to the present
    future: np.ndarray  # [..., steps, 4] with headings that do not wrap
    origin: np.ndarray  # [..., 2] the present position in the recording
    size: np.ndarray  # [..., 2] length and width
    kind: np.ndarray
    user: np.ndarray
    time: np.ndarray  # of the present, in seconds

    def taken(self, index: np.ndarray) -> "Windows":
        return Windows(*(field[index] for field in self))

    def in_place(self, states: np.ndarray) -> np.ndarray:
        """The past or the future, in the recording's frame."""
        return states + np.pad(self.origin, ((0, 0), (0, 2)))[:, None]


def read_recordings(recordings: Recording | Iterable[Recording]) -> list[Recording]:
    found = (
        list(recordings)
        if isinstance(recordings, Iterable) and not isinstance(recordings, str)
        else [recordings]
    )
    if not found or not all(isinstance(each, Recording) for each in found):
        raise ValueError(
            "recordings must be one Recording or several, as jaxrisk.recordings.read gives them"
        )
    return found


def kind_place(user: RoadUser) -> int:
    kind = None if user.kind == "unknown" else kind_by_label(user.kind)
    return KINDS.index(
        kind or ("pedestrian" if float(user.vehicle.length) <= _LONGEST_PEDESTRIAN else "vehicle")
    )


def past_step(recording: Recording) -> int:
    """The recording's steps from one state of a past to the next, which are then about 0.1 s apart."""
    return max(round(0.1 / recording.dt), 1)


def past_offsets(recording: Recording) -> np.ndarray:
    """The steps of a past, oldest first, counted from the present."""
    step = past_step(recording)
    return step * np.arange(-max(round(PAST / (step * recording.dt)), 1), 1)


def _at(user: RoadUser, steps: np.ndarray) -> np.ndarray:
    """The states at steps that may lie between two rows, but not in a gap."""
    rows = user._rows
    columns = [*rows.mean.T[:2], np.unwrap(rows.mean[:, 2]), rows.mean[:, 3]]
    found = np.stack([np.interp(steps, rows.steps, column) for column in columns], -1)
    is_known = np.isin(np.floor(steps + 1e-6), rows.steps) & np.isin(
        np.ceil(steps - 1e-6), rows.steps
    )
    return np.where(is_known[..., None], found, np.nan)


def cut(recording: Recording, times: np.ndarray, most: int, rng: np.random.Generator) -> Windows:
    """At most about so many windows, 0.2 s or more apart, whose whole past and first time ahead were recorded."""
    back, users = (
        past_offsets(recording),
        [user for user in recording.road_users if not user.is_static],
    )
    apart = max(round(0.2 / recording.dt), sum(len(user._rows.steps) for user in users) // most, 1)
    nothing = (
        np.zeros((0, len(back), 4)),
        np.zeros((0, len(times), 4)),
        *np.zeros((2, 0, 2)),
        *np.zeros((3, 0), int),
    )
    parts = [Windows(*nothing)]
    for index, user in enumerate(users):
        present = user._rows.steps[rng.integers(apart) :: apart, None]
        if not len(present):
            continue
        past, future = _at(user, present + back), _at(user, present + times / recording.dt)
        origin, size = (
            past[:, -1, :2],
            np.tile([float(user.vehicle.length), float(user.vehicle.width)], (len(past), 1)),
        )
        shift, labels = (
            np.pad(origin, ((0, 0), (0, 2)))[:, None],
            np.tile([[kind_place(user)], [index]], len(past)),
        )
        is_whole = np.isfinite(past).all((1, 2)) & np.isfinite(future[:, 0, 0])
        parts.append(
            Windows(
                past - shift,
                future - shift,
                origin,
                size,
                labels[0],
                labels[1],
                present[:, 0] * recording.dt,
            ).taken(is_whole)
        )
    return Windows(*map(np.concatenate, zip(*parts, strict=True)))
