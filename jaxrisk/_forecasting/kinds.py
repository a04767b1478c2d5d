"""The three kinds of road user, and what is assumed of each before any fit.

Accelerations and speeds of pedestrians and cyclists follow SUMO's "Vehicle Type Parameter Defaults": 1.5 and 2 m/s² up
and down at 5 km/h on foot, and 1.2 and 3 m/s² at 20 km/h on a bicycle. The weights, turns and stds are assumed.
"""

from typing import Any

import numpy as np

from jaxrisk._base.internals import is_traced
from jaxrisk._forecasting.network import SHAPES, Network, Outputs
from jaxrisk.recordings._kinds import KNOWN_KINDS, kind_of

KINDS = ("vehicle", "cyclist", "pedestrian")
_ON_THEIR_OWN = {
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


def unfitted(kind: str) -> Network:
    """A network that gives the kind's table whatever it is asked. Its hidden layer is ready to be fitted."""
    table: Any = dict(zip(KINDS, (_VEHICLE, _CYCLIST, _PEDESTRIAN), strict=True))[kind]

    def raw(name: str) -> np.ndarray:
        value = np.broadcast_to(
            table["weight" if name == "logit" else name], len(table["weight"])
        ).astype(float)
        if name == "delay" or name.startswith("kept_"):
            return np.log(value / ((3 if name == "delay" else 1) - value))
        return value if name in ("acceleration", "curvature", "turn") else np.log(value)

    # The golden angle spreads these evenly, with no generator that a later NumPy might change.
    hidden = 0.6 * np.sin(2.39996 * np.arange(np.prod(SHAPES.hidden_weights)) ** 2).reshape(
        SHAPES.hidden_weights
    )
    bias = np.concatenate([raw(name) for name in Outputs._fields])
    return Network(hidden, np.zeros(SHAPES.hidden_bias), np.zeros(SHAPES.output_weights), bias)


def kind_by_label(label: str) -> str | None:
    """None for a label that is not known."""
    known = kind_of(label)
    return _ON_THEIR_OWN.get(known, "vehicle") if known in KNOWN_KINDS else None


def read_kinds(kind: Any) -> Any:
    """[...] Places in `KINDS`, from names or from such places."""
    if is_traced(kind) or np.issubdtype(np.asarray(kind).dtype, np.integer):
        if not is_traced(kind) and not np.isin(kind, range(len(KINDS))).all():
            raise ValueError(
                f"kind must be 0, 1 or 2 as a number, for {', '.join(KINDS)}; not {kind}"
            )
        return kind if is_traced(kind) else np.asarray(kind, np.int32)

    def place(label: Any) -> int:
        if (found := kind_by_label(str(label))) is None:
            raise ValueError(
                f"kind must be {', '.join(KINDS)}, or a recording's type such as 'bus'; not {str(label)!r}"
            )
        return KINDS.index(found)

    return np.vectorize(place, otypes=[np.int32])(kind)
