"""From a recording to its encounters, the nearest miss first."""

import math
import os
from statistics import NormalDist
from typing import Literal

import numpy as np

from jaxrisk._analysis.near_misses.encounters import Found, NearMiss, encounters_of
from jaxrisk._analysis.near_misses.futures import AlongPaths, FromThePast, Future, StraightOn
from jaxrisk._analysis.near_misses.measures import Measurer
from jaxrisk._analysis.near_misses.paths import Paths
from jaxrisk._analysis.near_misses.reach import pairs_within_reach
from jaxrisk._analysis.near_misses.scores import Scorer
from jaxrisk._analysis.near_misses.traffic import Traffic
from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, float_type, read
from jaxrisk._base.checks import Rule
from jaxrisk._base.progress import counted
from jaxrisk._forecasting.forecaster import KinematicForecaster
from jaxrisk._forecasting.modes import WITHIN_REACH
from jaxrisk._geometry.shapes import SHAPES
from jaxrisk._severities.base import Severity
from jaxrisk._severities.impact_energy import ImpactEnergy
from jaxrisk.recordings import Recording

FUTURES = ("path", "straight", "forecast")
# A good tracker's: along and across the heading in metres, the heading in radians, and the speed in m/s.
TRACKER_STD = (0.3, 0.15, 0.02, 0.3)
# In seconds. The motion between two times is swept, so few do.
_LONGEST_STEP = 0.5
# A pair of modes that weighs less than this share of the least probability is passed over.
_NEGLIGIBLE = 0.01
_HORIZON = Rule("be above 0 and at most 30 s", lambda value: (value > 0) & (value <= 30))
_PROBABILITY = Rule("lie between 1e-7 and 1", lambda value: (value >= 1e-7) & (value <= 1))


def _score_block(rows: Traffic, scorer: Scorer, is_asked: np.ndarray, least: float) -> Found:
    """For the pairs of rows that are within reach, summed over the pairs of their modes."""
    modes, normal = scorer.future.modes(rows), NormalDist()
    users, has_modes = rows.user[modes.row], len(modes.row) > len(rows.user)
    # The half std covers contacts that can come about in several ways.
    reach = -normal.inv_cdf(min(least, 0.1)) + 0.5
    parts = []
    for pairs in pairs_within_reach(
        modes.spread, rows.step[modes.row], scorer.outlines[users], reach
    ):
        matters = (users[pairs[0]] != users[pairs[1]]) & (
            modes.weight[pairs].prod(0) > _NEGLIGIBLE * least
        )
        parts.append(pairs[:, matters & is_asked[users[pairs]].any(0)])
    pairs = np.concatenate(parts, 1)
    (margin, probability, risk), both = (
        scorer.scored(rows, modes, pairs),
        np.sort(modes.row[pairs], 0),
    )
    if has_modes:
        both, index = np.unique(both, axis=1, return_inverse=True)
        weight, count = modes.weight[pairs].prod(0), both.shape[1]
        probability, risk = (
            np.bincount(index.ravel(), weight * each, count) for each in (probability, risk)
        )
        probability = np.minimum(probability, 1)
        margin = -np.vectorize(normal.inv_cdf, [float])(
            np.nan_to_num(probability, nan=0.5).clip(1e-12, 1 - 1e-6)
        )
    if isinstance(scorer.future, AlongPaths):
        # Only a small probability can come from the tangents alone.
        small = np.flatnonzero((probability >= least) & (margin > 0.5))
        probability[
            small[
                scorer.future.never_meet(
                    rows, modes, pairs[:, small], scorer.outlines[users], reach - 0.5
                )
            ]
        ] = 0
    first, second = np.sort(rows.user[both], 0)
    return Found(first, second, rows.step[both[0]], margin, probability, risk)


