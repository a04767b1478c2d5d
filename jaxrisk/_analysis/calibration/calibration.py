"""Holding a forecaster against what happened."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxrisk._analysis.calibration.asking import Forecaster, ask
from jaxrisk._analysis.calibration.coverage import place_in_forecast
from jaxrisk._analysis.calibration.trials import contact_probability, draw_trials, is_hit
from jaxrisk._base import checks
from jaxrisk._base.padding import Batch, run_score
from jaxrisk._base.progress import counted
from jaxrisk._forecasting.windows import Windows, cut, past_step, read_recordings
from jaxrisk._states.base import POSITION
from jaxrisk.recordings import Recording

_LEVELS = np.array([0.5, 0.9, 0.99])
_EDGES = np.array([0, 1e-3, 1e-2, 0.1, 0.5, 1])
# In seconds: about that between the steps of a forecast.
_STEP = 0.2
_MOST_WINDOWS = 100_000
_WINDOWS_AT_A_TIME = 128
# A log score counts no probability as surer than this, or one miss would make it infinite.
_SUREST = 1e-6
# In stds: the reach of a 95% interval.
_REACH = 1.96


@dataclasses.dataclass(frozen=True, eq=False)
class Calibration:
    """How a forecaster fared on recorded traffic. It prints as a table.

    Attributes:
        times: The seconds ahead at which positions were judged, with shape [times].
        levels: The masses of the forecasts' likeliest regions, with shape [levels].
        coverage: The share of true positions inside each region, with shape [times, levels]. Less
            than the level is too sure.
        log_likelihood: The mean log density of the true position, for each m², with shape [times].
            Higher is better.
        forecasts: The number of forecasts behind those two.
        edges: Plans are sorted into bins by their predicted probability of a contact. These are the
            bins' edges, with shape [bins + 1].
        plans: The number of plans in each bin, with shape [bins].
        predicted: Their mean predicted probability, with shape [bins]. It is NaN in an empty bin.
        contacts: The number of them that did touch, with shape [bins].
        interval: Wilson's 95% interval for the share that touch, with shape [bins, 2]. It takes the
            plans as independent, so it is too narrow where few tracks are used many times.
        log_score: The mean of −log(the probability given to what happened) over all plans. Lower is
            better.
    """

    times: np.ndarray
    levels: np.ndarray
    coverage: np.ndarray
    log_likelihood: np.ndarray
    forecasts: int
    edges: np.ndarray
    plans: np.ndarray
    predicted: np.ndarray
    contacts: np.ndarray
    interval: np.ndarray
    log_score: float

    def __repr__(self) -> str:
        return "\n".join([*self._position_lines(), "", *self._contact_lines()])

    def _position_lines(self) -> list[str]:
        levels = "".join(f"in {level:.0%}".rjust(9) for level in self.levels)
        lines = [
            f"True positions, of {self.forecasts} forecasts",
            f"{'ahead':<7}{levels}{'log likelihood':>16}",
        ]
        for index, time in enumerate(self.times):
            ahead = f"{time:.2g} s"
            shares = "".join(f"{share:9.1%}" for share in self.coverage[index])
            lines.append(f"{ahead:<7}{shares}{self.log_likelihood[index]:16.2f}")
        return lines

    def _contact_lines(self) -> list[str]:
        if not self.plans.any():
            return ["No contacts were tried, as no way passes another's place at another time"]
        columns = f"{'plans':>6}{'contacts':>10}{'predicted':>11}{'counted':>9}"
        lines = [
            f"Contacts, of {self.plans.sum()} plans: log score {self.log_score:.3f}",
            f"{'rated':<14}{columns}   95% interval",
        ]
        for index in np.flatnonzero(self.plans):
            plans = self.plans[index]
            contacts = self.contacts[index]
            predicted = self.predicted[index]
            low, high = self.interval[index]
            rated = f"{self.edges[index]:g} to {self.edges[index + 1]:g}"
            figures = f"{plans:6}{contacts:10}{predicted:11.2g}{contacts / plans:9.2g}"
            remark = "   too low" if predicted < low else ""
            lines.append(f"{rated:<14}{figures}   {low:.2g} to {high:.2g}{remark}")
        return lines


def calibration(
    forecaster: Forecaster,
    recordings: Recording | Iterable[Recording],
    *,
    horizon: float = 3.0,
    trials: int = 3000,
    seed: int = 0,
    progress: bool = False,
) -> Calibration:
    """Whether a forecaster comes true on recorded traffic: its coverage, likelihood and contacts.

    It is given a road user's last second, and held against where that one went. For contacts, the
    plan is a way that another drove there at another time, so nobody dodged. `first_contact` rates
    it, and true rectangles decide.

    Args:
        forecaster: A `KinematicForecaster`, or any function `(history, dt, times)` that gives an
            `ObjectState` or a `Mixture` with shape [road users, steps]. The history is a NumPy
            array [road users, past, 4] in the recording's frame, and `times` begins at 0. If it has
            an argument `kind`, it is given that too.
        recordings: One or several, from `jaxrisk.recordings.read`. Use some that the forecaster was
            not fitted on.
        horizon: The seconds ahead.
        trials: About this many positions are judged, and this many plans, if the recordings have
            them.
        seed: The seed of their choice.
        progress: Whether to show a progress bar.
    """
    if not callable(forecaster) or isinstance(forecaster, type):
        raise ValueError(
            f"forecaster must be a KinematicForecaster() or a function, not {forecaster!r}"
        )
    horizon = checks.setting("horizon", horizon, checks.POSITIVE)
    trials = checks.count("trials", trials)
    rng = np.random.default_rng(checks.count("seed", seed, least=0))
    recordings = read_recordings(recordings)

    steps = math.ceil(horizon / _STEP - 1e-9)
    times = np.linspace(0, horizon, steps + 1)
    # Positions are judged after each third of the horizon.
    judged_steps = np.unique(np.ceil(steps * np.arange(1, 4) / 3).astype(int))
    sites = [_Site.of(forecaster, recording, times, rng) for recording in recordings]
    sites = [site for site in sites if site.window_count]
    if not sites:
        raise ValueError(
            "no road user is recorded for long enough: "
            f"it takes a second of past and {horizon:g} s ahead"
        )

    all_windows = sum(site.window_count for site in sites)
    placements: list[np.ndarray] = []
    outcomes = [np.zeros((0, 2))]
    tasks = []
    for site in sites:
        count = math.ceil(trials * site.window_count / all_windows)
        objects = rng.permutation(site.window_count)[:count]
        judge = functools.partial(site.judge_positions, judged_steps, rng)
        tasks += [_Task(judge, rows, placements) for rows in _split(objects)]
        pairs = draw_trials(site.windows, times, count, rng).T
        tasks += [_Task(site.try_plans, rows, outcomes) for rows in _split(pairs)]
    for task in counted(tasks, progress, "batch"):
        task.run()
    return _summary(times[judged_steps], np.concatenate(placements), np.concatenate(outcomes))


class _Site(NamedTuple):
    """A forecaster at work on the windows of one recording."""

    forecaster: Forecaster
    windows: Windows
    dt: float  # between the states of a past
    times: np.ndarray

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        recording: Recording,
        times: np.ndarray,
        rng: np.random.Generator,
    ) -> "_Site":
        """With the windows whose whole future was recorded."""
        windows = cut(recording, times, _MOST_WINDOWS, rng)
        is_whole = np.isfinite(windows.future).all((1, 2))
        return cls(forecaster, windows.taken(is_whole), past_step(recording) * recording.dt, times)

    @property
    def window_count(self) -> int:
        return len(self.windows.user)

    def judge_positions(
        self, steps: np.ndarray, rng: np.random.Generator, rows: np.ndarray
    ) -> np.ndarray:
        """[rows, steps, 2] The true position's place in the forecast, and its log density."""
        objects = self.windows.taken(rows)
        forecast = ask(self.forecaster, objects, self.dt, self.times)
        true = objects.in_place(objects.future)[:, steps, POSITION]
        return np.stack(place_in_forecast(forecast, steps, true, rng), -1)

    def try_plans(self, pairs: np.ndarray) -> np.ndarray:
        """[pairs, 2] The predicted probability of a contact, and whether there was one."""
        plans = self.windows.taken(pairs[:, 0])
        objects = self.windows.taken(pairs[:, 1])
        forecast = ask(self.forecaster, objects, self.dt, self.times)
        predicted = contact_probability(plans, objects, forecast)
        return np.stack([predicted, is_hit(plans, objects)], -1)


