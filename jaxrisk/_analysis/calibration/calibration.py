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
        coverage: The share of true positions inside each region, with shape [times, levels]. Less than the level is
            too sure.
        log_likelihood: The mean log density of the true position, for each m², with shape [times]. Higher is better.
        forecasts: The number of forecasts behind those two.
        edges: Plans are sorted into bins by their predicted probability of a contact. These are the bins' edges, with
            shape [bins + 1].
        plans: The number of plans in each bin, with shape [bins].
        predicted: Their mean predicted probability, with shape [bins]. It is NaN in an empty bin.
        contacts: The number of them that did touch, with shape [bins].
        interval: Wilson's 95% interval for the share that touch, with shape [bins, 2]. It takes the plans as
            independent, so it is too narrow where few tracks are used many times.
        log_score: The mean of −log(the probability given to what happened) over all plans. Lower is better.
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
        levels = "".join(f"{f'in {level:.0%}':>9}" for level in self.levels)
        lines = [
            f"True positions, of {self.forecasts} forecasts",
            f"{'ahead':<7}{levels}{'log likelihood':>16}",
        ]
        for time, shares, likelihood in zip(
            self.times, self.coverage, self.log_likelihood, strict=True
        ):
            lines.append(
                f"{f'{time:.2g} s':<7}{''.join(f'{share:9.1%}' for share in shares)}{likelihood:16.2f}"
            )
        if not self.plans.any():
            return "\n".join(
                [
                    *lines,
                    "",
                    "No contacts were tried, as no way passes another's place at another time",
                ]
            )
        lines += ["", f"Contacts, of {self.plans.sum()} plans: log score {self.log_score:.3f}"]
        lines.append(
            f"{'rated':<14}{'plans':>6}{'contacts':>10}{'predicted':>11}{'counted':>9}   95% interval"
        )
        for index in np.flatnonzero(self.plans):
            plans, contacts, predicted = (
                self.plans[index],
                self.contacts[index],
                self.predicted[index],
            )
            rated, (low, high) = (
                "{:g} to {:g}".format(*self.edges[index : index + 2]),
                self.interval[index],
            )
            figures = f"{plans:6}{contacts:10}{predicted:11.2g}{contacts / plans:9.2g}   {low:.2g} to {high:.2g}"
            lines.append(f"{rated:<14}{figures}{'   too low' if predicted < low else ''}")
        return "\n".join(lines)


def _wilson(contacts: np.ndarray, plans: np.ndarray) -> np.ndarray:
    half = _REACH * np.sqrt(contacts * (plans - contacts) / np.maximum(plans, 1) + _REACH**2 / 4)
    middle = contacts + _REACH**2 / 2
    return (
        np.stack([np.where(contacts, middle - half, 0), middle + half], -1)
        / (plans + _REACH**2)[:, None]
    )


def _whole_windows(recording: Recording, times: np.ndarray, rng: np.random.Generator) -> Windows:
    windows = cut(recording, times, _MOST_WINDOWS, rng)
    return windows.taken(np.isfinite(windows.future).all((1, 2)))


