"""Faults in a track's headings: a detector's flips by half a turn, and degrees in place of radians.

A track is states [..., steps, 4] of x, y, heading and speed, their rising times [..., steps] in
seconds, and a mask of those that were seen. The others may hold NaN. The arrays are NumPy's or
traced, and may be of any length. In float32, give the positions from a point nearby.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk._base.arrays import array_library
from jaxrisk._states.base import HEADING, SPEED
from jaxrisk._states.course import latest_flagged, next_flagged

# A heading jumps if it turns by half a turn, give or take 45°, from one state to the next.
_JUMP_COSINE = -np.sqrt(0.5)
# So many states on each side of a run vote on it. Most travel is forwards, so such a state has more
# votes.
_VOTERS = 10
_FORWARD_VOTES = 2.5
# In m/s. Slower than the first may be noise, and slower than the second is rest.
_MOVING = 0.3
_CREEPING = 0.05
# In m/s², beyond what a vehicle does.
_HARDEST = 8.0
# In seconds: the least in which a vehicle turns round, and a standing pedestrian.
_QUICKEST_TURN = 2.0
_QUICKEST_SPIN = 0.25

# In seconds: the usual and the longest chord whose direction is held against the heading at its
# middle.
_CHORD = 0.6
_LONGEST_CHORD = 2.5
_FEWEST_CHORDS = 3
# In seconds. It keeps two states at one time from dividing by zero.
_SHORTEST_INTERVAL = 1e-3
# In m/s. A small heading and a way along the x axis may agree by chance, unless it is too fast to
# go sideways.
_WALKING = 0.8
_DRIVING = 3.0
# A slow chord is short, so noise more often turns it into agreement.
_SLOW_CREDIT = 0.75
# In radians: a heading is along a chord within the first, and off it beyond the second.
_ALONG = 0.1
_OFF = 0.2
# In radians. Headings that miss the way by less on average, and hold together, are only noisy.
_MISS = 0.3
# An error as degrees is at most this share of the error as radians, and of the angle itself.
_ERROR_SHARE = 0.3


class Flips(NamedTuple):
    """[..., steps] Which states a detector has turned round."""

    heading: Any
    speed: Any  # whether the speed's sign is wrong too

    def undone(self, states: Any) -> Any:
        """The states [..., steps, 4], with the others exactly as they were."""
        xp = array_library(self, states)
        x, y, heading, speed = _columns(states)
        turned = xp.where(heading > 0, heading - np.pi, heading + np.pi)
        heading = xp.where(self.heading, turned, heading)
        speed = xp.where(self.speed, -speed, speed)
        return xp.stack([x, y, heading, speed], -1)


class _Track(NamedTuple):
    """[..., steps] The states that were seen come first, and zeros after them."""

    x: Any
    y: Any
    heading: Any
    speed: Any
    time: Any


class _Runs(NamedTuple):
    """[..., steps] Each state's run, which lasts from one jump of the heading to the next."""

    is_outvoted: Any  # whether most states around it face the other way
    first: Any
    last: Any


def _columns(states: Any) -> tuple[Any, Any, Any, Any]:
    return states[..., 0], states[..., 1], states[..., HEADING], states[..., SPEED]


def _at(values: Any, index: Any) -> Any:
    """Each array [..., steps] of a tree at its own index, or at the nearest end."""
    xp = array_library(values, index)
    index = xp.clip(index, 0, index.shape[-1] - 1)

    def taken(leaf: Any) -> Any:
        return xp.take_along_axis(leaf, xp.broadcast_to(index, leaf.shape), -1)

    return jax.tree.map(taken, values)


def _without_gaps(states: Any, times: Any, seen: Any) -> tuple[_Track, Any]:
    """The track of the states that were seen, and their number [..., 1]."""
    xp = array_library(states, times, seen)
    track = _Track(*_columns(states), time=times)
    track = jax.tree.map(lambda column: xp.where(seen, column, 0), track)
    order = xp.argsort(~seen, axis=-1, stable=True)
    return _at(track, order), seen.sum(-1, keepdims=True)


def _velocity(start: _Track, end: _Track, heading: Any) -> tuple[Any, Any]:
    """What the positions of two states show, along a heading and across it."""
    xp = array_library(start, end)
    seconds = xp.where(end.time == start.time, 1, end.time - start.time)
    x = (end.x - start.x) / seconds
    y = (end.y - start.y) / seconds
    cos = xp.cos(heading)
    sin = xp.sin(heading)
    return cos * x + sin * y, cos * y - sin * x


def _runs(track: _Track, count: Any) -> _Runs:
    xp = array_library(track)
    step = np.arange(track.x.shape[-1])
    is_there = step < count
    # The first state has none before it, so the second stands in.
    neighbour = _at(track, abs(step - 1))
    jumps = is_there & (step > 0) & (xp.cos(track.heading - neighbour.heading) < _JUMP_COSINE)
    ends = xp.roll(jumps, -1, -1) | (step == count - 1)
    first = latest_flagged(jumps, xp)
    last = next_flagged(ends, xp)

    # The runs face one way and the other in turns, as +1 and −1.
    side = 1 - 2 * (xp.cumsum(jumps, -1) % 2)
    along, _ = _velocity(neighbour, track, track.heading)
    votes = is_there * side * xp.where(along > _MOVING, _FORWARD_VOTES, 1)
    running = xp.cumsum(votes, -1)
    around = _at(running, last + _VOTERS) - _at(running - votes, first - _VOTERS)
    return _Runs(is_outvoted=is_there & (side * around < 0), first=first, last=last)


