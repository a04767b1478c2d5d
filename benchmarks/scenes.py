"""Gaps between boxes and to a road's edges, against shapely; and all pairs of a batch of scenes.

Each measurement of memory or of a first call runs in a process of its own.
"""

import gc
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import shapely
from scipy.stats import norm

import jaxrisk
from benchmarks import path_oracle
from benchmarks import scene_oracle as oracle
from benchmarks.scene_oracle import CAR
from benchmarks.timing import by_round, figure, once, ratio_header, ratio_row

CANDIDATES = 4096
STEPS = 40
VEHICLE = jaxrisk.Vehicle(*CAR, 1500.0)
STD = [0.4, 0.2, 0.02, 0.3]
# A town with so many streets each way has about 200 segments, and about 20,000.
SMALL = 1
LARGE = 12
# So many samples must leave the road, which gives their share a std of under 7%.
_LEAST_COUNT = 200


def candidates(count: int = CANDIDATES) -> np.ndarray:
    """They fan out from one pose before a junction, and about half of them leave the road."""
    starts = np.tile([-20.0, -4.0, 0.0], (count, 1))
    return oracle.random_arcs(np.random.default_rng(0), starts, STEPS, 12.0)


def road_users() -> np.ndarray:
    rng = np.random.default_rng(1)
    return oracle.random_arcs(rng, oracle.on_streets(rng, SMALL, 30), STEPS, 8.0)


def crowds(scenes: int = 64, agents: int = 64, steps: int = 80) -> np.ndarray:
    """Means [scenes, agents, steps, 4], in a square of 100 m."""
    rng = np.random.default_rng(2)
    starts = rng.uniform([-50, -50, -np.pi], [50, 50, np.pi], (scenes * agents, 3))
    poses = oracle.random_arcs(rng, starts, steps).reshape(scenes, agents, steps, 3)
    return np.pad(poses, [(0, 0)] * 3 + [(0, 1)])


def _ragged(area: shapely.Geometry, segments: int) -> shapely.Geometry:
    """With so many segments, which wave by 5 mm and so cannot be merged."""
    fine = area.segmentize(area.length / segments)
    return shapely.transform(fine, lambda points: points + 0.005 * np.sin(97 * points[:, ::-1]))


def _race(name: str, ours: Callable[[], object], theirs: Callable[[], object]) -> list[str]:
    # Python's collector would take most of shapely's time, in a process with so many objects.
    gc.disable()
    own_seconds, their_seconds = np.median(by_round(ours, theirs, rounds=7, repeats=2), 2).T
    gc.enable()
    return ratio_row(name, own_seconds, their_seconds, "ms")


def table() -> list[list[str]]:
    own = candidates()
    others = road_users()
    area = oracle.town(SMALL)
    shapely.prepare(area)
    road = jaxrisk.Edges.of_area(area)

    def overlaps() -> object:
        bodies = oracle.outlines(own, CAR)
        trees = map(shapely.STRtree, oracle.outlines(others, CAR).T)
        return [tree.query(each, "intersects") for tree, each in zip(trees, bodies.T, strict=True)]

    def covered() -> object:
        return shapely.covers(area, oracle.outlines(own, CAR))

    def boxes(poses: np.ndarray, swept: bool = True) -> jax.Array:
        return jaxrisk.clearance(poses[:, None], CAR, others, CAR, swept=swept)

    def gradient_of(gaps: Callable[[np.ndarray], jax.Array]) -> Callable[[], object]:
        gradient = jax.jit(jax.grad(lambda poses: jax.nn.relu(1 - gaps(poses)).sum()))
        return lambda: gradient(own)

    return [
        ratio_header("4096 candidates of 40 steps", "shapely"),
        _race("Against 30 road users, swept", lambda: boxes(own), overlaps),
        _race("The same at the steps", lambda: boxes(own, False), overlaps),
        _race("The gradient, swept", gradient_of(boxes), overlaps),
        _race("Against the edges, swept", lambda: road.clearance(own, CAR), covered),
        _race("The same at the steps", lambda: road.clearance(own, CAR, swept=False), covered),
        _race("The gradient, swept", gradient_of(lambda at: road.clearance(at, CAR)), covered),
    ]


