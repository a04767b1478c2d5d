"""The paper's precomputed heading intervals, on its polar grid."""

import math

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import to_jax
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import pytree
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals
from jaxrisk._states.vehicle import Vehicle

# 128 MiB in float32.
_MOST_ENTRIES = 2**25


@pytree
class IntervalTable:
    """For each position of an object's centre, the headings at which its circles touch the ego's.

    `interval_table` makes one. All is in the ego's frame, and the front circles come first.

    Attributes:
        position: [nodes, 2] The x and y of each node, in metres.
        area: [nodes] Its weight in the trapezoid rule, in m².
        cuts: [nodes, pieces + 1] Headings from 0 to 2π, in order. Between two of them, the same
            circle pairs touch. A piece may be empty.
        shares: [nodes, pieces, ego circles, object circles] One over the number of pairs that touch
            in a piece, for each of those pairs, and zero for the others.
    """

    position: jax.Array
    area: jax.Array
    cuts: jax.Array
    shares: jax.Array


def has_fixed_size(ego: Vehicle, obj: Vehicle) -> bool:
    sizes = (ego.length, ego.width, obj.length, obj.width)
    return not is_traced(sizes) and not any(size.ndim for size in sizes)


def require_room(entries: int, table: object, cure: str) -> None:
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"{table} needs {entries:.2g} table entries, "
            f"past the limit of {_MOST_ENTRIES:.2g}: {cure}"
        )


def trapezoid(end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of the trapezoid rule from 0 to `end`."""
    weights = np.full(count, end / (count - 1))
    weights[[0, -1]] /= 2
    return np.linspace(0, end, count), weights


def widest_spacing(cover: Cover, radial: int, angular: int) -> float:
    """Between two neighbouring nodes, in metres."""
    reach, _ = cover.reach
    return reach * max(1 / (radial - 1), math.tau / (angular - 1))


def interval_table(
    ego: Vehicle, obj: Vehicle, radial: int = 20, angular: int = 20
) -> IntervalTable:
    """Precompute the paper's heading intervals for two vehicles' circles, as JAX arrays.

    `Polar` sums this table. A circle pair's share of the collision probability is

        Σ over nodes of area · density(position) · Σ over pieces of P(heading in piece) · shares

    Args:
        ego: The ego vehicle, with one plain size.
        obj: The other road user, with one plain size.
        radial: The number of nodes along the radius, from 0 to where no circles can touch.
        angular: The number of nodes round the circle, with both 0 and 2π.
    """
    checks.instance("ego", ego, Vehicle)
    checks.instance("obj", obj, Vehicle)
    radial = checks.count("radial", radial, 2)
    angular = checks.count("angular", angular, 3)
    if not has_fixed_size(ego, obj):
        raise ValueError(
            "interval_table needs each length and width as one plain number: "
            "make the vehicles outside jit, with one size each"
        )
    pairs = ego.circles * obj.circles
    # Each pair's two ends cut the headings at a node.
    pieces = 2 * pairs + 1
    grid = f"a polar grid of {radial} × {angular} nodes"
    require_room(radial * angular * pieces * pairs, grid, "use fewer nodes")

    cover = Cover.of(ego, obj)
    reach, _ = cover.reach
    radii, radial_weights = trapezoid(reach, radial)
    angles, angular_weights = trapezoid(math.tau, angular)
    x = np.outer(radii, np.cos(angles)).ravel()
    y = np.outer(radii, np.sin(angles)).ravel()
    cuts, shares = disjoint_intervals(*pair_intervals(cover, x, y))
    return IntervalTable(
        position=to_jax(np.stack([x, y], -1)),
        area=to_jax(np.outer(radii * radial_weights, angular_weights).ravel()),
        cuts=to_jax(cuts),
        shares=to_jax(shares.reshape(len(x), pieces, *cover.circles)),
    )
