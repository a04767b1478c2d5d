"""Fits the forecaster's defaults for vehicles, and writes them into the package.

    python tooling/fit_forecaster.py drives.csv.gz peachtree.csv.gz USA_*.xml

docs/forecasting.md names the data. The first file is a table with the columns id, time, x, y,
heading and speed.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxrisk._forecasting import fitting, storage
from jaxrisk._forecasting.kinds import KINDS, unfitted
from jaxrisk._forecasting.network import Network
from jaxrisk.recordings import Recording, RoadUser, read

COLUMNS = {name: name for name in ("id", "time", "x", "y", "heading", "speed")}
# Most of the data is from open roads, and most forecasts are wanted at junctions. So slow driving
# is drawn more often than it was recorded, and so are turns and starts. In m/s, radians within 3 s,
# and m/s again.
_SLOW, _TURN, _STANDING = 10.0, 0.25, 0.3
_SLOW_FACTOR, _TURN_FACTOR, _START_FACTOR = 2.0, 2.0, 1.5
# The data has no roundabout, so half the slow drives are used once more, bent. In metres, and m/s².
_BEND_LENGTHS, _RADII, _MOST_ACROSS = (10.0, 35.0), (9.0, 30.0), 3.5
_ROUNDS, _DECIMALS = 40, 3


def _bent(user: RoadUser, dt: float, rng: np.random.Generator) -> RoadUser:
    """The recorded speeds, on a way that bends left and right as those through roundabouts do."""
    mean = user.mean[user.valid]
    speed, ends = mean[:, 3], np.cumsum(rng.uniform(*_BEND_LENGTHS, 100)) - _BEND_LENGTHS[1]
    bends = rng.choice([-1, 0, 1], len(ends)) / rng.uniform(*_RADII, len(ends))
    # The wheel is turned over a few metres, and no harder than the speed allows.
    places = (np.cumsum(speed) * dt)[:, None] + np.linspace(-1, 1, 15) * rng.uniform(1.5, 5)
    sharpest = _MOST_ACROSS / (speed**2 + 1e-6)
    curvature = bends[np.searchsorted(ends, places)].mean(1).clip(-sharpest, sharpest)
    heading = np.cumsum(curvature * speed) * dt
    velocity = speed * np.exp(1j * heading)
    way, zero = (np.cumsum(velocity) - velocity / 2) * dt, np.zeros(len(mean))
    states = np.c_[way.real, way.imag, heading, speed]
    return RoadUser(
        user.id, user.kind, False, user.vehicle, states, np.zeros((len(mean), 2, 2)), zero, zero
    )


def fit_vehicles(recordings: Sequence[Recording], seed: int = 0) -> Network:
    rng, drives = np.random.default_rng(seed), recordings[0]
    slow = [user for user in drives.road_users if 1 < np.nanmean(user.mean[:, 3]) < _SLOW]
    bent = Recording("bent", drives.dt, tuple(_bent(user, drives.dt, rng) for user in slow[::2]))
    examples = fitting.examples_of([*recordings, bent], rng)
    speed = examples.present.speed
    later = np.nan_to_num(examples.future[:, list(fitting.TIMES).index(3)])
    shares = (examples.kind == KINDS.index("vehicle")) * np.where(
        (speed < _SLOW) & (speed > _STANDING), _SLOW_FACTOR, 1
    )
    shares *= np.where(abs(later[:, 2]) > _TURN, _TURN_FACTOR, 1)
    shares *= np.where((speed < _STANDING) & (later[:, 3] > 3 * _STANDING), _START_FACTOR, 1)
    network = fitting.fit_network(
        unfitted("vehicle"), examples, shares, _ROUNDS, rng, progress=True
    )
    return jax.tree.map(lambda array: np.asarray(array, float).round(_DECIMALS), network)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("drives", type=Path)
    parser.add_argument("others", type=Path, nargs="*")
    parser.add_argument(
        "--out", type=Path, default=Path(storage.__file__).with_name("vehicles.json")
    )
    args = parser.parse_args()
    storage.write(
        args.out,
        {"vehicle": fit_vehicles([read(args.drives, columns=COLUMNS), *map(read, args.others)])},
    )


if __name__ == "__main__":
    main()
