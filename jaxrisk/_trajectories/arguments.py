"""Reading the arguments that all scores of whole trajectories share."""

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric
from jaxrisk._base.rounding import read_weights
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState

_FOR_SCENES = (
    "For all pairs in a batch of scenes, use pairwise_separation; for scenes that each have an "
    "ego, use jax.vmap"
)


def read_tracks(ego: EgoState, objects: ObjectState | Mixture, weights: Numeric | None) -> Mixture:
    """The objects as a mixture [objects, steps], whichever way they were given."""
    if isinstance(ego, ObjectState):
        raise ValueError(f"ego must be of type EgoState, not ObjectState. {_FOR_SCENES}")
    checks.instance("ego", ego, EgoState)
    checks.instance("objects", objects, ObjectState, Mixture)
    _check_shapes(ego, objects)
    if isinstance(objects, Mixture):
        if weights is not None:
            raise ValueError("weights must be left out for a Mixture, which has its own")
        return objects
    has_modes = len(objects.shape) == 3
    modes = objects if has_modes else objects[:, None]
    return Mixture(modes, _mode_weights(weights, modes.shape[:2]), axis=1)


def _check_shapes(ego: EgoState, objects: ObjectState | Mixture) -> None:
    allowed_axes = (2,) if isinstance(objects, Mixture) else (2, 3)
    if len(objects.shape) not in allowed_axes:
        raise ValueError(
            "objects must have shape [objects, steps] or, if not a Mixture, "
            f"[objects, modes, steps]; not {list(objects.shape)}. {_FOR_SCENES}"
        )
    if ego.shape[-1:] != objects.shape[-1:]:
        raise ValueError(
            f"ego must have shape [..., {objects.shape[-1]}], a state for each step, "
            f"not {list(ego.shape)}"
        )


def _mode_weights(weights: Numeric | None, shape: tuple[int, ...]) -> Numeric:
    """Checked weights of this shape, [objects, modes]. A single mode needs none."""
    if weights is None:
        mode_count = shape[1]
        if mode_count != 1:
            raise ValueError(
                f"weights must be given for {mode_count} modes, with shape {list(shape)}. "
                f"{_FOR_SCENES}"
            )
        weights = np.ones(shape)
    checked = read_weights("weights", weights)
    if checked.shape != shape:
        raise ValueError(
            f"weights must have shape {list(shape)}, by object and mode, not {list(checked.shape)}"
        )
    return checked