def near_misses(
    recording: Recording,
    horizon: float,
    future: Literal["path", "straight", "forecast"] | KinematicForecaster = "path",
    *,
    every: float = 0.0,
    std: Numeric = TRACKER_STD,
    shape: Literal["circles", "rectangles"] = "rectangles",
    severity: Severity | None = None,
    least_probability: float = 1e-4,
    ego: int | str | None = None,
    keep_all: bool = False,
    progress: bool = False,
) -> list[NearMiss]:
    """Ask at each frame how likely each pair is to meet within a horizon, and list the encounters.

    Args:
        recording: The traffic, as `jaxrisk.recordings.read` gives it.
        horizon: The seconds to look ahead, up to 30.
        future: Where each road user goes. With "path" it follows the path that it really drove, from its present speed
            and acceleration. With "straight" it keeps its velocity. With "forecast", or a fitted `KinematicForecaster`,
            it is forecast from its past alone, for up to 10 s.
        every: The seconds between the frames that are scored, rounded to whole steps. By default all are.
        std: Each road user's stds along and across its heading in metres, in heading in radians, and in speed in m/s.
            They are added to any that the recording has.
        shape: What counts as a contact.
        severity: Any `Severity`. By default it is `ImpactEnergy`.
        least_probability: An encounter lasts while the probability is at least this.
        ego: The id of a road user, to score only its pairs.
        keep_all: Whether to list doubled tracks, trailers, riders and pairs of pedestrians too, with their reason in
            `set_aside`. With "straight" they are always listed.
        progress: Whether to show a progress bar.

    Returns:
        The encounters, from the least margin on.
    """
    if isinstance(recording, str | os.PathLike):
        raise ValueError(
            "recording must be of type Recording, not a path: pass jaxrisk.recordings.read(path)"
        )
    checks.instance("recording", recording, Recording)
    severity = ImpactEnergy() if severity is None else severity
    checks.instance("severity", severity, Severity)
    checks.choice("shape", shape, SHAPES)
    horizon = checks.setting("horizon", horizon, _HORIZON)
    if not isinstance(future, KinematicForecaster):
        checks.choice("future", future, FUTURES)
    if future not in ("path", "straight"):
        checks.setting("horizon", horizon, WITHIN_REACH)
    least = checks.setting("least_probability", least_probability, _PROBABILITY)
    stride = max(round(checks.setting("every", every, checks.NON_NEGATIVE) / recording.dt), 1)
    stds = [checks.setting("std", each, checks.NON_NEGATIVE) for each in read("std", std, (4,))]
    users = recording.road_users
    is_asked = np.array(
        [not user.is_static if ego is None else user.id == ego for user in users], bool
    )
    if ego is not None and not is_asked.any():
        raise ValueError(
            f"ego {ego!r} is not the id of any of the recording's {len(users)} road users"
        )
    if len(users) < 2:
        return []

    times = np.linspace(0, horizon, math.ceil(horizon / _LONGEST_STEP) + 1, dtype=float_type())
    paths = Paths(recording) if future == "path" else None
    ahead: Future = StraightOn(times, stds) if paths is None else AlongPaths(times, stds, paths)
    if future not in ("path", "straight"):
        forecaster = future if isinstance(future, KinematicForecaster) else KinematicForecaster()
        ahead = FromThePast(times, stds, recording, forecaster)

    traffic, scorer, parts = (
        Traffic.of(recording, stride, stds),
        Scorer(recording, shape, severity, ahead),
        [],
    )
    for block in counted(list(traffic.blocks(ahead.rows_at_a_time)), progress, "block"):
        found = _score_block(traffic.taken(block), scorer, is_asked, least)
        if (spoilt := np.isnan(found.margin + found.risk)).any():
            at = spoilt.argmax()
            raise ValueError(
                f"the risk of {users[found.first[at]].id!r} and {users[found.second[at]].id!r} at step "
                f"{found.step[at]} is not a number: check their states and the severity"
            )
        parts.append(Found(*(field[found.probability >= least] for field in found)))
    if not sum(len(part.step) for part in parts):
        return []
    found = Found(*map(np.concatenate, zip(*parts, strict=True)))
    encounters = encounters_of(
        recording, found, stride, Measurer(paths, horizon, recording.dt), progress
    )
    return [each for each in encounters if keep_all or future == "straight" or not each.set_aside]
