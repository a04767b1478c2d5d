"""The true shares of a batch of states, from code that shares nothing with the library."""

import numpy as np

from benchmarks.oracle import shares_and_gradients

CAR = (5.0, 2.2, 3)


def true_shares(states, sizes=(CAR, CAR), power=18):
    return np.array(
        [shares_and_gradients(*sizes, *state[:3], power)[0] for state in zip(*states, strict=True)]
    )
