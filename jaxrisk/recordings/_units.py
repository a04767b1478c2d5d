"""Catching wrong units, by holding a table's columns against each other."""

import numpy as np

from jaxrisk.recordings._tracks import Tracks

_DEGREES = (
    "its x and y look like degrees of latitude and longitude; project them to metres, such as UTM"
)
# In m/s. Read as seconds, milliseconds make the fastest car creep.
_CREEPING, _FLYING = 0.1, 150.0
# In seconds. That is a rate of 200 Hz in milliseconds.
_LONGEST_STEP = 5.0


def check_values(tracks: Tracks) -> None:
    values = tracks.values
    for name in ("length", "width", "mass"):
        if name in values and (negative := values[name] < 0).any():
            raise ValueError(f"{tracks.at(negative.argmax())}: the {name} is negative")
    for name in ("x", "y"):
        if (far := np.abs(values[name]) > 1e9).any():
            raise ValueError(
                f"{tracks.at(far.argmax())}: {name} is {values[name][far][0]:g} m, which is off the Earth"
            )
    # Different road users cannot all fit into half a metre, but a whole town fits into half a degree.
    extent = max(np.ptp(values["x"]), np.ptp(values["y"]))
    if _on_globe(tracks) and 0 < extent < (0.5 if np.ptp(tracks.ids.codes) else 0.005):
        raise ValueError(_DEGREES)


def _on_globe(tracks: Tracks) -> bool:
    smaller, larger = sorted(np.abs(tracks.values[name]).max() for name in ("x", "y"))
    return smaller <= 90 and larger <= 360


def check_time(tracks: Tracks, firsts: np.ndarray, steps: np.ndarray, dt: float) -> None:
    """In a wrong unit of time, everyone creeps or flies."""
    position, lasts = (
        tracks.values["x"] + 1j * tracks.values["y"],
        np.r_[firsts[1:], len(steps)] - 1,
    )
    gone, seconds = abs(position[lasts] - position[firsts]), dt * (steps[lasts] - steps[firsts])
    paces = gone[seconds > 0] / seconds[seconds > 0]
    top = (abs(np.diff(position)) / dt)[np.diff(tracks.ids.codes) == 0].max(initial=0)
    if top < _CREEPING and (dt >= _LONGEST_STEP or gone.max() > 2):
        if _on_globe(tracks) and 0 < abs(position - position[0]).max() < 0.5:
            raise ValueError(_DEGREES)
        unit = "nanoseconds" if dt >= 1e6 else "microseconds" if dt >= 1e3 else "milliseconds"
        raise ValueError(
            f"its times are {dt:.6g} s apart and nobody goes faster than {top:.2g} m/s, so they look like {unit} or "
            "finer, not seconds; name the column as time_ms, time_us or time_ns"
        )
    if len(paces) and np.median(paces) > _FLYING:
        raise ValueError(
            f"its road users go at {np.median(paces):.3g} m/s; check the units of its times and positions"
        )


def check_motion(tracks: Tracks, travel: np.ndarray) -> None:
    """`travel` is the velocity that the positions show. A published format fixes its units, so it gets a notice."""
    values, doubts, pace = tracks.values, [], np.abs(travel)
    velocity = values["vx"] + 1j * values["vy"] if "vx" in values and "vy" in values else None
    stated = values.get("speed") if velocity is None else velocity
    if (
        stated is not None
        and (fast := (np.fmax(np.abs(stated), pace) > 2) & (np.abs(stated) > 0) & (pace >= 0)).any()
    ):
        ratio = np.median(pace[fast] / np.abs(stated[fast]))
        if 0 < ratio < 1e-3 and _on_globe(tracks):
            raise ValueError(_DEGREES)
        if not 0.75 < ratio < 1.33:
            doubts.append(
                f"positions move {ratio:.3g} times as fast as its speeds say; check for m, s and m/s"
            )
    if velocity is not None and (fast := (pace > 2) & (np.abs(velocity) > 0)).any():
        off = np.median(np.abs(np.angle(velocity[fast] / travel[fast])))
        if off > 0.35:
            doubts.append(
                f"velocities point {np.degrees(off):.0f} degrees off the motion; they must be along x and y"
            )
    if "heading" in values and (fast := (pace > 2) & ~np.isnan(values["heading"])).any():
        # Reversing is no fault, so only the part across the heading counts.
        across = np.abs(np.sin(values["heading"][fast] - np.angle(travel[fast])))
        if np.mean(across > 0.35) > 0.3:
            doubts.append(
                "headings do not follow the motion; they must turn anticlockwise from x, in radians (or heading_deg)"
            )
    if doubts and tracks.is_mapped:
        raise ValueError(f"its {doubts[0]}")
    tracks.notices += [f"Its {doubt}." for doubt in doubts]


def check_radians(tracks: Tracks, firsts: np.ndarray) -> None:
    """An unwrapped heading may grow past a full turn, but does not start there."""
    if "heading" in tracks.values:
        large = firsts[np.abs(tracks.values["heading"][firsts]) > 4 * np.pi]
        if len(large):
            raise ValueError(
                f"{tracks.at(large[0])}: the heading is too large for radians; in columns, name it as heading_deg"
            )
