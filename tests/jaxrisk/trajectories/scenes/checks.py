"""What the tests of boxes, edges and pairs all ask."""

import jax
import jax.numpy as jnp
import numpy as np


def corner_turns(poses, sizes):
    """[..., steps] The metres by which a corner turns in each step."""
    turn = np.diff(poses[..., 2], prepend=poses[..., :1, 2])
    return abs(turn) * np.hypot(*np.moveaxis(sizes, -1, 0))[..., None] / 2


def shifted(poses, shifts):
    """Each drive [drives, steps, 3] moved as a whole."""
    return poses + jnp.pad(shifts, [(0, 0), (0, 1)])[:, None]


def climbed(gap_of, count, stride=0.05, strides=200):
    """The gaps [count] after following their gradients in the shifts [count, 2]."""
    gradient_of = jax.grad(lambda shifts: jnp.minimum(gap_of(shifts), 0.1).sum())

    def one_stride(_, shifts):
        slope = gradient_of(shifts)
        return shifts + stride * slope / (jnp.linalg.norm(slope, axis=1, keepdims=True) + 1e-12)

    climb = jax.jit(lambda start: gap_of(jax.lax.fori_loop(0, strides, one_stride, start)))
    return np.asarray(climb(jnp.zeros((count, 2))))


def assert_derivatives_match_differences(function, at):
    """For a function of rows [cases, numbers] with a value for each. Needs float64."""

    def by_number(of):
        step = 1e-6
        moves = step * np.eye(at.shape[1])
        return np.stack([(of(at + each) - of(at - each)) / (2 * step) for each in moves], -1)

    gradient_of = jax.jit(jax.grad(lambda rows: function(rows).sum()))
    gradient = gradient_of(at)
    np.testing.assert_allclose(gradient, by_number(jax.jit(function)), rtol=1e-4, atol=1e-5)
    assert (abs(gradient).max(1) > 0.1).all()

    # The rows do not affect each other, so moving all at once gives each one's Hessian.
    hessian = jax.jit(jax.jacfwd(lambda move: gradient_of(at + move)))(np.zeros(at.shape[1]))
    np.testing.assert_allclose(hessian, by_number(gradient_of), rtol=1e-3, atol=1e-3)
    assert abs(hessian).max() > 0.1
