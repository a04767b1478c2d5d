"""Three ego trajectories among four objects, with two modes and six steps each."""

import numpy as np

TIMES = np.linspace(0, 2, 6)
WEIGHTS = np.array([[0.7, 0.3], [0.5, 0.5], [1.0, 0.0], [0.2, 0.8]])


def traffic():
    rng = np.random.default_rng(0)
    poses = np.stack(np.broadcast_arrays(5 * TIMES, np.array([[0.0], [2.0], [-3.0]]), 0.0), -1)
    return (
        poses,
        rng.uniform([0, -6, -3, 0], [12, 6, 3, 8], (4, 2, 6, 4)),
        rng.uniform(0.8, 1.5, (4, 2, 6, 4)),
    )
