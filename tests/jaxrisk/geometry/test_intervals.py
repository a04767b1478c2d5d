"""The headings at which each pair of circles touches."""

import itertools

import numpy as np
import pytest

import jaxrisk
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals

COVERS = [
    ((5.0, 2.2, 3), (5.0, 2.2, 3)),
    ((4.0, 1.8, 2), (4.4, 1.9, 4)),
    ((0.6, 0.6, 1), (18.0, 2.5, 6)),  # arms longer than the joint radius
    ((4.5, 1.8, 5), (0.6, 0.6, 1)),
]


def cover_and_points(sizes, count):
    cover = Cover.of(
        *(jaxrisk.Vehicle(length, width, circles=circles) for length, width, circles in sizes)
    )
    points = np.random.default_rng(0).uniform(-1, 1, (count, 2)) * cover.reach
    return cover, np.vstack([points, [0, 0], [cover.ego_arm, 0], [100, 0]])


def intersect(first, second):
    overlaps = [(max(a, c), min(b, d)) for a, b in first for c, d in second]
    return [(low, high) for low, high in overlaps if high > low]


def subtract(pieces, taken):
    for low, high in taken:
        pieces = intersect(pieces, [(0, low), (high, 2 * np.pi)])
    return pieces


def algorithm_one(middles, half_widths):
    """The paper's walk over all subsets of pairs, largest first.

    Gives (low, high, subset) for each piece.
    """
    circle = [(0, 2 * np.pi)]
    arcs = [
        intersect(
            circle,
            [(middle - half + turn, middle + half + turn) for turn in (-2 * np.pi, 0, 2 * np.pi)],
        )
        for middle, half in zip(middles, half_widths, strict=True)
    ]
    found = []
    for size in range(len(arcs), 0, -1):
        for subset in itertools.combinations(range(len(arcs)), size):
            common = circle
            for pair in subset:
                common = intersect(common, arcs[pair])
            found += [
                (*piece, subset) for piece in subtract(common, [piece[:2] for piece in found])
            ]
    return found


@pytest.mark.parametrize("sizes", COVERS)
def test_sweep_equals_the_literal_algorithm(sizes):
    cover, points = cover_and_points(sizes, 25)
    middles, half_widths = pair_intervals(cover, *points.T)
    assert half_widths.max() > 1
    for middle, half_width, cuts, shares in zip(
        middles, half_widths, *disjoint_intervals(middles, half_widths), strict=True
    ):
        expected = np.zeros(len(middle), complex)
        for low, high, subset in algorithm_one(middle, half_width):
            expected[list(subset)] += (high - low + 1j * (high**2 - low**2)) / len(subset)
        np.testing.assert_allclose(
            (np.diff(cuts) + 1j * np.diff(cuts**2)) @ shares, expected, atol=1e-9
        )


@pytest.mark.parametrize("sizes", COVERS)
def test_intervals_hold_exactly_the_headings_that_touch(sizes):
    cover, points = cover_and_points(sizes, 200)
    ego_offsets = np.linspace(cover.ego_arm, -cover.ego_arm, cover.circles[0])
    object_offsets = np.linspace(cover.object_arm, -cover.object_arm, cover.circles[1])
    headings = np.random.default_rng(1).uniform(0, 2 * np.pi, 100)
    for point, cuts, shares in zip(
        points, *disjoint_intervals(*pair_intervals(cover, *points.T)), strict=True
    ):
        centres = complex(*point) + np.outer(np.exp(1j * headings), object_offsets)
        touching = abs(centres[:, None] - ego_offsets[:, None]) <= cover.joint_radius
        np.testing.assert_array_equal(
            shares[np.searchsorted(cuts, headings) - 1] > 0, touching.reshape(100, -1)
        )
