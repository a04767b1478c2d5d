"""What is assumed of a road user from its type."""

from jaxrisk._states.vehicle import Vehicle

# Typical values, in kilograms: no format has any.
_MASSES = {"pedestrian": 75, "bicycle": 90, "motorcycle": 250, "truck": 12_000, "bus": 13_000, "train": 40_000}
_CAR_MASS = 1500


def vehicle_of(length: float, width: float, *, kind: str) -> Vehicle:
    # Only three covers, because each number of circles compiles anew.
    circles = 1 if length <= 1.2 * width else 3 if length <= 7 else 6
    return Vehicle(length, width, _MASSES.get(kind, _CAR_MASS), circles)
