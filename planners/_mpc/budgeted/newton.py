"""The step of the search: the least of a sum of squares, some of which count only where they are positive.

It runs in NumPy, since the first steering rate moves the last position too much for float32.
"""

import numpy as np

_MOST_ROUNDS = 12
_LENGTHS = 0.6 ** np.arange(20)


def least_squares_step(squares: np.ndarray, hinges: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """The x that minimises gradient·x + Σ (a + b·x)² + Σ max(a + b·x, 0)², for rows (a, b); and what it gains."""
    slopes, directions = squares[:, 1:], hinges[:, 1:]
    curvature = slopes.T @ slopes + 1e-3 * np.eye(len(gradient))
    pull, values = slopes.T @ squares[:, 0] + gradient / 2, hinges[:, 0]
    step, gain = np.zeros(len(gradient)), 0.0
    for _ in range(_MOST_ROUNDS):
        is_active = values > 0
        active = directions[is_active]
        change = -np.linalg.solve(curvature + active.T @ active, pull + active.T @ values[is_active])
        rates, bent = directions @ change, curvature @ change
        matters = is_active | (values + rates > 0)
        hinged = np.maximum(values[matters] + _LENGTHS[:, None] * rates[matters], 0)
        costs = _LENGTHS * (2 * pull @ change + _LENGTHS * (change @ bent)) + (hinged**2).sum(1)
        best = costs.argmin()
        gained = values[is_active] @ values[is_active] - costs[best]
        if not gained > 0:
            break
        length = _LENGTHS[best]
        step, pull, values, gain = step + length * change, pull + length * bent, values + length * rates, gain + gained
        if best == 0 and (matters == is_active).all() and gained < 0.02 * gain + 1e-3:
            break
    return step, gain
