"""From a forecaster's paths, in its own frame and distribution, to Gaussian modes in the world."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, broadcast, read, read_mask
from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import turn_covariance
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._base.rounding import fine_positions
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED, rounding_remainder
from jaxrisk._states.course import Course, Path, follow
from jaxrisk._states.network_output import Layout, one_of, read_scores, read_spread
from jaxrisk._states.object import ObjectState

# Three Gaussians that stand for a unit Laplace distribution, fitted to the ratios of its tail and density to 2e-5.
_LAPLACE_STDS, _LAPLACE_WEIGHTS = (
    np.array([0.6411, 1.7392, 3.0075]),
    np.array([0.4966, 0.4576, 0.0458]),
)
# No road user gets further from where it is than this many metres, and this many more each second.
_JUMP, _FASTEST = 10.0, 100.0


class _Present(NamedTuple):
    """The present states, with the axes [objects, 1, 1, ...]."""

    state: ObjectState
    xp: Any

    def offset(self, name: str, pose: Any, valid: Any) -> Any:
        """The x and y of poses in the world less the present ones, exact at map coordinates."""
        rest = rounding_remainder(name, pose, valid)[..., POSITION]
        mean, own_rest = self.state.mean[..., POSITION], self.state._remainder[..., POSITION]
        if self.xp is np:
            return pose[..., POSITION] - mean - own_rest
        return precision_barrier(jnp.asarray(pose[..., POSITION]) - mean) + (rest - own_rest)

    def frame(self, name: str, frame: Any) -> tuple[Any, Any]:
        """A frame's origin, from the present position, and its angle. The world's has no origin."""
        if isinstance(frame, str):
            checks.choice(name, frame, ("world", "now"))
            return (None, 0.0) if frame == "world" else (0.0, self.state.mean[..., HEADING])
        pose, shape = read(name, frame, (3,)), self.state.shape
        if pose.shape[:-1] not in ((), shape[:1]):
            raise ValueError(
                f"{name} must have shape [3] or [{shape[0]}, 3], not {list(pose.shape)}"
            )
        valid = self.xp.ones(shape, bool) if self.state.valid is None else self.state.valid
        pose = checks.screened(name, broadcast(pose.reshape(-1, 1, 1, 3), (*shape, 3)), valid=valid)
        return self.offset(name, fine_positions(name, frame, pose, None, valid), valid), pose[
            ..., HEADING
        ]

    def placed(self, mean: Any, cov: Any, course: Course, valid: Any) -> ObjectState:
        """States from means whose x and y are relative to the present ones."""
        origin, rest = (
            self.state.mean * np.array([1, 1, 0, 0]),
            self.state._remainder * np.array([1, 1, 0]),
        )
        if self.xp is np:
            mean = mean + origin + np.pad(rest, [(0, 0)] * 3 + [(0, 1)])
            return ObjectState(mean, cov, course.heading_std, course.speed_std, valid=valid)
        local = ObjectState(mean, cov, course.heading_std, course.speed_std, valid=valid)
        moved = precision_barrier(origin + local.mean)
        dropped = jax.lax.stop_gradient(local.mean - precision_barrier(moved - origin))[..., POSE]
        return unchecked_replace(local, mean=moved, _remainder=local._remainder + rest + dropped)


def _read_times(times: Numeric, steps: int) -> np.ndarray:
    if is_traced(times):
        raise ValueError("times must be plain numbers, not traced ones")
    times = read("times", times).astype(float)
    if times.shape != (steps,) or not steps:
        raise ValueError(
            f"times must have one entry for each of the {steps} steps, not {list(times.shape)}; see axes"
        )
    checks.require("times", times, checks.NON_NEGATIVE)
    if (np.diff(times) <= 0).any():
        raise ValueError("times must increase from step to step")
    return times


def _read_present(now: ObjectState, objects: int, xp: Any) -> _Present:
    checks.instance("now", now, ObjectState)
    if (now.shape or (1,)) != (objects,):
        raise ValueError(
            f"now must have one state for each of the {objects} objects, not {list(now.shape)}; see axes"
        )

    def spread_out(leaf: Any) -> Any:
        leaf = np.asarray(leaf, bool if leaf.dtype == bool else float) if xp is np else leaf
        return leaf.reshape(objects, 1, 1, *leaf.shape[len(now.shape) :])

    state = jax.tree.map(spread_out, now)
    if (valid := state.valid) is not None:
        state = jax.tree.map(
            lambda leaf: xp.where(valid[(..., *[None] * (leaf.ndim - 3))], leaf, 0), state
        )
    return _Present(unchecked_replace(state, valid=valid), xp)


def _entries(cov: Any) -> tuple[Any, Any, Any]:
    return cov[..., 0, 0], (cov[..., 0, 1] + cov[..., 1, 0]) / 2, cov[..., 1, 1]


def _turned(cov: Any, angle: Any, xp: Any) -> Any:
    xx, xy, yy = turn_covariance(*_entries(cov), xp.cos(angle), xp.sin(angle))
    return xp.stack([xx, xy, xy, yy], -1).reshape(*xx.shape, 2, 2)


def _course(present: _Present, offset: Any, cov: Any, times: np.ndarray, valid: Any) -> Course:
    now, xp = present

    def after(first: Any, rest: Any) -> Any:
        return xp.concatenate([xp.broadcast_to(first, (*rest.shape[:2], 1)), rest], -1)

    x, y = after(0.0, offset[..., 0]), after(0.0, offset[..., 1])
    # The jump from a tracker's spread to a network's first is no motion, so the present takes the latter.
    first = valid.argmax(-1)[..., None]
    xx, xy, yy = (after(xp.take_along_axis(entry, first, -1), entry) for entry in _entries(cov))
    own = Course(now.mean[..., HEADING], now.mean[..., SPEED], now.heading_std, now.speed_std)
    return follow(Path(x, y, xx, xy, yy, np.r_[0.0, times]), after(True, valid), own, xp)


def _laplace_parts(cov: Any, weights: Any) -> tuple[Any, Any]:
    """Nine Gaussians for each mode. The two axes are independent, so each takes its three stds by itself."""
    objects, modes, steps = cov.shape[:3]
    ratios, shares = _LAPLACE_STDS**2 / 2, np.outer(_LAPLACE_WEIGHTS, _LAPLACE_WEIGHTS).ravel()
    factors = np.array([np.diag([x, y]) for x in ratios for y in ratios])
    count = modes * len(shares)
    cov = (cov[:, :, None] * factors[:, None]).reshape(objects, count, steps, 2, 2)
    return cov, (weights[..., None] * shares).reshape(objects, count)


def forecast_modes(
    positions: Numeric,
    times: Numeric,
    now: ObjectState,
    *,
    frame: Any,
    spread_frame: Any,
    axes: Any,
    spreads: dict[str, Numeric],
    corr: Numeric | None,
    scores: dict[str, Numeric],
    valid: Numeric | None,
) -> tuple[ObjectState, Any]:
    """The states [objects, modes, steps] and weights [objects, modes] of `Mixture.from_forecast`."""
    xp: Any = (
        jnp if is_traced(positions, now, frame, spread_frame, spreads, corr, scores, valid) else np
    )
    points = read("positions", positions, (2,))
    layout = Layout(axes, points)
    if not layout.shape[1]:
        raise ValueError("positions must have at least one mode")
    times, present = _read_times(times, layout.shape[2]), _read_present(now, layout.shape[0], xp)
    is_masked = valid is not None or now.valid is not None
    valid = layout.arranged("valid", read_mask(True if valid is None else valid))
    valid = valid if now.valid is None else valid & present.state.valid
    kind, spread = one_of(spreads)
    cov, weights = (
        read_spread(kind, spread, corr, layout, valid),
        read_scores(scores, valid.any(-1)),
    )

    origin, angle = present.frame("frame", frame)
    spread_angle = angle if spread_frame is None else present.frame("spread_frame", spread_frame)[1]
    points = checks.screened("positions", layout.arranged("positions", points, 1), valid=valid)
    points = fine_positions(
        "positions", positions, points, _turned(cov, spread_angle - angle, xp), valid
    )
    if origin is None:
        offset = present.offset(
            "positions", points[..., [0, 1, 0]] * np.array([1, 1, 0], points.dtype), valid
        )
    else:
        x, y, cos, sin = points[..., 0], points[..., 1], xp.cos(angle), xp.sin(angle)
        offset = origin + xp.stack([cos * x - sin * y, sin * x + cos * y], -1)
    near = checks.Rule(
        f"be within {_JUMP:g} m and {_FASTEST:g} m/s (are frame, axes and times right?)",
        lambda value: (value**2).sum(-1) <= (_JUMP + _FASTEST * times) ** 2,
    )
    offset = checks.screened("positions, measured from now,", offset, near, valid=valid)

    course = _course(present, offset, _turned(cov, spread_angle, xp), times, valid)
    mean = xp.concatenate([offset, xp.stack([course.heading, course.speed], -1)], -1)
    if xp is jnp:
        # Comparisons would hide a NaN from the headings of the steps around it.
        well_formed = jnp.isfinite(offset).all((-2, -1)) & jnp.isfinite(cov).all((-3, -2, -1))
        mean = checks.nan_unless(well_formed & present.state._is_well_formed()[..., 0], mean)
    if kind == "laplace_scale":
        cov, weights = _laplace_parts(cov, weights)
        mean, course, valid = jax.tree.map(
            lambda leaf: leaf.repeat(len(_LAPLACE_STDS) ** 2, 1), (mean, course, valid)
        )
    return present.placed(
        mean, _turned(cov, spread_angle, xp), course, valid if is_masked else None
    ), weights
