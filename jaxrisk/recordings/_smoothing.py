"""A velocity and its std, from noisy positions. Plane vectors are complex numbers.

Round each row, the positions p of a window of rows are fitted by

    p(t) = p₀ + v·t + a·t²/2 + j·t³/6 + noise,

with normal priors on the acceleration a and the jerk j. The fit's covariance then holds both the noise and what the
motion itself leaves open. At a track's end the window keeps its length and moves inwards, so the std is larger there.
"""

from typing import NamedTuple

import numpy as np

# Stds of driving, in m/s² and m/s³.
_ACCELERATION, _JERK = 3.0, 3.0
# In seconds to either side.
_NARROWEST, _WIDEST = 0.3, 1.5
# In seconds. A tracker's errors last for some frames, which only differences over this long reveal.
_NOISE_LAG = 0.2
# In metres. The first keeps the equations solvable, and no smaller miss than the second makes a row an outlier.
_LEAST_NOISE, _LEAST_OUTLIER = 1e-4, 0.03
# An outlier misses the fit to the other rows by this many of their stds.
_OUTLIER_STDS = 6.0
_ROWS_AT_A_TIME = 4096


class Velocity(NamedTuple):
    mean: np.ndarray  # NaN for a row that stands alone
    std: np.ndarray  # along it
    across_std: np.ndarray


def _scatter(position: np.ndarray, steps: np.ndarray, lag: int) -> float:
    """Smooth driving has small third differences, and those of noise have √20 of its std."""
    if len(steps) < 3 * lag + 5:
        return 0.0
    first, second, third, last = (
        position[part * lag : len(steps) + (part - 3) * lag] for part in range(4)
    )
    jerks = abs(last - first + 3 * (second - third))[
        steps[3 * lag :] - steps[: -3 * lag] == 3 * lag
    ]
    # The median of a Rayleigh distribution is √ln 4 of its std.
    return float(np.median(jerks) / np.sqrt(20 * np.log(4))) if len(jerks) >= 5 else 0.0


def noise_of(position: np.ndarray, steps: np.ndarray, dt: float) -> float:
    """In metres along each axis, the std of independent errors that would disturb a fit as much as these do."""
    lag = max(round(_NOISE_LAG / dt), 1)
    quick, slow = _scatter(position, steps, 1), _scatter(position, steps, lag)
    # Errors that last for m frames average out m times more slowly, and show 0.6 / m of their variance at a lag of 1.
    return max(quick, slow * np.sqrt(np.clip(0.6 * slow**2 / (quick**2 + 1e-18), 1, lag)))


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """One matrix for all the vectors, which is far quicker, or one for each."""
    return (
        vectors @ matrices[0].T
        if len(matrices) == 1
        else np.einsum("rij,rj->ri", matrices, vectors)
    )


def _fit(position: np.ndarray, time: np.ndarray, counts: np.ndarray, noise: float) -> tuple:
    """v, its stds, and which rows are outliers. Windows are [rows, width] from their own row, or [1, width] for all."""
    terms = (
        np.stack([np.ones_like(time), time, time * time / 2, time * time * time / 6], 1)
        * counts[:, None]
    )
    inverse = np.linalg.inv(
        terms @ terms.mT + noise**2 * np.diag([1e-9, 1e-9, _ACCELERATION**-2, _JERK**-2])
    )
    fitted = _applied(inverse @ terms, position)
    velocity, residuals, freedom = (
        fitted[:, 1],
        position * counts - _applied(terms.mT, fitted),
        counts.sum(1) - 4,
    )
    residuals *= np.exp(-1j * np.angle(velocity))[:, None]
    squares = np.stack([residuals.real**2, residuals.imag**2]).sum(-1)
    # Where the fit is poor, as at an abrupt stop, the noise is taken to be that large.
    stds = np.sqrt(np.maximum(squares / np.maximum(freedom, 1), noise**2) * inverse[:, 1, 1])

    # By the usual formulas for leaving one row out. The own row is at the origin, and its leverage is inverse[0, 0].
    spare, miss = np.maximum(1 - inverse[:, 0, 0], 1e-6), abs(fitted[:, 0]) ** 2
    others = np.maximum((squares.sum(0) - miss / spare) / np.maximum(2 * freedom - 2, 1), noise**2)
    is_far = (miss / spare > _OUTLIER_STDS**2 * others) & (miss > (_LEAST_OUTLIER * spare) ** 2)
    return velocity, *stds, (freedom >= 3) & is_far


def _parts(chosen: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + _ROWS_AT_A_TIME] for start in range(0, len(rows), _ROWS_AT_A_TIME)]


def smoothed_velocity(
    position: np.ndarray, steps: np.ndarray, dt: float, run: np.ndarray
) -> Velocity:
    """`run` rises at each gap that is too long to fit across."""
    noise, rows = max(noise_of(position, steps, dt), _LEAST_NOISE), np.arange(len(steps))
    # Over ±H seconds, noise gives a slope the variance 1.5·noise²·dt/H³, and a jerk the bias j·H²/10. This H balances
    # them. A cubic takes up that bias, and so affords twice the window.
    balanced = (112 * noise**2 * dt / _JERK**2) ** (1 / 7)
    reach = max(round(np.clip(2 * balanced, _NARROWEST, _WIDEST) / dt), 1)
    first, last = np.searchsorted(run, run), np.searchsorted(run, run, "right") - 1
    begin, is_kept = (
        np.maximum(np.minimum(rows - reach, last - 2 * reach), first),
        np.ones(len(rows), bool),
    )

    width, mean, stds = (
        min(2 * reach + 1, len(rows)),
        np.empty(len(rows), complex),
        np.empty((2, len(rows))),
    )

    def fit(part: np.ndarray, are_alike: bool = False) -> tuple:
        window = begin[part, None] + np.arange(width)
        counts, window = window <= last[part, None], np.minimum(window, last[part, None])
        some = slice(1 if are_alike else None)
        times = dt * (steps[window[some]] - steps[part[some], None])
        return _fit(
            position[window] - position[part, None],
            times,
            counts[some] & is_kept[window[some]],
            noise,
        )

    end, is_outlier = np.minimum(begin + 2 * reach, last), np.zeros(len(rows), bool)
    is_centred = (
        (rows - begin == reach) & (end - rows == reach) & (steps[end] - steps[begin] == 2 * reach)
    )
    for are_alike in (True, False):
        for part in _parts(is_centred == are_alike):
            mean[part], stds[0, part], stds[1, part], is_outlier[part] = fit(part, are_alike)
    # What looks like an outlier may be the start of a swerve, so the stds stay as they are.
    is_kept, before = ~is_outlier, np.r_[0, np.cumsum(is_outlier)]
    for part in _parts(before[end + 1] > before[begin]):
        mean[part] = fit(part)[0]
    return Velocity(np.where(first < last, mean, np.nan), *stds)


def contradicted(stated: np.ndarray, shown: np.ndarray, steps: np.ndarray, dt: float) -> np.ndarray:
    """The rows at which a stated speed is belied for long by the speed that the positions show."""
    differs = abs(stated - shown) > np.maximum(1.0, 0.1 * abs(shown))
    if not differs.any():
        return differs
    edges = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
    # Trackers lag, and smooth the ends of their tracks, for up to a second or so.
    enough = max(min(2.0 / dt, 0.8 * len(steps)), 3)
    for start, stop in edges[np.diff(edges)[:, 0] < enough]:
        differs[start:stop] = False
    return differs
