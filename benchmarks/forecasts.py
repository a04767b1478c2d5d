"""The time of a forecast for 100 road users, beside that of one plan's first contact with them."""

import numpy as np

import jaxrisk
from benchmarks.timing import by_round, ratio_header, ratio_row

_USERS, _PAST, _TIMES = 100, 0.1 * np.arange(-10, 1), 0.1 * np.arange(1, 31)


def table(rounds: int = 9) -> list[list[str]]:
    rng = np.random.default_rng(0)
    forecaster = jaxrisk.KinematicForecaster()
    car = jaxrisk.Vehicle(4.5, 1.8, 1500.0)
    model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())
    ego = jaxrisk.EgoState(np.outer(_TIMES, [12.0, 0, 0]), 12.0)
    speed = rng.uniform(9, 14, (_USERS, 1))
    place, lane = np.divmod(np.arange(_USERS)[:, None], 4)
    rows = [ratio_header("100 road users, 30 steps", "`first_contact`")]
    for name, start in (
        ("On four lanes, 20 m apart", 20.0 * place - 230),
        ("All out of reach", 20.0 * place + 500),
    ):
        history = np.stack(
            np.broadcast_arrays(start + speed * _PAST, 3.5 * (lane - 1), 0.0, speed), -1
        )
        modes = forecaster(history, 0.1, _TIMES)
        calls = (
            lambda history=history: forecaster(history, 0.1, _TIMES),
            lambda modes=modes: jaxrisk.first_contact(model, ego, modes).total_probability(),
        )
        rows.append(ratio_row(name, *np.median(by_round(*calls, rounds=rounds), 2).T, "ms"))
    return rows
