"""Made-up towns and drives, and their true gaps by shapely. It shares no code with the library."""

import numpy as np
import shapely

SIZES = np.array([[4.6, 1.9], [12.0, 2.5], [1.8, 0.6], [0.5, 0.5], [5.5, 2.0]])
CAR = SIZES[0]
BLOCK = 80.0


def outlines(poses: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Polygons [...] for poses [..., 3] and sizes that broadcast to [..., 2]."""
    turn = np.exp(1j * poses[..., 2:])
    length, width = np.moveaxis(np.asarray(sizes), -1, 0)[..., None]
    offsets = (
        length * np.array([1, 1, -1, -1, 1]) / 2 + width * np.array([-1j, 1j, 1j, -1j, -1j]) / 2
    )
    corners = poses[..., :1] + 1j * poses[..., 1:2] + turn * offsets
    return shapely.polygons(corners[..., None].view(float))


def arcs(starts: np.ndarray, speed: np.ndarray, curvature: np.ndarray, steps: int) -> np.ndarray:
    """Poses [drives, steps, 3] that are 0.1 s apart, from poses [drives, 3]."""
    way = np.reshape(speed, (-1, 1)) * 0.1 * np.arange(steps)
    turn = np.reshape(curvature, (-1, 1)) * way
    chord = way * np.sinc(turn / (2 * np.pi))
    x, y, heading = np.asarray(starts, float).T[..., None]
    middle = heading + turn / 2
    return np.stack([x + chord * np.cos(middle), y + chord * np.sin(middle), heading + turn], -1)


def random_arcs(
    rng: np.random.Generator, starts: np.ndarray, steps: int, top_speed: float = 15.0
) -> np.ndarray:
    """Some stand, and some go straight."""
    count = len(starts)
    speed = rng.uniform(-0.1 * top_speed, top_speed, count).clip(0)
    curvature = rng.normal(0, 0.025, count) * (rng.random(count) < 0.7)
    return arcs(starts, speed, curvature, steps)


def between_steps(poses: np.ndarray, count: int) -> np.ndarray:
    """[..., steps, count, 3] From the step before to each step, both included."""
    earlier = poses[..., np.maximum(np.arange(poses.shape[-2]) - 1, 0), :]
    return np.linspace(earlier, poses, count, axis=-2)


def town(streets: int) -> shapely.Geometry:
    """So many winding streets each way, 8 m wide, with a triangular island at each junction."""
    along = np.arange(-BLOCK / 2, BLOCK * (streets - 0.5) + 1, 4.0)
    pieces = []
    for across in BLOCK * np.arange(streets):
        aside = across + 4 * np.sin(2 * np.pi * along / BLOCK) ** 3
        pieces.append(shapely.LineString(np.column_stack([along, aside])))
        pieces.append(shapely.LineString(np.column_stack([aside, along])))
    paved = shapely.union_all(shapely.buffer(pieces, 4.0, cap_style="flat", join_style="mitre"))
    paved = paved.buffer(5.0, quad_segs=3).buffer(-5.0, quad_segs=6)
    junctions = BLOCK * np.indices((streets, streets)).reshape(2, -1).T
    islands = shapely.polygons(junctions[:, None] + [[2.0, 2.0], [3.5, 2.0], [2.0, 3.5]])
    return paved.difference(shapely.union_all(islands))


def on_streets(rng: np.random.Generator, streets: int, count: int) -> np.ndarray:
    """Poses [count, 3] near the middles of the town's eastward streets."""
    x = rng.uniform(-BLOCK / 2 + 3, BLOCK * (streets - 0.5) - 3, count)
    y = BLOCK * rng.integers(streets, size=count) + 4 * np.sin(2 * np.pi * x / BLOCK) ** 3
    return np.column_stack([x, y + rng.normal(0, 1, count), rng.normal(0, 0.15, count)])


def gaps_to_edges(area: shapely.Geometry, bodies: np.ndarray) -> np.ndarray:
    """Zero for a body that is not wholly in the area."""
    shapely.prepare(area)
    is_inside = shapely.covers(area, bodies)
    gaps = np.zeros(bodies.shape)
    gaps[is_inside] = shapely.distance(area.boundary, bodies[is_inside])
    return gaps


def depths(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For convex polygons that overlap: how far the origin lies inside all their differences."""
    own, other = (shapely.get_coordinates(each).reshape(-1, 5, 2) for each in (first, second))
    differences = (own[:, :, None] - other[:, None]).reshape(len(own), -1, 2)
    hulls = shapely.convex_hull(shapely.multipoints(differences))
    return shapely.distance(shapely.boundary(hulls), shapely.Point(0, 0))


def chance_of_leaving(
    area: shapely.Geometry, poses: np.ndarray, std: np.ndarray, samples: int, seed: int = 0
) -> float:
    """For a car whose errors persist, with the stds along and across its way and of its heading."""
    along, across, turn = (np.random.default_rng(seed).normal(size=(samples, 3)) * std).T[..., None]
    way = between_steps(poses, 4)[1:, 1:].reshape(-1, 3)
    x, y, heading = np.concatenate([poses[:1], way]).T
    cos = np.cos(heading)
    sin = np.sin(heading)
    drawn = [x + cos * along - sin * across, y + sin * along + cos * across, heading + turn]
    shapely.prepare(area)
    return 1 - shapely.covers(area, outlines(np.stack(drawn, -1), CAR)).all(1).mean()
