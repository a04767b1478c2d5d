"""From a file's times or frames to evenly spaced steps."""

from typing import NamedTuple

import numpy as np

from jaxrisk.recordings._tracks import Tracks

_MOST_STEPS = 100_000_000


class Clock(NamedTuple):
    steps: np.ndarray
    dt: float
    start_time: float


def clock_of(tracks: Tracks) -> Clock:
    """The rows must be sorted by scene, id and time. Scenes are laid end to end, so that they never meet."""
    is_framed = tracks.frame_time is not None
    ticks = tracks.values["frame" if is_framed else "time"]
    scenes = tracks.scenes
    cuts = np.flatnonzero(np.diff(scenes.codes)) + 1 if scenes else np.zeros(0, int)
    starts, parts = np.r_[0, cuts], np.split(ticks, cuts)
    firsts = np.array([part.min() for part in parts])
    if tracks.frame_time is not None:
        if (broken := ticks != np.round(ticks)).any():
            raise ValueError(
                f"{tracks.at(broken.argmax())}: the frame {ticks[broken][0]:g} is not a whole number"
            )
        _check_span(max(map(np.ptp, parts)))
        frames = [
            (part - first).astype(np.int64) for part, first in zip(parts, firsts, strict=True)
        ]
        stride = int(np.gcd.reduce(np.concatenate(frames))) or 1
        steps, dt = [each // stride for each in frames], stride * tracks.frame_time
        firsts = firsts * tracks.frame_time + (
            tracks.values["origin"][starts] if "origin" in tracks.values else 0
        )
    else:
        steps, dt = _on_grid(tracks, parts, starts)

    dt = float(f"{dt:.12g}")
    # An empty step lies between scenes.
    offsets = np.cumsum([0] + [each.max() + 2 for each in steps])
    _check_span(offsets[-1])
    if scenes and len(parts) > 1:
        listed = [
            f"{scenes.names[scenes.codes[row]]} from {firsts[0] + offset * dt:.2f} s (its own {first:.2f} s)"
            for row, offset, first in zip(starts[:20], offsets, firsts, strict=False)
        ]
        tracks.notices.append(
            f"Its {len(parts)} separate scenes are laid end to end in time, and each id starts with its scene: "
            f"{', '.join(listed)}{', ...' * (len(parts) > 20)}."
        )
    moved = [each + offset for each, offset in zip(steps, offsets, strict=False)]
    return Clock(np.concatenate(moved), dt, float(firsts[0]))


def _check_span(steps: float) -> None:
    if steps > _MOST_STEPS:
        raise ValueError(
            f"its times span more than the limit of {_MOST_STEPS:,} steps; look for a stray time"
        )


def _on_grid(
    tracks: Tracks, parts: list[np.ndarray], starts: np.ndarray
) -> tuple[list[np.ndarray], float]:
    times = tracks.values["time"]
    gaps = np.diff(times)[np.diff(tracks.ids.codes) == 0]
    gaps = (
        gaps[gaps > 0]
        if (gaps > 0).any()
        else np.concatenate([np.diff(np.unique(part)) for part in parts])
    )
    if not len(gaps):
        raise ValueError("all its rows have one time, so it has no time step")
    # A low quantile skips gaps in tracks, and the mean near it undoes the rounding of the times.
    low = np.quantile(gaps, 0.05, method="lower")
    rough = gaps[(gaps >= 0.6 * low) & (gaps < 1.6 * low)].mean()
    _check_span(max(map(np.ptp, parts)) / rough)
    grids = []
    for part in parts:
        moments, index = np.unique(part, return_inverse=True)
        grids.append(
            (moments - moments[0], np.r_[0, np.cumsum(np.round(np.diff(moments) / rough))], index)
        )
    dt = sum(grid[0][-1] for grid in grids) / max(sum(grid[1][-1] for grid in grids), 1)
    for start, (moments, steps, index) in zip(starts, grids, strict=True):
        # Road users of one step are scored as simultaneous, so they must agree more closely than the steps do.
        late = moments - moments[np.searchsorted(steps, steps)]
        error = np.maximum(np.abs(moments - steps * dt) / 0.3, late / 0.05)
        if error.max() > dt:
            row = start + np.argmax(index == error.argmax())
            raise ValueError(
                f"{tracks.at(row)}: the time {times[row]:.14g} s is off the grid of {rough:.6g} s steps; "
                "resample all tracks to the same evenly spaced times"
            )
    # Times since 1970 carry rounding errors of 1e-7 s.
    dt = round(dt, 4) if abs(round(dt, 4) - dt) * max(grid[1][-1] for grid in grids) < 1e-6 else dt
    return [steps.astype(np.int64)[index] for _, steps, index in grids], dt
