"""A vehicle and states that are sound, for tests that spoil one thing at a time."""

import numpy as np

import jaxrisk

MEAN, STD, COV = [4.0, 1.0, 0.3, 5.0], [1.0, 1.0, 0.5, 1.0], np.eye(2)
CAR = jaxrisk.Vehicle(5, 2.2)
EGO = jaxrisk.EgoState([0, 0, 0], 5)
OBJ = jaxrisk.ObjectState.from_std(MEAN, STD)
TWO = jaxrisk.ObjectState.from_std([MEAN, MEAN], STD)
