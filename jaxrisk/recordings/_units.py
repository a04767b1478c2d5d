"""Catching wrong units, by holding a table's columns against each other."""

from collections.abc import Iterator

import numpy as np

from jaxrisk.recordings._tracks import Tracks

_DEGREES = (
    "its x and y look like degrees of latitude and longitude; project them to metres, such as UTM"
)
# In metres.
_OFF_THE_EARTH = 1e9
# Different road users cannot all fit into half a metre, but a whole town fits into half a degree.
_TOWN_EXTENT = 0.5
_LONE_TRACK_EXTENT = 0.005
# In m/s. Read as seconds, milliseconds make the fastest car creep.
_CREEPING = 0.1
_FLYING = 150.0
# In seconds. That is a rate of 200 Hz in milliseconds.
_LONGEST_STEP = 5.0
# In m/s. Only rows that are faster are held against their positions.
_FAST = 2
# In radians, or as a sine: about 20 degrees.
_ASKEW = 0.35


def check_values(tracks: Tracks) -> None:
    values = tracks.values
    for name in ("length", "width", "mass"):
        if name in values and (values[name] < 0).any():
            row = np.argmax(values[name] < 0)
            raise ValueError(f"{tracks.at(row)}: the {name} is negative")
    for name in ("x", "y"):
        is_far = np.abs(values[name]) > _OFF_THE_EARTH
        if is_far.any():
            row = is_far.argmax()
            raise ValueError(
                f"{tracks.at(row)}: {name} is {values[name][row]:g} m, which is off the Earth"
            )
    extent = max(np.ptp(values["x"]), np.ptp(values["y"]))
    least_extent = _TOWN_EXTENT if np.ptp(tracks.ids.codes) else _LONE_TRACK_EXTENT
    if _could_be_degrees(tracks) and 0 < extent < least_extent:
        raise ValueError(_DEGREES)


def _could_be_degrees(tracks: Tracks) -> bool:
    largest = [np.abs(tracks.values["x"]).max(), np.abs(tracks.values["y"]).max()]
    return min(largest) <= 90 and max(largest) <= 360


def _likely_unit(dt: float) -> str:
    if dt >= 1e6:
        return "nanoseconds"
    return "microseconds" if dt >= 1e3 else "milliseconds"


def check_time(tracks: Tracks, firsts: np.ndarray, steps: np.ndarray, dt: float) -> None:
    """In a wrong unit of time, everyone creeps or flies."""
    position = tracks.values["x"] + 1j * tracks.values["y"]
    lasts = np.r_[firsts[1:], len(steps)] - 1
    distances = abs(position[lasts] - position[firsts])
    durations = dt * (steps[lasts] - steps[firsts])
    mean_speeds = distances[durations > 0] / durations[durations > 0]
    same_id = np.diff(tracks.ids.codes) == 0
    top_speed = (abs(np.diff(position)) / dt)[same_id].max(initial=0)

    if top_speed < _CREEPING and (dt >= _LONGEST_STEP or distances.max() > 2):
        if _could_be_degrees(tracks) and 0 < abs(position - position[0]).max() < _TOWN_EXTENT:
            raise ValueError(_DEGREES)
        raise ValueError(
            f"its times are {dt:.6g} s apart and nobody goes faster than {top_speed:.2g} m/s, so "
            f"they look like {_likely_unit(dt)} or finer, not seconds; name the column as time_ms, "
            "time_us or time_ns"
        )
    if len(mean_speeds) and np.median(mean_speeds) > _FLYING:
        raise ValueError(
            f"its road users go at {np.median(mean_speeds):.3g} m/s; "
            "check the units of its times and positions"
        )


def check_motion(tracks: Tracks, travel: np.ndarray) -> None:
    """Holds speeds, velocities and headings against `travel`, the velocity of the positions.

    A published format fixes its units, so it gets a notice and not an error.
    """
    values = tracks.values
    doubts: list[str] = []
    if "vx" in values and "vy" in values:
        velocity = values["vx"] + 1j * values["vy"]
        doubts += _doubt_of_speeds(tracks, np.abs(velocity), travel)
        doubts += _doubt_of_directions(velocity, travel)
    elif "speed" in values:
        doubts += _doubt_of_speeds(tracks, np.abs(values["speed"]), travel)
    if "heading" in values:
        doubts += _doubt_of_headings(values["heading"], travel)

    if doubts and tracks.is_mapped:
        raise ValueError(f"its {doubts[0]}")
    tracks.notices += [f"Its {doubt}." for doubt in doubts]


def _doubt_of_speeds(tracks: Tracks, stated: np.ndarray, travel: np.ndarray) -> Iterator[str]:
    shown = np.abs(travel)
    is_fast = (np.fmax(stated, shown) > _FAST) & (stated > 0) & ~np.isnan(shown)
    if not is_fast.any():
        return
    ratio = np.median(shown[is_fast] / stated[is_fast])
    if 0 < ratio < 1e-3 and _could_be_degrees(tracks):
        raise ValueError(_DEGREES)
    if not 0.75 < ratio < 1.33:
        yield f"positions move {ratio:.3g} times as fast as its speeds say; check for m, s and m/s"


def _doubt_of_directions(velocity: np.ndarray, travel: np.ndarray) -> Iterator[str]:
    is_fast = (np.abs(travel) > _FAST) & (np.abs(velocity) > 0)
    if not is_fast.any():
        return
    angle = np.median(np.abs(np.angle(velocity[is_fast] / travel[is_fast])))
    if angle > _ASKEW:
        yield (
            f"velocities point {np.degrees(angle):.0f} degrees off the motion; "
            "they must be along x and y"
        )


def _doubt_of_headings(heading: np.ndarray, travel: np.ndarray) -> Iterator[str]:
    is_fast = (np.abs(travel) > _FAST) & ~np.isnan(heading)
    if not is_fast.any():
        return
    # Reversing is no fault, so only the part across the heading counts.
    across = np.abs(np.sin(heading[is_fast] - np.angle(travel[is_fast])))
    share_askew = np.mean(across > _ASKEW)
    if share_askew > 0.3:
        yield (
            "headings do not follow the motion; "
            "they must turn anticlockwise from x, in radians (or heading_deg)"
        )


def check_radians(tracks: Tracks, firsts: np.ndarray) -> None:
    """An unwrapped heading may grow past a full turn, but does not start there."""
    if "heading" not in tracks.values:
        return
    too_large = firsts[np.abs(tracks.values["heading"][firsts]) > 4 * np.pi]
    if len(too_large):
        raise ValueError(
            f"{tracks.at(too_large[0])}: the heading is too large for radians; "
            "in columns, name it as heading_deg"
        )
