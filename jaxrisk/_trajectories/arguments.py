"""Reading the arguments that all scores of whole trajectories share."""

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric
from jaxrisk._base.rounding import read_weights
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState


def read_tracks(ego: EgoState, objects: ObjectState | Mixture, weights: Numeric | None) -> Mixture:
    """The objects as a mixture [objects, steps], whichever way they were given."""
    checks.instance("ego", ego, EgoState)
    checks.instance("objects", objects, ObjectState, Mixture)
    if len(objects.shape) not in ((2,) if isinstance(objects, Mixture) else (2, 3)):
        raise ValueError(
            "objects must have shape [objects, steps] or, if not a Mixture, [objects, modes, steps]; "
            f"not {list(objects.shape)}"
        )
    if ego.shape[-1:] != objects.shape[-1:]:
        raise ValueError(
            f"ego must have shape [..., {objects.shape[-1]}], a state for each step, not {list(ego.shape)}"
        )
    if isinstance(objects, Mixture):
        if weights is not None:
            raise ValueError("weights must be left out for a Mixture, which has its own")
        return objects
    objects = objects[:, None] if len(objects.shape) == 2 else objects
    shape = objects.shape[:2]
    if weights is None and shape[1] != 1:
        raise ValueError(f"weights must be given for {shape[1]} modes, with shape {list(shape)}")
    weights = read_weights("weights", np.ones(shape) if weights is None else weights)
    if weights.shape != shape:
        raise ValueError(
            f"weights must have shape {list(shape)}, by object and mode, not {list(weights.shape)}"
        )
    return Mixture(objects, weights, axis=1)
