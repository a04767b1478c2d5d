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
        margin: The least margin of a first contact, in standard deviations. It is negative if that
            is likely.
        probability: The peak probability of a contact within the horizon.
        risk: The peak risk of that contact, in the severity's unit.
        time_to_collision: The least TTC in seconds, if both kept their speed. It is infinite if
            beyond the horizon.
        post_encroachment_time: The PET: the least seconds between their covering the same ground,
            as recorded. It is infinite if beyond 5 s.
        deceleration_to_avoid: The peak DRAC in m/s²: their relative speed over twice the TTC.
        gap: The least distance between their rectangles in metres, as recorded.
        conflict: "rear-end", "lane change", "crossing" or "head-on".
        first_kind: The first one's kind, such as "car".
        second_kind: The other's.
        first_speed: The first one's speed at `time`, in m/s.
        second_speed: The other's.
        x: The x of the point midway between the two where they would meet, in metres.
        y: Its y.
        set_aside: Why it is no conflict: "doubled", "towed", "rider" or "pedestrians". It is empty
            for a conflict.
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


class FrameScores(NamedTuple):
    """A row for each pair at each step."""

    first: np.ndarray  # the road users' indices in the recording, the lower one first
    second: np.ndarray
    step: np.ndarray
    margin: np.ndarray
    probability: np.ndarray
    risk: np.ndarray

    def taken(self, index: np.ndarray) -> "FrameScores":
        return FrameScores(*(field[index] for field in self))


class _Stretch(NamedTuple):
    """An unbroken run of one pair's frames."""

    first: int
    second: int
    start_step: int
    end_step: int
    worst_step: int
    least_margin: float
    peak_probability: float
    peak_risk: float


def _stretches(scores: FrameScores, stride: int) -> list[_Stretch]:
    """Pair after pair, in the order of time. Frames that are `stride` steps apart are joined."""
    scores = scores.taken(np.lexsort((scores.step, scores.second, scores.first)))
    is_same_pair = (np.diff(scores.first) == 0) & (np.diff(scores.second) == 0)
    goes_on = is_same_pair & (np.diff(scores.step) == stride)
    is_start = np.r_[True, ~goes_on]
    starts = np.flatnonzero(is_start)
    ends = np.r_[starts[1:], len(scores.step)] - 1
    # Sorted by stretch and then by margin, each stretch begins with its worst row.
    worst = np.lexsort((scores.margin, np.cumsum(is_start)))[starts]
    peak_probability = np.maximum.reduceat(scores.probability, starts)
    peak_risk = np.maximum.reduceat(scores.risk, starts)
    return [
        _Stretch(
            first=int(scores.first[start]),
            second=int(scores.second[start]),
            start_step=int(scores.step[start]),
            end_step=int(scores.step[ends[index]]),
            worst_step=int(scores.step[worst[index]]),
            least_margin=float(scores.margin[worst[index]]),
            peak_probability=float(peak_probability[index]),
            peak_risk=float(peak_risk[index]),
        )
        for index, start in enumerate(starts)
    ]


def _near_miss(
    recording: Recording, stretch: _Stretch, pair: Together, measure: Measurer, set_aside: str
) -> NearMiss:
    def time_of(step: int) -> float:
        return round(recording.start_time + recording.dt * step, 6)

    first, second = pair.users
    step = stretch.worst_step
    measures = measure(pair, stretch.start_step, stretch.end_step, step)
    return NearMiss(
        first_id=first.id,
        second_id=second.id,
        start_time=time_of(stretch.start_step),
        end_time=time_of(stretch.end_step),
        time=time_of(step),
        step=step,
        margin=stretch.least_margin,
        probability=stretch.peak_probability,
        risk=stretch.peak_risk,
        **measures._asdict(),
        first_kind=first.kind,
        second_kind=second.kind,
        first_speed=float(first._at(step)[SPEED]),
        second_speed=float(second._at(step)[SPEED]),
        set_aside=set_aside,
    )


def encounters_of(
    recording: Recording, scores: FrameScores, stride: int, measure: Measurer, progress: bool
) -> list[NearMiss]:
    """From the least margin on."""
    two_horizons = round(2 * measure.horizon / recording.dt)
    encounters = []
    pair = None
    reason = ""
    for stretch in counted(_stretches(scores, stride), progress, "encounter"):
        first = recording.road_users[stretch.first]
        second = recording.road_users[stretch.second]
        if pass_apart(first, second, stretch.worst_step, stretch.worst_step + two_horizons):
            continue
        # One pair's stretches follow each other, so it is looked at only once.
        if pair is None or pair.users != (first, second):
            pair = Together.of(first, second)
            reason = reason_to_set_aside(pair, recording.dt)
        encounters.append(_near_miss(recording, stretch, pair, measure, reason))
    return sorted(encounters, key=lambda encounter: (encounter.margin, encounter.time))
