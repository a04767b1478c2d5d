"""Any number of forecasts as batches of one shape, from the present step on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrisk
from planners._mpc.budgeted.ending import Parting, partings
from planners._mpc.dynamics import HEADING, POSITION
from planners._mpc.forecast import Forecast, Slots, tabulate, velocity
from planners._mpc.path import Path
from planners._mpc.problem import Problem

_SLOTS = 8


class Batch(NamedTuple):
    circles: int
    slots: Slots
    parting: Parting


class Traffic(NamedTuple):
    forecasts: int
    batches: list[Batch]


def _from_now(slots: Slots, dt: float) -> Slots:
    """Forecasts begin a step ahead. Each is carried back to the present, so that the first step is swept too."""
    now, first = slots.mean[:, 0].copy(), slots.mean[:, 0]
    now[:, POSITION] -= dt * velocity(first)
    if slots.valid.shape[1] > 1:
        goes_on = slots.valid[:, 1]
        now[goes_on, : HEADING + 1] = (2 * first - slots.mean[:, 1])[goes_on, : HEADING + 1]
    valid, cov = (np.concatenate([field[:, :1], field], 1) for field in (slots.valid, slots.cov))
    return slots._replace(valid=valid, mean=np.concatenate([now[:, None], slots.mean], 1), cov=cov)


@jax.jit
def _of_one_impact(severity: jaxrisk.Severity) -> Any:
    return severity(jaxrisk.Impact(*jax.numpy.ones(4)))


def tells_pairs_apart(severity: jaxrisk.Severity) -> bool:
    return bool(_of_one_impact.eval_shape(severity).shape)


def in_batches(
    forecasts: Sequence[Forecast], problem: Problem, path: Path, circles: Sequence[int], dt: float
) -> Traffic:
    by_circles = tells_pairs_apart(problem.severity)
    counts = [forecast.vehicle.circles if by_circles else 1 for forecast in forecasts]
    batches = []
    for count in sorted({*counts, *(circles if by_circles else [1])}):
        members = {index: forecast for index, forecast in enumerate(forecasts) if counts[index] == count}
        table = _from_now(tabulate(members, len(problem.target_speed), problem.origin), dt)
        for start in range(0, max(len(table.weight), 1), _SLOTS):
            slots = table.taken(np.s_[start:]).filled_to(_SLOTS)
            batches.append(Batch(count, slots, partings(slots, problem, path)))
    return Traffic(len(forecasts), batches)