def calibration(
    forecaster: Forecaster,
    recordings: Recording | Iterable[Recording],
    *,
    horizon: float = 3.0,
    trials: int = 3000,
    seed: int = 0,
    progress: bool = False,
) -> Calibration:
    """Whether a forecaster comes true on recorded traffic: its coverage, its likelihood, and its contacts.

    It is given a road user's last second, and held against where that one went. For contacts, the plan is a way that
    another drove there at another time, so nobody dodged. `first_contact` rates it, and true rectangles decide.

    Args:
        forecaster: A `KinematicForecaster`, or any function `(history, dt, times)` that gives an `ObjectState` or a
            `Mixture` with shape [road users, steps]. The history is a NumPy array [road users, past, 4] in the
            recording's frame, and `times` begins at 0. If it has an argument `kind`, it is given that too.
        recordings: One or several, from `jaxrisk.recordings.read`. Use some that the forecaster was not fitted on.
        horizon: The seconds ahead.
        trials: About this many positions are judged, and this many plans, if the recordings have them.
        seed: The seed of their choice.
        progress: Whether to show a progress bar.
    """
    if not callable(forecaster) or isinstance(forecaster, type):
        raise ValueError(
            f"forecaster must be a KinematicForecaster() or a function, not {forecaster!r}"
        )
    horizon, trials = (
        checks.setting("horizon", horizon, checks.POSITIVE),
        checks.count("trials", trials),
    )
    rng, recordings = (
        np.random.default_rng(checks.count("seed", seed, least=0)),
        read_recordings(recordings),
    )
    steps = math.ceil(horizon / _STEP - 1e-9)
    times, judged = (
        np.linspace(0, horizon, steps + 1),
        np.unique(np.ceil(steps * np.arange(1, 4) / 3).astype(int)),
    )
    sites = [(_whole_windows(each, times, rng), past_step(each) * each.dt) for each in recordings]
    sites = [site for site in sites if len(site[0].user)]
    if not sites:
        raise ValueError(
            f"no road user is recorded for long enough: it takes a second of past and {horizon:g} s ahead"
        )

    total = sum(len(windows.user) for windows, _ in sites)
    places: list[np.ndarray] = []
    outcomes = [np.zeros((0, 2))]
    work = []
    for windows, dt in sites:
        site = _Site(forecaster, windows, dt, times)
        count = math.ceil(trials * len(windows.user) / total)
        objects = rng.permutation(len(windows.user))[:count]
        judge = functools.partial(site.judge_positions, judged, rng)
        work += [_Task(judge, rows, places) for rows in _split(objects)]
        pairs = draw_trials(windows, times, count, rng).T
        work += [_Task(site.try_plans, rows, outcomes) for rows in _split(pairs)]
    for task in counted(work, progress, "batch"):
        task.run()
    return _summary(
        times[judged], np.moveaxis(np.concatenate(places), -1, 0), np.concatenate(outcomes).T
    )


class _Site(NamedTuple):
    """A forecaster at work on the windows of one recording."""

    forecaster: Forecaster
    windows: Windows
    dt: float
    times: np.ndarray

    def judge_positions(
        self, steps: np.ndarray, rng: np.random.Generator, rows: np.ndarray
    ) -> np.ndarray:
        """[rows, steps, 2] The true position's place in the forecast, and its log density."""
        objects = self.windows.taken(rows)
        forecast = ask(self.forecaster, objects, self.dt, self.times)
        true = objects.in_place(objects.future)[:, steps, :2]
        return np.moveaxis(place_in_forecast(forecast, steps, true, rng), 0, -1)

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
        batch = Batch(self.rows, self.rows.shape[:1])
        found = run_score(
            lambda _, rows: self.score(rows), [batch], batch.shape, _WINDOWS_AT_A_TIME
        )
        self.results.append(found)


def _split(rows: np.ndarray) -> list[np.ndarray]:
    starts = range(0, len(rows), _WINDOWS_AT_A_TIME)
    return [rows[start : start + _WINDOWS_AT_A_TIME] for start in starts]


def _summary(times: np.ndarray, places: np.ndarray, outcomes: np.ndarray) -> Calibration:
    (mass, log_density), (probability, hit) = places, outcomes
    bins = np.digitize(probability, _EDGES[1:-1])
    plans, summed, contacts = (
        np.bincount(bins, each, len(_EDGES) - 1) for each in (None, probability, hit)
    )
    scores = -np.log(np.where(hit, probability, 1 - probability).clip(_SUREST, 1))
    return Calibration(
        times=times,
        levels=_LEVELS.copy(),
        coverage=(mass[..., None] <= _LEVELS).mean(0),
        log_likelihood=log_density.mean(0),
        forecasts=len(mass),
        edges=_EDGES.copy(),
        plans=plans,
        predicted=np.where(plans, summed / np.maximum(plans, 1), np.nan),
        contacts=contacts.astype(int),
        interval=_wilson(contacts, plans),
        log_score=float(scores.mean()) if len(scores) else math.nan,
    )
