"""The speed baseline: the paper's estimator as a CasADi graph, on its 20 × 20 grid.

Overlapping heading intervals are merged, so all circle pairs share one severity. That is its
cheapest form.
"""

import math

import casadi
import numpy as np

import jaxrisk
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals
from jaxrisk._integrators.interval_table import trapezoid

NODES = 20
# The severity under which jaxrisk computes the same risk as this graph.
SEVERITY = {"weights": 1.0, "cases": "head_on"}


def _merged_intervals(cover: Cover, x: float, y: float) -> list[tuple[float, float]]:
    cuts, shares = disjoint_intervals(*pair_intervals(cover, np.array(x), np.array(y)))
    # Rounding lets common-subexpression elimination see that mirrored nodes share their ends.
    cuts, merged = cuts.round(13), []
    for start, end, touches in zip(cuts[:-1], cuts[1:], shares.any(-1), strict=True):
        if touches and end > start:
            merged.append((merged.pop()[0] if merged and merged[-1][1] == start else start, end))
    return merged


def estimator(ego: jaxrisk.Vehicle, obj: jaxrisk.Vehicle) -> casadi.Function:
    """(mean [4], std [4], corr, ego speed) -> (risk, probability).

    The object's state is in the ego's frame.
    """
    mean, std, corr, ego_speed = (casadi.SX.sym("input", size) for size in (4, 4, 1, 1))
    cover, scale = Cover.of(ego, obj), 1 / (math.sqrt(2) * std[2])

    def wound_erf(heading: float) -> casadi.SX:
        return sum(
            casadi.erf((heading + 2 * math.pi * winding - mean[2]) * scale)
            for winding in range(-3, 4)
        )

    total = 0
    for radius, radial_weight in zip(*trapezoid(cover.reach[0], NODES), strict=True):
        for angle, angular_weight in zip(*trapezoid(2 * math.pi, NODES), strict=True):
            x, y = radius * math.cos(angle), radius * math.sin(angle)
            u, v = (x - mean[0]) / std[0], (y - mean[1]) / std[1]
            bell = casadi.exp((2 * corr * u * v - u**2 - v**2) / (2 * (1 - corr**2)))
            headings = sum(
                wound_erf(end) - wound_erf(start) for start, end in _merged_intervals(cover, x, y)
            )
            total += radius * radial_weight * angular_weight / 2 * bell * headings
    probability = total / (2 * math.pi * std[0] * std[1] * casadi.sqrt(1 - corr**2))
    reduced_mass = float(ego.mass * obj.mass / (ego.mass + obj.mass))
    risk = probability * reduced_mass / 2 * (ego_speed**2 + mean[3] ** 2 + std[3] ** 2)
    return casadi.Function(
        "estimator", [mean, std, corr, ego_speed], casadi.cse([risk, probability])
    )


def with_gradient(function: casadi.Function) -> casadi.Function:
    """The risk, and its gradient in the object's mean and the ego's speed."""
    inputs = function.sx_in()
    risk = function(*inputs)[0]
    gradient = casadi.gradient(risk, casadi.vertcat(inputs[0], inputs[3]))
    return casadi.Function("with_gradient", inputs, casadi.cse([risk, gradient]))