def _has_turned_round(
    sound: _Track, far: _Track, travel: Any, is_nimble: Any, ends_track: Any
) -> Any:
    """Whether a run's heading is true, though it is outvoted.

    Args:
        sound: The state beside the run.
        far: The run's state that is furthest from that one.
        travel: The speed along the run's heading that its positions show.
        is_nimble: Whether the road user could have turned round between two states.
        ends_track: Whether the run is the last.
    """
    # Some trackers give the direction of travel as the heading, so a vehicle's jumps as it starts
    # to reverse.
    seconds = abs(far.time - sound.time)
    had_time = abs(sound.speed) + abs(far.speed) < _HARDEST * seconds
    goes_that_way = (travel > 0) & (far.speed > _MOVING) & (sound.speed > -_MOVING)
    is_shown = goes_that_way & (is_nimble | had_time)

    # At the end of a track, one who can turn so fast is believed until the motion says otherwise.
    is_plausible = (far.speed > _CREEPING) | (seconds > _QUICKEST_SPIN)
    goes_on = (travel * far.speed < -(far.speed**2) / 2) | ((far.speed < 0) != (sound.speed < 0))
    is_refuted = goes_on & (abs(far.speed) > _MOVING)
    is_believed = is_nimble & ends_track & is_plausible & ~is_refuted
    return is_shown | is_believed


def find_flips(states: Any, times: Any, seen: Any, turns_on_the_spot: Any = False) -> Flips:
    """Runs of states that face away from those around them, though nobody has turned round.

    `seen` has the whole shape [..., steps]. `turns_on_the_spot` [...] marks pedestrians.
    """
    xp = array_library(states, times, seen, turns_on_the_spot)
    track, count = _without_gaps(states, times, seen)
    is_outvoted, first, last = _runs(track, count)

    # A run is judged from the state before it to its end, or backwards if it opens the track.
    opens = first == 0
    beside = xp.where(opens, last + 1, first - 1)
    sound = _at(track, beside)
    far = _at(track, xp.where(opens, first, last))
    # A heading tells of the step that led to it, so the step out of an opening run is not its own.
    near = _at(track, xp.where(opens, xp.maximum(last, 1), beside))
    travel, _ = _velocity(near, far, far.heading)
    seconds_unseen = abs(_at(track.time, xp.where(opens, last, first)) - sound.time)
    is_nimble = xp.asarray(turns_on_the_spot)[..., None] | (seconds_unseen > _QUICKEST_TURN)
    has_turned = _has_turned_round(sound, far, travel, is_nimble, ends_track=last == count - 1)
    is_flipped = is_outvoted & ~_at(is_outvoted, beside) & ~has_turned

    # The speed goes on with its sign. From rest it has none to go on with, and the positions
    # decide.
    has_sign = abs(sound.speed) > xp.minimum(abs(far.speed) / 4, _MOVING)
    expected = xp.where(has_sign, sound.speed, -travel)
    has_wrong_sign = is_flipped & (track.speed * expected < 0)

    # Back to the steps as they were given, with their gaps.
    place = xp.cumsum(seen, -1) - 1
    return Flips(seen & _at(is_flipped, place), seen & _at(has_wrong_sign, place))


def _chord_reach(track: _Track, count: Any) -> Any:
    """[..., 1] How many steps a chord spans on each side of its state.

    Longer chords average out more of the positions' noise, but enough of them must fit the track.
    """
    xp = array_library(track)
    step = np.arange(track.x.shape[-1])
    intervals = xp.where(step + 1 < count, _at(track.time, step + 1) - track.time, np.inf)
    shortest = xp.maximum(intervals.min(-1, keepdims=True), _SHORTEST_INTERVAL)
    usual = xp.round(_CHORD / 2 / shortest).astype(int)
    longest_that_fits = (count - _FEWEST_CHORDS) // 2
    return xp.maximum(xp.minimum(usual, longest_that_fits), 1)


def is_in_degrees(states: Any, times: Any, seen: Any) -> Any:
    """[...] Whether the way mostly lies along its headings as degrees, and not as radians."""
    xp = array_library(states, times, seen)
    track, count = _without_gaps(states, times, seen)
    step = np.arange(track.x.shape[-1])
    reach = _chord_reach(track, count)
    start = _at(track, step - reach)
    end = _at(track, xp.minimum(step + reach, count - 1))

    # Only what goes across counts as an error, since reversing and flips are no sign of degrees.
    angle = xp.radians(track.heading)
    along, as_radians = _velocity(start, end, track.heading)
    _, as_degrees = _velocity(start, end, angle)
    speed = xp.hypot(along, as_radians)
    moves = (step < count) & (end.time - start.time < _LONGEST_CHORD) & (speed > _WALKING)
    # Half the mean of exp(2i·error) − 1 is about the mean error, and near 0.5 for errors of all
    # sizes.
    weight = moves / xp.maximum(speed, _WALKING) ** 2
    miss = xp.hypot((weight * as_radians**2).sum(-1), (weight * as_radians * along).sum(-1))
    is_no_noise = miss > _MISS * moves.sum(-1)

    # In a bend, only a chord that is centred on a state has its direction.
    judges = moves & (step >= reach) & (step + reach < count)
    is_telling = (speed > _DRIVING) | (abs(track.heading) > 2 * np.pi)
    allowed = xp.minimum(_ALONG, _ERROR_SHARE * abs(angle)) * speed
    is_along = abs(as_degrees) < xp.minimum(allowed, _ERROR_SHARE * abs(as_radians))
    is_off = abs(as_radians) > _OFF * speed
    credit = xp.where(speed > _DRIVING, 1, _SLOW_CREDIT)
    witnesses = (credit * (judges & is_telling & is_along & is_off)).sum(-1)
    return is_no_noise & (witnesses >= _FEWEST_CHORDS) & (2 * witnesses > judges.sum(-1))
