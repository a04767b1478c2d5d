"""Seeded pairs of vehicles from all that the interface accepts, not only from what traffic has."""

import numpy as np

from benchmarks.path_oracle import Body, Case, Paths

# A delivery robot, a pedestrian, a bicycle, a car and a bus.
SIZES = np.array([[0.7, 0.5], [0.5, 0.5], [1.8, 0.6], [4.5, 1.8], [12.0, 2.5]])
MOTIONS = ("drives", "drives", "drives", "stands", "reverses", "slides", "jumps")
FAR_ORIGIN = np.array([691_234.567, 5_334_567.891, 0, 0])


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _std(rng: np.random.Generator, usual: tuple[float, float], largest: float) -> float:
    """Zero, or from a usual range, or from six decades."""
    choice = rng.random()
    if choice < 0.12:
        return 0.0
    return _log_uniform(rng, *(usual if choice < 0.55 else (1e-6 * largest, largest)))


def _growth(rng: np.random.Generator, steps: int) -> np.ndarray:
    """[steps] A factor on a std, which ends at 1."""
    first = rng.choice([1.0, _log_uniform(rng, 0.1, 1), 0.0, 1.5], p=[0.35, 0.5, 0.1, 0.05])
    return 1 + (first - 1) * np.linspace(0, 1, steps)[::-1] * (steps > 1)


def _motion(rng: np.random.Generator, kind: str, times: np.ndarray) -> np.ndarray:
    """[steps, 4]"""
    speed = _log_uniform(rng, 1, 30) * (kind != "stands")
    if kind == "jumps" and rng.random() < 0.5:
        speed = 0.0
    yaw_rate = rng.choice([0, 1, 1]) * rng.uniform(-1, 1) * min(0.7, 6 / (speed + 1e-9), speed / 4)
    direction = rng.uniform(-np.pi, np.pi) + yaw_rate * times
    speeds = np.full_like(times, speed)
    if kind == "reverses":
        speeds = min(speed, 5) * np.linspace(rng.choice([-1, 1]), -1, len(times))
    velocity = speeds * np.exp(1j * direction)
    way = np.cumsum(np.r_[0, (velocity[1:] + velocity[:-1]) / 2 * np.diff(times)])
    heading = direction
    if kind == "slides":
        heading = direction + rng.uniform(-2, 2) + rng.uniform(-1, 1) * times
    if kind == "jumps":
        heading = direction + np.cumsum(
            rng.uniform(-3.1, 3.1, len(times)) * (rng.random(len(times)) < 2 / len(times))
        )
    return np.c_[way.real, way.imag, heading, speeds]


def _position_root(rng: np.random.Generator, heading: np.ndarray, major: float) -> np.ndarray:
    """[steps, 2, 2] Round or thin; along the heading, across it or fixed in the world."""
    minor = major * rng.choice(
        [1, _log_uniform(rng, 0.1, 1), _log_uniform(rng, 1e-3, 0.1), 0], p=[0.2, 0.45, 0.2, 0.15]
    )
    angle = [heading, heading, heading + np.pi / 2, rng.uniform(0, np.pi) + 0 * heading][
        rng.integers(4)
    ]
    growth = _growth(rng, len(heading))
    stds = np.c_[
        major * growth, minor * (growth if rng.random() < 0.6 else _growth(rng, len(heading)))
    ]
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return axes.transpose(2, 0, 1) * stds[:, None]


def _object_cov(rng: np.random.Generator, heading: np.ndarray) -> np.ndarray:
    root = np.zeros((len(heading), 4, 4))
    root[:, :2, :2] = _position_root(rng, heading, _std(rng, (0.03, 3), 100))
    root[:, 3, 3] = rng.uniform(0, 2)
    # The heading and the speed may share any part of the position's error.
    heading_std = _std(rng, (0.01, 3), 10) * _growth(rng, len(heading))
    shared = 0.0
    if rng.random() < 0.45:
        shared = rng.choice([rng.random(), 1 - _log_uniform(rng, 1e-4, 0.1), 1])
        root[:, 3, :2] = rng.normal(0, 0.7, 2) * (abs(root[:, :2, :2]).max(1) > 1e-3)
    angle = rng.choice([0, np.pi / 2, rng.uniform(0, 2 * np.pi)])
    root[:, 2, :3] = np.outer(
        heading_std, [shared * np.cos(angle), shared * np.sin(angle), np.sqrt(1 - shared**2)]
    )
    return root @ root.mT