def maps() -> list[list[str]]:
    """Each map takes turns with the small one."""
    own = candidates()
    rng = np.random.default_rng(3)
    scattered = oracle.random_arcs(rng, oracle.on_streets(rng, LARGE, CANDIDATES), STEPS, 12.0)
    town = oracle.town(SMALL)
    small = jaxrisk.Edges.of_area(town)

    def row(name: str, area: shapely.Geometry, poses: np.ndarray) -> list[str]:
        road = jaxrisk.Edges.of_area(area)
        calls = lambda: road.clearance(poses, CAR), lambda: small.clearance(own, CAR)
        seconds, for_small = np.median(by_round(*calls, rounds=7, repeats=2), 2).T
        ratios = seconds / for_small
        return [
            name,
            f"{shapely.get_num_coordinates(area):,} and {len(road.segments):,}",
            f"{figure(1e3 * once(lambda: jaxrisk.Edges.of_area(area)))} ms",
            f"{np.median(ratios):.2f}×",
            f"{ratios.max():.2f}×",
        ]

    return [
        ["Map", "Segments given and kept", "Making it", "Time over the small map's", "Worst"],
        row("One junction", town, own),
        row("A town", oracle.town(LARGE), own),
        row("The town, with candidates all over it", oracle.town(LARGE), scattered),
        row("The junction, finely drawn", town.segmentize(town.length / 20_000), own),
        row("The junction, with ragged edges", _ragged(town, 20_000), own),
    ]


def _loss_of_pairs(means: np.ndarray) -> jax.Array:
    states = jaxrisk.ObjectState.from_std(means, STD)
    return jax.nn.relu(3 - jaxrisk.pairwise_separation(states, CAR).margin()).sum()


def _loss_of_boxes(means: np.ndarray) -> jax.Array:
    poses = means[..., :3]
    is_pair = ~np.eye(means.shape[1], dtype=bool)[..., None]
    gaps = jaxrisk.clearance(poses[:, :, None], CAR, poses[:, None], CAR, valid=is_pair)
    return jax.nn.relu(1 - gaps).sum()


def _call_named(name: str) -> Callable[[], object]:
    own = candidates(10 * CANDIDATES)
    others = road_users()
    road = jaxrisk.Edges.of_area(oracle.town(SMALL))
    means = crowds()
    unsure = jaxrisk.EgoState(own[:512], 10.0, 0.04 * np.eye(2), heading_std=0.02)
    forecasts = jaxrisk.ObjectState.from_std(np.pad(others, [(0, 0), (0, 0), (0, 1)]), STD)
    states = jaxrisk.ObjectState.from_std(means[:4], STD)
    energy = jaxrisk.ImpactEnergy()
    model = jaxrisk.build_model(VEHICLE, VEHICLE, shape="rectangles", severity=energy)
    of_pairs = jax.jit(jax.grad(_loss_of_pairs))
    of_boxes = jax.jit(jax.grad(_loss_of_boxes))
    calls = {
        "separation": lambda: jaxrisk.separation(model, unsure, forecasts),
        "boxes": lambda: jaxrisk.clearance(own[:, None], CAR, others, CAR),
        "edges": lambda: road.clearance(own, CAR),
        "unsure": lambda: road.separation(VEHICLE, unsure),
        "pairs": lambda: jaxrisk.pairwise_separation(states, CAR),
        "pairs' gradient": lambda: of_pairs(means),
        "boxes' gradient": lambda: of_boxes(means),
    }
    return calls[name]


_ROWS = {
    "separation": "`separation`: 512 unsure candidates, 30 road users",
    "boxes": "`clearance`: 40,960 candidates, 30 road users",
    "edges": "`Edges.clearance`: 40,960 candidates",
    "unsure": "`Edges.separation`: 512 unsure candidates",
    "pairs": "`pairwise_separation`: 4 scenes",
    "pairs' gradient": "Its gradient: 64 scenes",
    "boxes' gradient": "The gradient of `clearance`, for all pairs of 64 scenes",
}


