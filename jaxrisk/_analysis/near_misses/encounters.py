"""From the scores of pairs at single frames to encounters."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrisk._analysis.near_misses.companions import reason_to_set_aside
from jaxrisk._analysis.near_misses.measures import Measurer
from jaxrisk._analysis.near_misses.pair import Together
from jaxrisk._base.progress import counted
from jaxrisk._states.base import SPEED
from jaxrisk.recordings import Recording
from jaxrisk.recordings._levels import pass_apart


@dataclasses.dataclass(frozen=True)
class NearMiss:
    """One pair of road users, over one stretch of frames at each of which they might have met.

    Attributes:
        first_id: The id of the one that comes first in the recording's `road_users`.
        second_id: The id of the other.
        start_time: The first frame's time in seconds, on the file's own clock.
        end_time: The last frame's time.
        time: The time of the frame with the least margin.
        step: That frame's step, which indexes a road user's arrays.
        margin: The least margin of a first contact, in standard deviations. It is negative if that is likely.
        probability: The peak probability of a contact within the horizon.
        risk: The peak risk of that contact, in the severity's unit.
        time_to_collision: The least TTC in seconds, if both kept their speed. It is infinite if beyond the horizon.
        post_encroachment_time: The PET: the least seconds between their covering the same ground, as recorded. It is
            infinite if beyond 5 s.
        deceleration_to_avoid: The peak DRAC in m/s²: their relative speed over twice the TTC.
        gap: The least distance between their rectangles in metres, as recorded.
        conflict: "rear-end", "lane change", "crossing" or "head-on".
        first_kind: The first one's kind, such as "car".
        second_kind: The other's.
        first_speed: The first one's speed at `time`, in m/s.
        second_speed: The other's.
        x: The x of the point midway between the two where they would meet, in metres.
        y: Its y.
        set_aside: Why it is no conflict: "doubled", "towed", "rider" or "pedestrians". It is empty for a conflict.
    """

    first_id: int | str
    second_id: int | str
    start_time: float
    end_time: float
    time: float
    step: int
    margin: float
    probability: float
    risk: float
    time_to_collision: float = math.nan
    post_encroachment_time: float = math.nan
    deceleration_to_avoid: float = math.nan
    gap: float = math.nan
    conflict: str = ""
    first_kind: str = ""
    second_kind: str = ""
    first_speed: float = math.nan
    second_speed: float = math.nan
    x: float = math.nan
    y: float = math.nan
    set_aside: str = ""


class Found(NamedTuple):
    """A row for each pair at each step."""

    first: np.ndarray
    second: np.ndarray
    step: np.ndarray
    margin: np.ndarray
    probability: np.ndarray
    risk: np.ndarray


def encounters_of(
    recording: Recording, found: Found, stride: int, measure: Measurer, progress: bool
) -> list[NearMiss]:
    """From the least margin on."""
    order = np.lexsort((found.step, found.second, found.first))
    found = Found(*(field[order] for field in found))
    goes_on = (
        (np.diff(found.first) == 0) & (np.diff(found.second) == 0) & (np.diff(found.step) == stride)
    )
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    ends = np.r_[starts[1:], len(found.step)] - 1
    worst = np.lexsort((found.margin, np.cumsum(np.r_[True, ~goes_on])))[starts]
    peaks = (
        np.maximum.reduceat(values, starts).tolist() for values in (found.probability, found.risk)
    )

    encounters, pair, reason = [], None, ""
    for *rows, probability, risk in counted(
        list(zip(starts, ends, worst, *peaks, strict=True)), progress, "encounter"
    ):
        first, second = users = (
            recording.road_users[found.first[rows[0]]],
            recording.road_users[found.second[rows[0]]],
        )
        start, end, step = steps = found.step[rows].tolist()
        if pass_apart(first, second, step, step + round(2 * measure.horizon / recording.dt)):
            continue
        if pair is None or pair.users != users:
            pair = Together.of(first, second)
            reason = reason_to_set_aside(pair, recording.dt)
        start_time, end_time, time = (
            round(recording.start_time + recording.dt * each, 6) for each in steps
        )
        encounters.append(
            NearMiss(
                first.id,
                second.id,
                start_time,
                end_time,
                time,
                step,
                float(found.margin[rows[2]]),
                probability,
                risk,
                **measure(pair, start, end, step)._asdict(),
                first_kind=first.kind,
                second_kind=second.kind,
                first_speed=float(first._at(step)[SPEED]),
                second_speed=float(second._at(step)[SPEED]),
                set_aside=reason,
            )
        )
    return sorted(encounters, key=lambda each: (each.margin, each.time))
