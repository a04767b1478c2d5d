"""Models and states as immutable pytrees."""

import pickle

import numpy as np
import pytest

import jaxrisk


def test_models_and_states_are_immutable_and_picklable(table_model):
    mean = np.array([4.0, 0, 0, 1], np.float32)
    ego, obj = jaxrisk.EgoState([0, 0, 0], 5), jaxrisk.ObjectState.from_std(mean, [1, 1, 1, 1])
    mean[0] = 100
    with pytest.raises(AttributeError, match="cannot assign to field 'mean'"):
        obj.mean = mean
    assert pickle.loads(pickle.dumps(table_model)).risk(ego, obj) == table_model.risk(ego, obj) > 0
    assert all(len(repr(thing)) < 300 for thing in (table_model, ego, obj))
