"""The expected severity of a contact, apart from its probability."""

import numpy as np

import jaxrisk


def expected_severity(model, ego_speed, speed, speed_std, heading=0.0):
    ego = jaxrisk.EgoState([0, 0, 0], ego_speed)
    obj = jaxrisk.ObjectState(
        np.stack(np.broadcast_arrays(0, 0, heading, speed), -1), np.eye(2), 0, speed_std
    )
    return model.risk(ego, obj) / model.probability(ego, obj)