def costs() -> list[list[str]]:
    def measured(name: str) -> list[float]:
        command = [sys.executable, "-m", "benchmarks.scenes", name]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return [float(each) for each in output.split()]

    found = {name: measured(name) for name in _ROWS}
    baseline, *_ = found["separation"]
    rows = [["Call", "Compiling", "Over `separation`'s", "A later call", "Peak memory"]]
    for name, (compiling, seconds, peak) in found.items():
        cells = f"{compiling:.1f} s", f"{compiling / baseline:.2f}×", f"{figure(1e3 * seconds)} ms"
        rows.append([_ROWS[name], *cells, f"{peak / 1e9:.2f} GB"])
    return rows


def edge_ratios(count: int, samples: int, seed: int = 0) -> np.ndarray:
    """`Edges.separation`'s probability over the counted one, on drives that keep to the street."""
    rng = np.random.default_rng(seed)
    area = oracle.town(SMALL)
    road = jaxrisk.Edges.of_area(area)
    ratios: list[float] = []
    while len(ratios) < count:
        (poses,) = oracle.random_arcs(rng, oracle.on_streets(rng, SMALL, 1), 16)
        std = np.exp(rng.uniform(np.log([0.1, 0.1, 0.005]), np.log([2.5, 1.5, 0.15])))
        mean = np.pad(poses, [(0, 0), (0, 1)])
        cov = jaxrisk.ObjectState.from_std(mean, [*std, 0], frame="object").position_cov
        ego = jaxrisk.EgoState(poses, 10.0, cov, heading_std=std[2])
        estimate = float(road.separation(VEHICLE, ego).total_probability())
        # Those that are estimated far too low would still be counted.
        if estimate < 0.5 and oracle.chance_of_leaving(area, poses, std, 200) > 0.01:
            counted = oracle.chance_of_leaving(area, poses, std, samples, 1)
            if counted * samples >= _LEAST_COUNT:
                ratios.append(estimate / counted)
    return np.array(ratios)


def pair_ratios(count: int, seed: int = 0) -> np.ndarray:
    """`pairwise_separation`'s probability over the oracle's, for two that are both unsure."""
    rng = np.random.default_rng(seed)
    ratios: list[float] = []
    while len(ratios) < count:
        poses = oracle.random_arcs(rng, rng.uniform([-8, -8, -4], [8, 8, 4], (2, 3)), 16, 10.0)
        means = np.pad(poses, [(0, 0), (0, 0), (0, 1)])
        sizes = oracle.SIZES[rng.integers(len(oracle.SIZES), size=2)]
        std = np.exp(rng.uniform(np.log([0.1, 0.1, 0.005, 1]), np.log([1.5, 0.6, 0.1, 1]), (2, 4)))
        states = jaxrisk.ObjectState.from_std(means, std[:, None], frame="object")
        margin = float(jaxrisk.pairwise_separation(states, sizes).margin()[0])
        if 0 < margin < 4:
            covs = np.asarray(states.cov, float)
            valid = np.ones(16, bool)
            bodies = [
                path_oracle.Body(*each, valid) for each in zip(sizes, means, covs, strict=True)
            ]
            true = path_oracle.first_contact(path_oracle.Case("rectangles", *bodies), 12)
            ratios.append(norm.sf(margin) / true.probability)
    return np.array(ratios)


def errors() -> list[list[str]]:
    def row(name: str, ratios: np.ndarray) -> list[str]:
        quantiles = np.quantile(ratios, [0, 0.05, 0.5, 0.95, 1])
        return [name, str(len(ratios)), *map(figure, quantiles)]

    return [
        ["Probability over the truth", "Cases", "Least", "5%", "Median", "95%", "Most"],
        row("`Edges.separation`", edge_ratios(100, 20_000)),
        row("`pairwise_separation`", pair_ratios(200)),
    ]


def _measure(name: str) -> tuple[float, float, int]:
    """The seconds of compiling and of a later call, and the peak bytes of the whole process."""
    call = _call_named(name)
    first = once(call)
    later = min(once(call) for _ in range(2))
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return first - later, later, peak


if __name__ == "__main__":
    print(*_measure(sys.argv[1]))
