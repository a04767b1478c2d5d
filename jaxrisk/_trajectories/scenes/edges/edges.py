"""A road's edges, and how far vehicles are from them."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import (
    Numeric,
    PyTree,
    array_library,
    brief,
    float_type,
    read_mask,
    to_jax,
)
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import Replaceable, assign, pytree
from jaxrisk._states.base import checked_index
from jaxrisk._states.ego import EgoState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.scenes.batches import (
    first_steps,
    recomputed,
    run_padded,
    with_last_step_repeated,
    with_padded_steps,
)
from jaxrisk._trajectories.scenes.boxes import Given, with_leading
from jaxrisk._trajectories.scenes.clearance import result_shape
from jaxrisk._trajectories.scenes.edges.areas import rings_of
from jaxrisk._trajectories.scenes.edges.crossings import warn_of_crossings
from jaxrisk._trajectories.scenes.edges.gaps import Drives, gaps
from jaxrisk._trajectories.scenes.edges.lines import joined, read_lines, simplified
from jaxrisk._trajectories.scenes.edges.margins import Egos, margins
from jaxrisk._trajectories.scenes.edges.segments import Layout, layout_of, padded
from jaxrisk._trajectories.separation.separation import Separation, out_of_reach

_SWEPT_GAPS = functools.partial(gaps, True)
_GAPS_AT_STEPS = functools.partial(gaps, False)


def _for_each_map(kernel: Callable[[Layout, PyTree], PyTree], layout: Layout, tree: PyTree) -> Any:
    if not layout.count.ndim:
        return kernel(layout, tree)
    maps = len(layout.count)
    tree = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (maps, *leaf.shape[1:])), tree)
    return jax.lax.map(recomputed(lambda both: _for_each_map(kernel, *both)), (layout, tree))


_compiled = wide_jit(_for_each_map, static_argnums=0)


@pytree
class Edges(Replaceable):
    """The edges of a road, as a pytree. Make it once, outside `jit`, and pass it in.

    A point is on the road if it is on the free side of the nearest edge. So the lines must not
    cross, which gives a warning, and none may lie off the road: for such obstacles, use `of_area`.
    Maps of up to 4096 segments share one shape, and so one compiled program.

    Args:
        lines: Polylines of x and y in metres, each with shape [points, 2], and with the free side
            on its left. A ring repeats its first point, and a wall that is free on both sides is
            given once each way. A line that begins within 1 cm of where one ends is joined to it,
            and points within 4 mm of a straight line are dropped.
    """

    _layout: Layout = field(init=False)

    def __init__(self, lines: Iterable[Numeric]) -> None:
        assign(self, _layout=layout_of(simplified(joined(read_lines(lines)))))
        warn_of_crossings(self.segments)

    def _init_from(self, original: Self, construct: Callable, fields: dict[str, Any]) -> None:
        assign(self, _layout=original._layout)

    @classmethod
    def _of(cls, layout: Layout) -> Self:
        return assign(object.__new__(cls), _layout=layout)

    @classmethod
    def of_area(cls, geometry: Any) -> Self:
        """The edges of a drivable area. An obstacle of any outline is a hole in it.

        Args:
            geometry: A valid shapely `Polygon` or `MultiPolygon`, in metres. Its parts that are
                under 1 cm wide are not road, and a hole counts however thin it is.
        """
        return cls._of(layout_of(rings_of(geometry)))

    @classmethod
    def stack(cls, maps: Iterable["Edges"]) -> Self:
        """Maps of any sizes as one, whose axis goes with the first axis of the poses or states.

        It can also be mapped over by `jax.vmap`, and indexed.
        """
        layouts = []
        for place, each in enumerate(maps):
            checks.instance(f"maps[{place}]", each, Edges)
            if each.shape or is_traced(each):
                raise ValueError(f"maps[{place}] must be a single map, and not traced")
            layouts.append(each._layout)
        if not layouts:
            raise ValueError("maps must hold at least one map")
        groups = max(layout.boxes.shape[1] for layout in layouts)
        alike = [padded(layout, groups) for layout in layouts]
        return cls._of(jax.tree.map(lambda *leaves: to_jax(np.stack(leaves)), *alike))

    @property
    def shape(self) -> tuple[int, ...]:
        """Empty for a single map, and [maps] for a stack."""
        return self._layout.count.shape

    def __getitem__(self, index: Any) -> Self:
        """Some of a stack's maps."""
        index = checked_index(index, self.shape)
        return jax.tree.map(lambda leaf: leaf[*index, ...], self)

    @property
    def segments(self) -> np.ndarray:
        """A single map's segments, to draw them: x and y of both ends, with shape [count, 2, 2]."""
        if self.shape or is_traced(self):
            raise ValueError("segments are those of a single map that is not traced: index a stack")
        origin, table, _, count = (np.asarray(leaf, float) for leaf in self._layout)
        centre, axis, half = np.split(table[: int(count), :5], [2, 4], axis=1)
        return origin + np.stack([centre - half * axis, centre + half * axis], 1)

    def clearance(
        self, poses: Numeric, sizes: Numeric, *, valid: Numeric | None = None, swept: bool = True
    ) -> jax.Array:
        """The signed metres from boxes to the nearest edge, with shape [..., steps].

        It is negative for a box that crosses an edge or lies off the road: the depth of its worst
        corner, or that to which an edge reaches into it. The gradient then leads back. It has every
        derivative.

        Args:
            poses: The x and y of the centre in metres, and the heading in radians, with shape
                [..., steps, 3].
            sizes: The length and width in metres, with shape [..., 2].
            valid: A mask that broadcasts to [..., steps]. An entry that is False may hold NaN and
                gives 1e9, and nothing is swept to or from it.
            swept: Whether entry k is the least gap on the way from step k − 1 to step k, or only
                that at step k. On the road, a sweep is too safe by at most what a corner turns
                in that step.
        """
        checks.instance("swept", swept, bool, np.bool_)
        given = Given.of(poses, sizes)
        valid = read_mask(valid)
        shape = self._with_maps("poses", result_shape(valid, given))
        rank = len(shape)
        valid = None if valid is None else with_leading(valid, rank)
        drives = Drives(given.checked(valid, rank), valid)
        if 0 in shape:
            return jnp.zeros(shape, float_type())
        kernel = _SWEPT_GAPS if swept else _GAPS_AT_STEPS
        padded = with_padded_steps(shape, drives, self)
        metres = self._run(kernel, with_last_step_repeated(drives, padded), padded)
        return first_steps(metres, shape[-1])

    def separation(self, vehicle: Vehicle, ego: EgoState) -> Separation:
        """How many stds lie between an ego that is unsure of its own pose and the edges.

        All edges are one object with one mode, so `by_step` has shape [..., 1, 1, steps]. The ego's
        errors persist, as in `separation`. Its risk is in joules: the ego's whole kinetic energy.

        Args:
            vehicle: The ego's rectangle and mass. Its sizes may be arrays [...].
            ego: Its states, with shape [..., steps].
        """
        checks.instance("vehicle", vehicle, Vehicle)
        checks.instance("ego", ego, EgoState)
        if not ego.shape:
            raise ValueError("ego must have shape [..., steps], a state for each step, not []")
        leading = checks.common_shape(ego=ego.shape[:-1], vehicle=vehicle.shape)
        shape = self._with_maps("ego", (*leading, ego.shape[-1]))
        if 0 in shape:
            scores: Any = out_of_reach((*shape[:-1], 1, 1), shape[-1])
        else:
            xp = array_library(vehicle)
            length, width, mass = (
                xp.broadcast_to(each, shape[:-1]) for each in jax.tree.leaves(vehicle)
            )
            states = ego if ego.shape == shape else ego._broadcast_to(shape)
            padded = with_padded_steps(shape, ego, vehicle, self)
            egos = Egos(states._padded(-1, padded[-1]), xp.stack([length, width], -1), mass)
            scores = self._run(margins, egos, padded)
        weights = to_jax(np.ones((1, 1)))
        by_step = first_steps(scores.by_step, shape[-1])
        return Separation(by_step, weights, scores.log_tail, scores.severity)

    def _with_maps(self, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The result's shape, whose first axes are those of the stack."""
        stacked = len(self.shape)
        pairs = zip(shape[:stacked], self.shape, strict=False)
        if len(shape) <= stacked or any(size not in (1, maps) for size, maps in pairs):
            raise ValueError(
                f"{name} must begin with the axes of the stacked maps, {list(self.shape)}, "
                f"before its steps; it has {list(shape)} with those. To use the same for all maps, "
                "put [None] first"
            )
        return self.shape + shape[stacked:]

    def _run(self, kernel: Callable[..., PyTree], tree: PyTree, shape: tuple[int, ...]) -> Any:
        layout = self._layout
        if len(shape) == 1:
            return _compiled(kernel, layout, tree)
        if self.shape:
            return run_padded(lambda both: _compiled(kernel, *both), (layout, tree), shape)
        return run_padded(functools.partial(_compiled, kernel, layout), tree, shape, layout)

    def __repr__(self) -> str:
        return f"Edges(segments={brief(self._layout.count)})"
