"""From a file's rows to road users."""

import collections
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk._states.vehicle import Vehicle
from jaxrisk.recordings import _units
from jaxrisk.recordings._body import along_traffic
from jaxrisk.recordings._clock import clock_of
from jaxrisk.recordings._identities import drop_repeats, first_rows, ids_of, sort_rows
from jaxrisk.recordings._kinds import KNOWN_KINDS, kind_of, mass_of, size_of, vehicle_of
from jaxrisk.recordings._motion import HELD_STD, UNKNOWN_STD, Motion, motion_of
from jaxrisk.recordings._recording import Recording, RoadUser, Rows
from jaxrisk.recordings._tracks import Labels, Tracks


class _Draft(NamedTuple):
    """A road user, before the others' motion is known."""

    id: int | str
    kind: str
    vehicle: Vehicle
    rows: slice
    walks: bool
    front: float  # its length if the positions are those of its front, or else 0
    motion: Motion
    assumed: dict[str, bool]


def assemble(name: str, tracks: Tracks) -> Recording:
    if not len(tracks.lines):
        return Recording(name, 1.0, (), notices=tuple(tracks.notices))
    if "z" in tracks.values and not np.nan_to_num(tracks.values["z"]).any():
        del tracks.values["z"]
    _units.check_values(tracks)
    sort_rows(tracks)
    steps, dt, start_time = clock_of(tracks)
    steps = drop_repeats(tracks, steps)
    kinds = (tracks.kinds or Labels(np.zeros(len(steps), int), [""])).renamed(kind_of)
    firsts = first_rows(tracks, kinds, steps, dt)
    _units.check_time(tracks, firsts, steps, dt)
    _units.check_radians(tracks, firsts)

    drafts, make_vehicle = [], functools.cache(vehicle_of)
    for identity, (start, stop) in zip(
        ids_of(tracks, firsts), itertools.pairwise([*firsts, len(steps)]), strict=True
    ):
        values = {field: column[start:stop] for field, column in tracks.values.items()}
        kind = kinds.names[np.bincount(kinds.codes[start:stop]).argmax()]
        length, width, mass = (_typical(values.get(field)) for field in ("length", "width", "mass"))
        assumed = {"sizes": not (length and width), "masses": not mass}
        length, width = length or size_of(kind)[0], width or size_of(kind)[1]
        vehicle = make_vehicle(length, width, kind=kind, mass=mass or mass_of(kind, length))
        walks, front = kind in ("pedestrian", "animal") or length < 1, length * tracks.at_front
        motion = motion_of(values, steps[start:stop], dt, walks=walks, front=front)
        drafts.append(
            _Draft(identity, kind, vehicle, slice(start, stop), walks, front, motion, assumed)
        )
    _units.check_motion(tracks, np.concatenate([each.motion.travel for each in drafts]))
    _align_with_traffic(tracks, drafts)
    notices, step_count = (*tracks.notices, *_notices(drafts)), int(steps.max()) + 1
    # Each draft is let go once it is used, which bounds the memory.
    users = [_road_user(tracks, drafts.pop(), steps, step_count) for _ in range(len(drafts))]
    return Recording(name, dt, tuple(users[::-1]), start_time=start_time, notices=notices)


def _align_with_traffic(tracks: Tracks, drafts: list[_Draft]) -> None:
    """A vehicle that never moves lies along those that drive by, at any time of its scene."""
    scenes = collections.defaultdict(list)
    for each in drafts:
        if not each.walks:
            scenes[tracks.scenes.codes[each.rows.start] if tracks.scenes else 0].append(each)
    for members in scenes.values():
        if not (standing := [each for each in members if each.motion.has_no_axis]):
            continue
        places = [
            tracks.values["x"][each.rows] + 1j * tracks.values["y"][each.rows] for each in members
        ]
        velocity = np.concatenate(
            [each.motion.speed * np.exp(1j * each.motion.heading) for each in members]
        )
        moves = (abs(velocity) > 1) & (
            np.concatenate([each.motion.heading_std for each in members]) < 3 * HELD_STD
        )
        own = [
            place.mean()
            for place, each in zip(places, members, strict=True)
            if each.motion.has_no_axis
        ]
        found = along_traffic(own, np.concatenate(places)[moves], velocity[moves])
        for each, (heading, spread) in zip(standing, found, strict=True):
            if not np.isnan(heading):
                each.assumed["axes"], motion = True, each.motion
                motion.heading[:], motion.heading_std[:] = (
                    heading,
                    min(np.hypot(HELD_STD, spread), UNKNOWN_STD),
                )
                # It was measured along another axis, and is only noise.
                motion.speed[:] = 0


def _road_user(tracks: Tracks, draft: _Draft, steps: np.ndarray, step_count: int) -> RoadUser:
    motion, values = (
        draft.motion,
        {field: column[draft.rows] for field, column in tracks.values.items()},
    )
    cos, sin, back = np.cos(motion.heading), np.sin(motion.heading), draft.front / 2
    mean = np.column_stack(
        [values["x"] - back * cos, values["y"] - back * sin, motion.heading, motion.speed]
    )
    cov = np.broadcast_to(0.0, (len(mean), 2, 2))
    if back and motion.heading_std.any():
        # An error of the heading swings the centre round the front.
        swing = back * np.minimum(motion.heading_std, 1)[:, None] * np.column_stack([-sin, cos])
        cov = swing[:, :, None] * swing[:, None]
    rows = Rows(steps[draft.rows], mean, cov, motion.heading_std, motion.speed_std)
    is_fragment = "category" in values and bool(values["category"][0] == 0)
    return RoadUser._of_rows(
        draft.id, draft.kind, False, draft.vehicle, rows, step_count, is_fragment, values.get("z")
    )


def _notices(drafts: list[_Draft]) -> Iterator[str]:
    counts = collections.Counter[str]()
    for each in drafts:
        motion = each.motion
        counts.update(key for key, is_assumed in each.assumed.items() if is_assumed)
        counts.update(
            headings=int(motion.heading_std.any() and not motion.has_no_axis),
            speeds=int(motion.speed_std.any()),
        )
        counts.update(directions=int(motion.has_no_axis and "axes" not in each.assumed))
    if strange := sorted({each.kind for each in drafts} - KNOWN_KINDS):
        yield (
            f"Its types {', '.join(map(repr, strange[:12]))}{', ...' * (len(strange) > 12)} are not known. Where they "
            "have no size they are taken to be as large as a car; rename them, or give their length and width."
        )
    if wrong := [str(each.id) for each in drafts if each.motion.is_contradicted]:
        yield (
            f"The stated speeds of {', '.join(wrong[:5])}{f' and {len(wrong) - 5} more' * (len(wrong) > 5)} disagree "
            "with their positions. Where they do, the positions are believed."
        )
    sized = sorted({each.kind for each in drafts if each.assumed["sizes"]})[:12]
    assumed = {
        "sizes": "come from their type: "
        + ", ".join("{} {:g} by {:g} m".format(kind, *size_of(kind)) for kind in sized),
        "masses": "come from their type and length",
        "headings": "come from their motion, and are held at a stand",
        "axes": "are those of the traffic near them, since they never move",
        "directions": "are unknown, since they never move and no traffic passes them",
        "speeds": "come from their positions, and count as 0 with a large std in a row that stands alone",
    }
    for what, how in assumed.items():
        if counts[what]:
            yield f"The {what} of {counts[what]} of {len(drafts)} road users {how}."


def _typical(column: np.ndarray | None) -> float:
    """The median of the values that are given, or 0."""
    if column is None or not len(given := column[column > 0]):
        return 0.0
    return float(np.median(given))
