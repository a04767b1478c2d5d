"""The three kinds of road user, and what is assumed of each before any fit.

Accelerations and speeds of pedestrians and cyclists follow SUMO's "Vehicle Type Parameter
Defaults": 1.5 and 2 m/s² up and down at 5 km/h on foot, and 1.2 and 3 m/s² at 20 km/h on a
bicycle. The weights, turns and stds are assumed.
"""

from typing import Any

import numpy as np

from jaxrisk._base.internals import is_traced
from jaxrisk._forecasting.network import LONGEST_DELAY, SHAPES, SIDED, STRAIGHT, Network, Outputs
from jaxrisk.recordings._kinds import KNOWN_KINDS, kind_of

KINDS = ("vehicle", "cyclist", "pedestrian")
# A recording's kinds that are not forecast as vehicles.
_NOT_VEHICLES = {
    "bicycle": "cyclist",
    "tricycle": "cyclist",
    "pedestrian": "pedestrian",
    "animal": "pedestrian",
}

# The columns are keeping on, braking, moving off, anything else, veering and turning.
_VEHICLE = {
    "weight": (0.5, 0.15, 0.15, 0.04, 0.06, 0.02),
    "delay": (0.8, 0.6, 0.6, 0.5, 0.8, 0.8),
    "acceleration": (0, -1.2, 1.0, 0, 0, 0),
    "kept_acceleration": 0.5,
    "top_speed": 60,
    "curvature": (0, 0, 0, 0, 0.15, 0.8),
    "kept_curvature": (0.6, 0.6, 0.6, 0.5, 0.3, 0.3),
    "turn": 0,
    "transition": 1.5,
    "position_std": 0.03,
    "drift_std": (0.03, 0.03, 0.03, 0.08, 0.05, 0.05),
    "acceleration_std": (0.25, 0.6, 0.5, 1.3, 0.5, 0.6),
    "course_std": 0.02,
    "curvature_std": (0.03, 0.05, 0.05, 0.5, 0.1, 0.3),
    "yaw_std": 0.01,
}
_CYCLIST = _VEHICLE | {
    "weight": (0.54, 0.1, 0.1, 0.06, 0.06, 0.04),
    "acceleration": (0, -1.5, 1.2, 0, 0.3, 0.2),
    "top_speed": (14, 14, 5.6, 14, 5.6, 5.6),
    "curvature": (0, 0, 0, 0, 0.3, 1.5),
    "transition": 0.8,
    "position_std": 0.05,
    "drift_std": (0.1, 0.1, 0.1, 0.5, 0.15, 0.15),
    "acceleration_std": (0.2, 0.75, 0.5, 1.0, 0.4, 0.5),
    "course_std": 0.08,
    "curvature_std": (0.1, 0.2, 0.2, 0.8, 0.25, 0.6),
    "yaw_std": 0.05,
}
_PEDESTRIAN = {
    "weight": (0.62, 0.08, 0.1, 0.06, 0.045, 0.025),
    "delay": (0.3, 1.0, 0.7, 0.3, 0.7, 0.7),
    "acceleration": (0, -2, 1.5, 0, 1.5, 1.5),
    "kept_acceleration": 0.02,
    "top_speed": (3, 3, 1.4, 4, 1.4, 1.4),
    "curvature": 0,
    "kept_curvature": 0.1,
    "turn": (0, 0, 0, 0, 0.7, 1.7),
    "transition": 0.4,
    "position_std": 0.05,
    "drift_std": (0.11, 0.15, 0.25, 0.9, 0.25, 0.35),
    "acceleration_std": (0.02, 0.8, 0.6, 0.5, 0.6, 0.6),
    "course_std": (0.1, 0.2, 0.25, 0.3, 0.25, 0.45),
    "curvature_std": 0.3,
    "yaw_std": (0.1, 0.3, 0.2, 0.6, 0.2, 0.3),
}
_TABLES: dict[str, dict[str, Any]] = {
    "vehicle": _VEHICLE,
    "cyclist": _CYCLIST,
    "pedestrian": _PEDESTRIAN,
}

# In radians. It spreads the hidden weights evenly, with no generator that a later NumPy might
# change.
_GOLDEN_ANGLE = 2.39996
_LARGEST_HIDDEN_WEIGHT = 0.6


def unfitted(kind: str) -> Network:
    """A network that gives the kind's table whatever it is asked.

    Its hidden layer is ready to be fitted.
    """
    index = np.arange(np.prod(SHAPES.hidden_weights)).reshape(SHAPES.hidden_weights)
    biases = [_raw_output(_TABLES[kind], name) for name in Outputs._fields]
    return Network(
        hidden_weights=_LARGEST_HIDDEN_WEIGHT * np.sin(_GOLDEN_ANGLE * index**2),
        hidden_bias=np.zeros(SHAPES.hidden_bias),
        output_weights=np.zeros(SHAPES.output_weights),
        output_bias=np.concatenate(biases),
    )


def _raw_output(table: dict[str, Any], name: str) -> np.ndarray:
    """[manoeuvres] The table's values for that output, before `network` gives them a range."""
    row = table["weight" if name == "logit" else name]
    value = np.broadcast_to(row, STRAIGHT + SIDED).astype(float)
    if name in ("acceleration", "curvature", "turn"):
        return value
    if name == "delay":
        return np.log(value / (LONGEST_DELAY - value))
    if name in ("kept_acceleration", "kept_curvature"):
        return np.log(value / (1 - value))
    return np.log(value)


def kind_by_label(label: str) -> str | None:
    """One of `KINDS`, or None for a label that is not known."""
    recorded_kind = kind_of(label)
    if recorded_kind not in KNOWN_KINDS:
        return None
    return _NOT_VEHICLES.get(recorded_kind, "vehicle")


def read_kinds(kind: Any) -> Any:
    """[...] Places in `KINDS`, from names or from such places."""
    if is_traced(kind):
        return kind
    if not np.issubdtype(np.asarray(kind).dtype, np.integer):
        return np.vectorize(_place_of_label, otypes=[np.int32])(kind)
    if not np.isin(kind, range(len(KINDS))).all():
        raise ValueError(f"kind must be 0, 1 or 2 as a number, for {', '.join(KINDS)}; not {kind}")
    return np.asarray(kind, np.int32)


def _place_of_label(label: Any) -> int:
    kind = kind_by_label(str(label))
    if kind is None:
        raise ValueError(
            f"kind must be {', '.join(KINDS)}, or a recording's type such as 'bus'; "
            f"not {str(label)!r}"
        )
    return KINDS.index(kind)
