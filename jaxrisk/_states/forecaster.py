"""From a forecaster's paths, in its own frame and distribution, to Gaussian modes in the world.

Arrays have the leading axes [objects, modes, steps]. Positions are first made offsets from the
present ones, along the world's axes, which are small enough for float32. The headings and speeds
follow from those, and the present positions are added back at the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, array_library, broadcast, read, read_mask, with_rank
from jaxrisk._base.barriers import precision_barrier
from jaxrisk._base.covariance import covariance_entries, covariance_matrix, turn_covariance
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._base.rounding import fine_positions
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED, rounding_remainder
from jaxrisk._states.course import Course, Path, follow
from jaxrisk._states.network_output import Layout, one_of, read_scores, read_spread
from jaxrisk._states.object import ObjectState

# Three Gaussians that stand for a unit Laplace distribution, fitted to the ratios of its tail and
# density to 2e-5.
_LAPLACE_STDS = np.array([0.6411, 1.7392, 3.0075])
_LAPLACE_WEIGHTS = np.array([0.4966, 0.4576, 0.0458])
# The two axes are independent, so each takes its three stds by itself.
_LAPLACE_PARTS = len(_LAPLACE_STDS) ** 2
# No road user gets further from where it is than this many metres, and this many more each second.
_JUMP = 10.0
_FASTEST = 100.0


class _Frame(NamedTuple):
    origin: Any  # from the present position, or None for the world's frame
    angle: Any


class _Present(NamedTuple):
    """The present states, with the axes [objects, 1, 1, ...]."""

    state: ObjectState
    xp: Any

    def offset(self, name: str, pose: Any, valid: Any) -> Any:
        """The x and y of poses in the world less the present ones, exact at map coordinates."""
        remainder = rounding_remainder(name, pose, valid)[..., POSITION]
        present = self.state.mean[..., POSITION]
        present_remainder = self.state._remainder[..., POSITION]
        if self.xp is np:
            return pose[..., POSITION] - present - present_remainder
        rounded = precision_barrier(jnp.asarray(pose[..., POSITION]) - present)
        return rounded + (remainder - present_remainder)

    def frame(self, name: str, frame: Any) -> _Frame:
        """Read a frame, which is "world", "now" or a pose in the world."""
        if isinstance(frame, str):
            checks.choice(name, frame, ("world", "now"))
            if frame == "world":
                return _Frame(origin=None, angle=0.0)
            return _Frame(origin=0.0, angle=self.state.mean[..., HEADING])

        pose = read(name, frame, (3,))
        shape = self.state.shape
        objects = shape[0]
        if pose.shape[:-1] not in ((), (objects,)):
            raise ValueError(
                f"{name} must have shape [3] or [{objects}, 3], not {list(pose.shape)}"
            )
        valid = self.xp.ones(shape, bool) if self.state.valid is None else self.state.valid
        pose = broadcast(pose.reshape(-1, 1, 1, 3), (*shape, 3))
        pose = checks.screened(name, pose, valid=valid)
        origin = self.offset(name, fine_positions(name, frame, pose, None, valid), valid)
        return _Frame(origin=origin, angle=pose[..., HEADING])

    def placed(self, mean: Any, cov: Any, course: Course, valid: Any) -> ObjectState:
        """States from means whose x and y are relative to the present ones."""
        origin = self.state.mean * np.array([1, 1, 0, 0])
        origin_remainder = self.state._remainder * np.array([1, 1, 0])
        if self.xp is np:
            # The sum is in float64, and the constructor splits off its remainder.
            speed_column = [(0, 0), (0, 0), (0, 0), (0, 1)]
            mean = mean + origin + np.pad(origin_remainder, speed_column)
            return ObjectState(mean, cov, course.heading_std, course.speed_std, valid=valid)

        local = ObjectState(mean, cov, course.heading_std, course.speed_std, valid=valid)
        moved = precision_barrier(origin + local.mean)
        dropped = jax.lax.stop_gradient(local.mean - precision_barrier(moved - origin))[..., POSE]
        remainder = local._remainder + origin_remainder + dropped
        return unchecked_replace(local, mean=moved, _remainder=remainder)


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
    """The modes [objects, modes, steps] and weights [objects, modes] of `Mixture.from_forecast`."""
    xp = array_library(positions, now, frame, spread_frame, spreads, corr, scores, valid)
    points = read("positions", positions, (2,))
    layout = Layout(axes, points)
    objects, modes, steps = layout.shape
    if not modes:
        raise ValueError("positions must have at least one mode")
    times = _read_times(times, steps)
    present = _read_present(now, objects, xp)

    is_masked = valid is not None or now.valid is not None
    valid = layout.arranged("valid", read_mask(True if valid is None else valid))
    if now.valid is not None:
        valid = valid & present.state.valid
    spread_name, spread = one_of(spreads)
    cov = read_spread(spread_name, spread, corr, layout, valid)
    weights = read_scores(scores, valid.any(-1))

    points_frame = present.frame("frame", frame)
    spread_angle = points_frame.angle
    if spread_frame is not None:
        spread_angle = present.frame("spread_frame", spread_frame).angle
    points = checks.screened("positions", layout.arranged("positions", points, 1), valid=valid)
    cov_in_frame = _turned(cov, spread_angle - points_frame.angle, xp)
    points = fine_positions("positions", positions, points, cov_in_frame, valid)
    offset = _offsets(present, points, points_frame, times, valid)

    course = _course(present, offset, _turned(cov, spread_angle, xp), times, valid)
    mean = xp.concatenate([offset, xp.stack([course.heading, course.speed], -1)], -1)
    if xp is jnp:
        # Comparisons would hide a NaN from the headings of the steps around it.
        is_finite = jnp.isfinite(offset).all((-2, -1)) & jnp.isfinite(cov).all((-3, -2, -1))
        mean = checks.nan_unless(is_finite & present.state._is_well_formed()[..., 0], mean)

    if spread_name == "laplace_scale":
        cov, weights = _laplace_parts(cov, weights)
        mean, course, valid = jax.tree.map(
            lambda leaf: leaf.repeat(_LAPLACE_PARTS, 1), (mean, course, valid)
        )
    cov_in_world = _turned(cov, spread_angle, xp)
    return present.placed(mean, cov_in_world, course, valid if is_masked else None), weights


def _read_times(times: Numeric, steps: int) -> np.ndarray:
    if is_traced(times):
        raise ValueError("times must be plain numbers, not traced ones")
    times = read("times", times).astype(float)
    if times.shape != (steps,) or not steps:
        raise ValueError(
            f"times must have one entry for each of the {steps} steps, "
            f"not {list(times.shape)}; see axes"
        )
    checks.require("times", times, checks.NON_NEGATIVE)
    if (np.diff(times) <= 0).any():
        raise ValueError("times must increase from step to step")
    return times


def _read_present(now: ObjectState, objects: int, xp: Any) -> _Present:
    checks.instance("now", now, ObjectState)
    if (now.shape or (1,)) != (objects,):
        raise ValueError(
            f"now must have one state for each of the {objects} objects, "
            f"not {list(now.shape)}; see axes"
        )

    def with_modes_and_steps(leaf: Any) -> Any:
        if xp is np:
            leaf = np.asarray(leaf, bool if leaf.dtype == bool else float)
        trailing = leaf.shape[len(now.shape) :]
        return leaf.reshape(objects, 1, 1, *trailing)

    state = jax.tree.map(with_modes_and_steps, now)
    valid = state.valid
    if valid is not None:
        state = jax.tree.map(lambda leaf: xp.where(with_rank(valid, leaf.ndim), leaf, 0), state)
    return _Present(unchecked_replace(state, valid=valid), xp)


def _turned(cov: Any, angle: Any, xp: Any) -> Any:
    """A covariance [..., 2, 2] whose ellipse is turned anticlockwise."""
    xx, xy, yy = turn_covariance(*covariance_entries(cov), xp.cos(angle), xp.sin(angle))
    return covariance_matrix(xx, xy, yy, xp)


def _offsets(present: _Present, points: Any, frame: _Frame, times: np.ndarray, valid: Any) -> Any:
    """[..., 2] Points of a frame as offsets from the present, which must be within reach."""
    xp = present.xp
    if frame.origin is None:
        # Poses with a heading of zero, in the points' own type and array library.
        poses = points[..., [0, 1, 0]] * np.array([1, 1, 0], points.dtype)
        offset = present.offset("positions", poses, valid)
    else:
        x = points[..., 0]
        y = points[..., 1]
        cos = xp.cos(frame.angle)
        sin = xp.sin(frame.angle)
        offset = frame.origin + xp.stack([cos * x - sin * y, sin * x + cos * y], -1)

    within_reach = checks.Rule(
        f"be within {_JUMP:g} m and {_FASTEST:g} m/s (are frame, axes and times right?)",
        lambda value: (value**2).sum(-1) <= (_JUMP + _FASTEST * times) ** 2,
    )
    return checks.screened("positions, measured from now,", offset, within_reach, valid=valid)


def _course(present: _Present, offset: Any, cov: Any, times: np.ndarray, valid: Any) -> Course:
    """The headings and speeds along paths that begin at the present."""
    now, xp = present
    first_valid = valid.argmax(-1)[..., None]

    def prepended(first: Any, later: Any) -> Any:
        return xp.concatenate([xp.broadcast_to(first, (*later.shape[:2], 1)), later], -1)

    # The jump from a tracker's spread to a network's first is no motion, so the present takes the
    # latter.
    def with_first_repeated(entry: Any) -> Any:
        return prepended(xp.take_along_axis(entry, first_valid, -1), entry)

    xx, xy, yy = covariance_entries(cov)
    path = Path(
        x=prepended(0.0, offset[..., 0]),
        y=prepended(0.0, offset[..., 1]),
        xx=with_first_repeated(xx),
        xy=with_first_repeated(xy),
        yy=with_first_repeated(yy),
        time=np.concatenate([[0.0], times]),
    )
    present_course = Course(
        heading=now.mean[..., HEADING],
        speed=now.mean[..., SPEED],
        heading_std=now.heading_std,
        speed_std=now.speed_std,
    )
    return follow(path, prepended(True, valid), present_course, xp)


def _laplace_parts(cov: Any, weights: Any) -> tuple[Any, Any]:
    """The covariances and weights of nine Gaussians for each Laplace mode."""
    objects, modes, steps = cov.shape[:3]
    # A unit Laplace distribution has a variance of 2.
    variance_ratios = _LAPLACE_STDS**2 / 2
    factors = np.array([np.diag([x, y]) for x in variance_ratios for y in variance_ratios])
    shares = np.outer(_LAPLACE_WEIGHTS, _LAPLACE_WEIGHTS).ravel()

    parts = modes * _LAPLACE_PARTS
    cov = (cov[:, :, None] * factors[:, None]).reshape(objects, parts, steps, 2, 2)
    weights = (weights[..., None] * shares).reshape(objects, parts)
    return cov, weights
