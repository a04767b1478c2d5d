"""Which rows belong to which road user."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from jaxrisk.recordings._tracks import Labels, Tracks

# A track that leaps further than this slack and speed allow, or is away this long, goes on as someone else.
_SLACK, _TOP_SPEED, _LONGEST_ABSENCE = 10.0, 100.0, 10.0


def _in_order(labels: Labels) -> Labels:
    """Sorted as people count, so that the order of the rows makes no difference."""

    def key(code: int) -> tuple[list[str], str]:
        parts = re.split(r"([0-9]+)", labels.names[code])
        return [
            part.zfill(24) if index % 2 else part for index, part in enumerate(parts)
        ], labels.names[code]

    order = sorted(range(len(labels.names)), key=key)
    return Labels(np.argsort(order)[labels.codes], [labels.names[code] for code in order])


def sort_rows(tracks: Tracks) -> None:
    """Afterwards one id's code stands for one id in one scene."""
    ids = _in_order(tracks.ids)
    if tracks.scenes is not None and np.ptp(tracks.scenes.codes):
        tracks.scenes = scenes = _in_order(tracks.scenes)
        pairs, codes = np.unique(scenes.codes * len(ids.names) + ids.codes, return_inverse=True)
        both = zip(*np.divmod(pairs, len(ids.names)), strict=True)
        ids = Labels(codes, [f"{scenes.names[scene]}/{ids.names[each]}" for scene, each in both])
    tracks.ids = ids
    tracks.keep(
        np.lexsort((tracks.values["time" if tracks.frame_time is None else "frame"], ids.codes))
    )


def drop_repeats(tracks: Tracks, steps: np.ndarray) -> np.ndarray:
    again = np.flatnonzero((np.diff(tracks.ids.codes) == 0) & (np.diff(steps) == 0)) + 1
    if not len(again):
        return steps
    for column in tracks.values.values():
        now, before = column[again], column[again - 1]
        if (differs := (now != before) & ~(np.isnan(now) & np.isnan(before))).any():
            row = again[differs][0]
            raise ValueError(
                f"{tracks.at(row - 1)} and {tracks.at(row)} give {tracks.ids.names[tracks.ids.codes[row]]} two "
                "different states at one time; if it holds several scenes, name their column as 'scene' in columns"
            )
    tracks.notices.append(f"{len(again)} rows that repeat another were dropped.")
    kept = np.delete(np.arange(len(steps)), again)
    tracks.keep(kept)
    return steps[kept]


def first_rows(tracks: Tracks, kinds: Labels, steps: np.ndarray, dt: float) -> np.ndarray:
    """The row at which each road user starts."""
    values, is_new = tracks.values, np.diff(tracks.ids.codes) != 0
    if tracks.ids_recur:
        gap, distance = np.diff(steps), np.hypot(np.diff(values["x"]), np.diff(values["y"]))
        leaps = ~is_new & (distance > _SLACK + _TOP_SPEED * gap * dt)
        if leaps.sum() > max(2, 0.2 * (~is_new).sum()):
            raise ValueError(
                f"{tracks.at(leaps.argmax() + 1)}: tracks leap by {distance[leaps][0]:.4g} m in a step, here and "
                "throughout; check the ids, and that the units are metres and seconds"
            )
        changed = (np.diff(kinds.codes) != 0) | (
            (gap * dt > _LONGEST_ABSENCE) & (distance > _SLACK)
        )
        for name in values.keys() & {"length", "width"}:
            smaller = np.minimum(values[name][1:], values[name][:-1])
            changed |= (smaller > 0) & (np.abs(np.diff(values[name])) > 0.2 * smaller)
        is_new |= leaps | (changed & (gap > 1))
    return np.r_[0, np.flatnonzero(is_new) + 1]


def ids_of(tracks: Tracks, firsts: np.ndarray) -> Sequence[int | str]:
    names, taken, uses = [], set(tracks.ids.names), collections.Counter[str]()
    for code in tracks.ids.codes[firsts]:
        name = label = tracks.ids.names[code]
        uses[name] += 1
        if uses[name] > 1:
            while (label := f"{name}#{uses[name]}") in taken:
                uses[name] += 1
        taken.add(label)
        names.append(label)
    if reused := [name for name, count in uses.items() if count > 1]:
        tracks.notices.append(
            f"{len(reused)} of its ids come back far away, or as another type or size. "
            f"Each return is a new road user, such as {reused[0]}#2."
        )
    # "007" stays text, since it may differ from "7". Spreadsheets keep only 15 digits.
    return (
        [int(name) for name in names]
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", n) for n in names)
        else names
    )