class _Task(NamedTuple):
    """One tick of the progress bar: a block of rows, and the list that its results join."""

    score: Callable[[np.ndarray], np.ndarray]
    rows: np.ndarray
    results: list[np.ndarray]

    def run(self) -> None:
        def score_block(is_real: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return self.score(rows)

        batch = Batch(self.rows, self.rows.shape[:1])
        self.results.append(run_score(score_block, [batch], batch.shape, _WINDOWS_AT_A_TIME))


def _split(rows: np.ndarray) -> list[np.ndarray]:
    starts = range(0, len(rows), _WINDOWS_AT_A_TIME)
    return [rows[start : start + _WINDOWS_AT_A_TIME] for start in starts]


def _wilson_interval(contacts: np.ndarray, plans: np.ndarray) -> np.ndarray:
    """[bins, 2] For the share of the plans that touch."""
    variance = contacts * (plans - contacts) / np.maximum(plans, 1)
    half_width = _REACH * np.sqrt(variance + _REACH**2 / 4)
    middle = contacts + _REACH**2 / 2
    low = np.where(contacts, middle - half_width, 0)
    high = middle + half_width
    return np.stack([low, high], -1) / (plans + _REACH**2)[:, None]


def _summary(times: np.ndarray, placements: np.ndarray, outcomes: np.ndarray) -> Calibration:
    """From all rows that `_Site.judge_positions` gave, and all that `_Site.try_plans` did."""
    likelier_mass, log_density = np.moveaxis(placements, -1, 0)
    probability, touched = outcomes.T

    bins = np.digitize(probability, _EDGES[1:-1])
    bin_count = len(_EDGES) - 1
    plans = np.bincount(bins, minlength=bin_count)
    expected_contacts = np.bincount(bins, probability, minlength=bin_count)
    contacts = np.bincount(bins, touched, minlength=bin_count)

    probability_of_outcome = np.where(touched, probability, 1 - probability)
    log_scores = -np.log(probability_of_outcome.clip(_SUREST, 1))
    return Calibration(
        times=times,
        levels=_LEVELS.copy(),
        coverage=(likelier_mass[..., None] <= _LEVELS).mean(0),
        log_likelihood=log_density.mean(0),
        forecasts=len(likelier_mass),
        edges=_EDGES.copy(),
        plans=plans,
        predicted=np.where(plans, expected_contacts / np.maximum(plans, 1), np.nan),
        contacts=contacts.astype(int),
        interval=_wilson_interval(contacts, plans),
        log_score=float(log_scores.mean()) if len(log_scores) else math.nan,
    )
