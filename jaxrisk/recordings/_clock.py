"""From a file's times or frames to evenly spaced steps."""

from typing import NamedTuple

import numpy as np

from jaxrisk.recordings._tracks import Tracks
from jaxrisk.recordings._wording import listed_with_dots

_MOST_STEPS = 100_000_000
_MOST_SCENES_NAMED = 20
# The share of a step by which a time may be off the grid.
_GRID_TOLERANCE = 0.3
# Road users of one step are scored as simultaneous, so their times must agree more closely.
_SIMULTANEITY_TOLERANCE = 0.05


class Clock(NamedTuple):
    steps: np.ndarray
    dt: float
    start_time: float


class _SceneClocks(NamedTuple):
    """With an entry for each scene, whose steps count from its own start."""

    steps: list[np.ndarray]
    dt: float
    start_times: np.ndarray


class _Grid(NamedTuple):
    """The distinct times of one scene."""

    times: np.ndarray  # from the first
    steps: np.ndarray  # the step of each
    of_row: np.ndarray  # which of them each row has


def clock_of(tracks: Tracks) -> Clock:
    """Scenes are laid end to end, so that they never meet.

    The rows must be sorted by scene, id and time.
    """
    scenes = tracks.scenes
    cuts = np.flatnonzero(np.diff(scenes.codes)) + 1 if scenes else np.zeros(0, int)
    first_rows = np.r_[0, cuts]
    if tracks.frame_time is None:
        clocks = _from_times(tracks, first_rows)
    else:
        clocks = _from_frames(tracks, first_rows, tracks.frame_time)
    dt = float(f"{clocks.dt:.12g}")
    start_time = float(clocks.start_times[0])

    # An empty step lies between scenes.
    bounds = np.cumsum([0] + [steps.max() + 2 for steps in clocks.steps])
    _check_span(bounds[-1])
    offsets = bounds[:-1]

    if scenes and len(first_rows) > 1:
        starts = [
            f"{scenes.name_at(row)} from {start_time + offset * dt:.2f} s (its own {time:.2f} s)"
            for row, offset, time in zip(first_rows, offsets, clocks.start_times, strict=True)
        ]
        tracks.notices.append(
            f"Its {len(starts)} separate scenes are laid end to end in time, and each id starts "
            f"with its scene: {listed_with_dots(starts, _MOST_SCENES_NAMED)}."
        )
    moved = [steps + offset for steps, offset in zip(clocks.steps, offsets, strict=True)]
    return Clock(np.concatenate(moved), dt, start_time)


def _check_span(steps: float) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"its times span more than the limit of {_MOST_STEPS:,} steps; look for a stray time"
        )


def _from_frames(tracks: Tracks, first_rows: np.ndarray, frame_time: float) -> _SceneClocks:
    frames = tracks.values["frame"]
    is_fraction = frames != np.round(frames)
    if is_fraction.any():
        row = is_fraction.argmax()
        raise ValueError(f"{tracks.at(row)}: the frame {frames[row]:g} is not a whole number")
    by_scene = np.split(frames, first_rows[1:])
    _check_span(max(map(np.ptp, by_scene)))

    first_frames = np.array([scene.min() for scene in by_scene])
    elapsed = [(scene - scene.min()).astype(np.int64) for scene in by_scene]
    # A file may hold only every n-th frame.
    stride = int(np.gcd.reduce(np.concatenate(elapsed))) or 1
    origins = tracks.values["origin"][first_rows] if "origin" in tracks.values else 0
    return _SceneClocks(
        steps=[scene // stride for scene in elapsed],
        dt=stride * frame_time,
        start_times=first_frames * frame_time + origins,
    )


def _from_times(tracks: Tracks, first_rows: np.ndarray) -> _SceneClocks:
    times = tracks.values["time"]
    by_scene = np.split(times, first_rows[1:])
    rough_dt = _rough_dt(tracks, by_scene)
    _check_span(max(map(np.ptp, by_scene)) / rough_dt)

    grids = [_grid_of(scene, rough_dt) for scene in by_scene]
    step_spans = [grid.steps[-1] for grid in grids]
    dt = sum(grid.times[-1] for grid in grids) / max(sum(step_spans), 1)
    for first_row, grid in zip(first_rows, grids, strict=True):
        misfit = _misfit(grid, dt)
        if misfit.max() > dt:
            row = first_row + np.argmax(grid.of_row == misfit.argmax())
            raise ValueError(
                f"{tracks.at(row)}: the time {times[row]:.14g} s is off the grid of "
                f"{rough_dt:.6g} s steps; resample all tracks to the same evenly spaced times"
            )

    # Times since 1970 carry rounding errors of 1e-7 s.
    if abs(round(dt, 4) - dt) * max(step_spans) < 1e-6:
        dt = round(dt, 4)
    return _SceneClocks(
        steps=[grid.steps.astype(np.int64)[grid.of_row] for grid in grids],
        dt=dt,
        start_times=np.array([scene.min() for scene in by_scene]),
    )


def _rough_dt(tracks: Tracks, times_by_scene: list[np.ndarray]) -> float:
    """From the gaps within tracks, or if none has two times, from those between the tracks."""
    gaps = np.diff(tracks.values["time"])[np.diff(tracks.ids.codes) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        gaps = np.concatenate([np.diff(np.unique(times)) for times in times_by_scene])
    if not len(gaps):
        raise ValueError("all its rows have one time, so it has no time step")
    # A low quantile skips gaps in tracks, and the mean near it undoes the rounding of the times.
    low = np.quantile(gaps, 0.05, method="lower")
    return gaps[(gaps >= 0.6 * low) & (gaps < 1.6 * low)].mean()


def _grid_of(times: np.ndarray, rough_dt: float) -> _Grid:
    distinct, of_row = np.unique(times, return_inverse=True)
    steps = np.r_[0, np.cumsum(np.round(np.diff(distinct) / rough_dt))]
    return _Grid(distinct - distinct[0], steps, of_row)


def _misfit(grid: _Grid, dt: float) -> np.ndarray:
    """For each time, the shortest step within whose tolerances it would lie."""
    off_grid = np.abs(grid.times - grid.steps * dt)
    after_first_of_step = grid.times - grid.times[np.searchsorted(grid.steps, grid.steps)]
    return np.maximum(off_grid / _GRID_TOLERANCE, after_first_of_step / _SIMULTANEITY_TOLERANCE)
