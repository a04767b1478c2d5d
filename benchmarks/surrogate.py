"""The separation: its distance from the first contact, its jumps, and where its gradient leads."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks.paths import TIMES
from benchmarks.timing import figure

_CANDIDATES, _HALVINGS, _FARTHEST = 64, 14, 60.0
# The object's length and width, its heading from the ego's and its speeds, and the most std of its
# heading.
_KINDS = {
    "same way": (4.6, 1.9, 0.0, (2, 14), 0.05),
    "oncoming": (4.6, 1.9, np.pi, (4, 14), 0.05),
    "crossing": (4.6, 1.9, 1.5, (3, 12), 0.05),
    "truck merging": (12.0, 2.5, -0.2, (4, 12), 0.03),
    "pedestrian": (0.6, 0.6, -1.3, (0.5, 2), 1.0),
}


class Scene(NamedTuple):
    sizes: tuple[float, float]
    ego: np.ndarray  # [steps, 4], which passes through the object's mean
    obj: jaxrisk.ObjectState  # [1, steps]

    def model(self, shape: str, severity: jaxrisk.Severity) -> jaxrisk.Model:
        ego, obj = (
            jaxrisk.Vehicle(*sizes, 1500.0, circles=3) for sizes in ((4.5, 1.8), self.sizes)
        )
        return jaxrisk.build_model(ego, obj, shape=shape, severity=severity)

    def moved(self, by: jax.Array) -> jaxrisk.EgoState:
        """By [candidates, 2]."""
        return jaxrisk.EgoState(
            self.ego[:, :3] + jnp.pad(by, ((0, 0), (0, 1)))[:, None], self.ego[:, 3]
        )


def draw_scene(index: int) -> Scene:
    """The ego brakes or speeds up, and turns.

    Every other forecast has the correlations of its motion.
    """
    rng = np.random.default_rng(index)
    length, width, heading, speeds, heading_std = list(_KINDS.values())[index % len(_KINDS)]
    std = np.array(
        [
            rng.uniform(0.1, 0.5),
            rng.uniform(0.08, 0.3),
            heading_std * rng.uniform(0.1, 1),
            rng.uniform(0.1, 0.6),
        ]
    )
    now = jaxrisk.ObjectState.from_cov(
        [[0, 0, heading + rng.normal(0, 0.1), rng.uniform(*speeds)]], np.diag(std**2)
    )
    obj = jaxrisk.constant_velocity_forecast(
        now, TIMES, acceleration_std=(rng.uniform(0.1, 0.8), 0.1)
    )
    mean, cov = np.asarray(obj.mean), np.asarray(obj.cov)
    independent = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    speed = np.maximum(rng.uniform(6, 15) + rng.uniform(-4, 1.5) * TIMES, 0)
    turn = rng.normal(0, 0.1) * TIMES
    way = np.cumsum(speed * np.exp(1j * turn)) * TIMES[1]
    ego, meeting = np.stack([way.real, way.imag, turn, speed], -1), rng.integers(10, len(TIMES))
    ego[:, :2] += mean[0, meeting, :2] - ego[meeting, :2]
    return Scene(
        (length, width),
        ego,
        jaxrisk.ObjectState.from_cov(mean, cov * independent if index % 2 else cov),
    )


@jax.jit
def _margins(model: jaxrisk.Model, scene: Scene, by: jax.Array) -> jax.Array:
    return jaxrisk.separation(model, scene.moved(by), scene.obj).margin()


def _placed(model: jaxrisk.Model, scene: Scene, rng: np.random.Generator) -> jaxrisk.EgoState:
    """Moved off in any direction, to margins from −1 to 4.5."""
    angle, wanted = rng.uniform(0, 2 * np.pi, _CANDIDATES), rng.uniform(-1, 4.5, _CANDIDATES)
    direction, distance = np.c_[np.cos(angle), np.sin(angle)], np.full(_CANDIDATES, _FARTHEST / 2)
    for level in range(_HALVINGS):
        found = np.asarray(_margins(model, scene, distance[:, None] * direction))
        distance += np.sign(wanted - found) * _FARTHEST / 2 ** (level + 2)
    return scene.moved(distance[:, None] * direction)


def errors(scenes: int = 40) -> list[list[str]]:
    quantiles, rows = [0, 0.05, 0.5, 0.95, 1], []
    for shape in ("rectangles", "circles"):
        ratios: dict[str, list[np.ndarray]] = {}
        for index in range(scenes):
            scene = draw_scene(index)
            ego = _placed(
                scene.model(shape, jaxrisk.ImpactEnergy()), scene, np.random.default_rng(index)
            )
            for severity in (jaxrisk.ImpactEnergy(), jaxrisk.KineticEnergy()):
                arguments = scene.model(shape, severity), ego, scene.obj
                ours = jaxrisk.separation(*arguments)
                true = jaxrisk.first_contact(*arguments, resolution=8)
                counts = np.asarray(true.total_probability()) > 1e-6
                found = {
                    f"Risk, `{type(severity).__name__}`": ours.total_risk() / true.total_risk()
                }
                if isinstance(severity, jaxrisk.ImpactEnergy):
                    found = {
                        "Probability": ours.total_probability() / true.total_probability(),
                        **found,
                    }
                for name, ratio in found.items():
                    ratios.setdefault(name, []).append(np.asarray(ratio)[counts])
        for name, found in ratios.items():
            rows.append(
                [
                    shape,
                    name,
                    *(figure(each) for each in np.quantile(np.concatenate(found), quantiles)),
                ]
            )
    return [
        ["Shape", "`separation` over `first_contact`", "Least", "5%", "Median", "95%", "Most"],
        *rows,
    ]


@jax.jit
def _climbed(model: jaxrisk.Model, scene: Scene, by: jax.Array) -> jax.Array:
    """The margins after 400 steps of 5 cm along the gradient, with no momentum."""

    def step(by: jax.Array, _: None) -> tuple[jax.Array, None]:
        margins, pull_back = jax.vjp(lambda by: _margins(model, scene, by), by)
        (slope,) = pull_back(jnp.ones_like(margins))
        return by + 0.05 * (margins < 1)[:, None] * slope / (
            jnp.linalg.norm(slope, axis=1, keepdims=True) + 1e-12
        ), None

    return _margins(model, scene, jax.lax.scan(step, by, length=400)[0])


def smoothness(scenes: int = 100) -> list[list[str]]:
    """Each scene's ego is moved along one line through the contact, in steps of 2 mm."""
    rows = [
        [
            "Shape",
            "Largest jump",
            "Above a margin of 2",
            "Median scene, above 2",
            "Starts that stay inside",
        ]
    ]
    for shape in ("rectangles", "circles"):
        jumps, stuck = [], []
        for index in range(scenes):
            scene, rng = draw_scene(index), np.random.default_rng(index)
            model, angle = scene.model(shape, jaxrisk.ImpactEnergy()), rng.uniform(0, np.pi)
            margins = np.asarray(
                _margins(
                    model,
                    scene,
                    np.outer(np.arange(-12, 12, 0.002), [np.cos(angle), np.sin(angle)]),
                )
            )
            rises = np.diff(margins)
            # A kink leaves each rise the median of its neighbours and itself; a jump does not.
            jump = abs(rises[1:-1] - np.median([rises[:-2], rises[1:-1], rises[2:]], 0))
            jumps.append([jump.max(), jump[margins[1:-2] > 2].max(initial=0)])
            stuck.append(np.asarray(_climbed(model, scene, rng.normal(0, 0.7, (32, 2)))) < 0)
        figures = *np.max(jumps, 0), np.median(jumps, 0)[1]
        rows.append(
            [shape, *(f"{each:.3f}" for each in figures), f"{np.sum(stuck)} of {np.size(stuck)}"]
        )
    return rows