def _ego_cov(rng: np.random.Generator, heading: np.ndarray, widest_heading: float) -> np.ndarray:
    cov = np.zeros((len(heading), 4, 4))
    if rng.random() < 0.3:
        root = _position_root(rng, heading, _std(rng, (0.03, 0.5), 10))
        cov[:, :2, :2] = root @ root.mT
        std = rng.choice(
            [0, _log_uniform(rng, 1e-3, widest_heading), _log_uniform(rng, 0.03, widest_heading)]
        )
        cov[:, 2, 2] = np.minimum(std * _growth(rng, len(heading)), widest_heading) ** 2
    return cov


def _near_contact(rng: np.random.Generator, case: Case, step: int) -> Case:
    """With the object moved in from afar, until an error of up to five stds makes it touch."""
    paths, stds = Paths(case), rng.uniform(0, 4.6)
    side = np.exp(
        1j
        * rng.choice(
            [case.ego.mean[step, 2] + rng.integers(4) * np.pi / 2, rng.uniform(0, 2 * np.pi)]
        )
    )
    normal = np.array([side.real, side.imag])
    pull = normal @ paths.factors[step, :2]
    # Half of the contacts lie where the error is likeliest to bring them, and half anywhere.
    if rng.random() < 0.5:
        pull = rng.normal(size=7) * (abs(paths.factors[step, :2]).max(0) > 0)
    pull /= np.linalg.norm(pull) + 1e-30
    samples = rng.normal(size=(64, 7)) * (abs(paths.factors[:, [0, 1, 2, 4]]).max((0, 1)) > 0)
    samples = (
        stds * np.r_[samples / (np.linalg.norm(samples, axis=1, keepdims=True) + 1e-30), [-pull]]
    )
    middle = paths.mean[:, :2] - paths.mean[step, :2] + stds * paths.factors[step, :2] @ pull
    distance = paths.reach + 5
    for _ in range(25):
        paths.mean[:, :2] = middle + distance * normal
        least = paths.meet(samples, 3.0)[0].min()
        if least < 1e-3 or distance < 0:
            break
        distance -= min(least, 3.0)
    distance -= rng.choice([2e-3, _log_uniform(rng, 2e-3, 0.3)])
    mean = case.obj.mean.copy()
    mean[:, :2] = case.ego.mean[:, :2] + middle + distance * normal
    return case._replace(obj=case.obj._replace(mean=mean))


def draw_case(seed: int, shape: str, steps: int, widest_ego_heading: float = 0.2) -> Case:
    rng = np.random.default_rng([seed, steps, shape == "circles"])
    times = _log_uniform(rng, 0.02, 1) * np.arange(steps)
    own = _motion(rng, rng.choice(MOTIONS[:5]), times)
    other = _motion(rng, rng.choice(MOTIONS), times)
    step = rng.integers(steps)
    # Much of traffic is parallel, and so are the edges of its contacts.
    if rng.random() < 0.35:
        turn = own[step, 2] - other[step, 2] + rng.integers(4) * np.pi / 2
        way = (other[:, 0] + 1j * other[:, 1]) * np.exp(1j * turn)
        other = np.c_[way.real, way.imag, other[:, 2] + turn, other[:, 3]]
    valid = (rng.random((2, steps)) > rng.choice([0, 0, 0, 0.15])) | (np.arange(steps) == step)
    ego = Body(
        SIZES[rng.choice([0, 3, 3, 4])], own, _ego_cov(rng, own[:, 2], widest_ego_heading), valid[0]
    )
    obj = Body(SIZES[rng.integers(len(SIZES))], other, _object_cov(rng, other[:, 2]), valid[1])
    case = _near_contact(rng, Case(shape, ego, obj), step)
    origin = FAR_ORIGIN * (rng.random() < 0.25)
    return Case(shape, *(body._replace(mean=body.mean + origin) for body in (case.ego, case.obj)))
