"""The metres between two boxes, against shapely."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxrisk
from benchmarks import scene_oracle as oracle
from benchmarks.scene_oracle import CAR
from tests.jaxrisk.trajectories.scenes.checks import (
    assert_derivatives_match_differences,
    climbed,
    corner_turns,
    shifted,
)

PAIRS, STEPS = 400, 6


def pairs(kind, seed=0):
    rng = np.random.default_rng(seed)
    starts = rng.uniform([-6, -6, -4], [6, 6, 4], (2, PAIRS, 3))
    sizes = oracle.SIZES[rng.integers(len(oracle.SIZES), size=(2, PAIRS))]
    own, other = (oracle.random_arcs(rng, each, STEPS) for each in starts)
    if kind == "wild":
        sizes = np.exp(rng.uniform(np.log(0.01), np.log(40), sizes.shape))
        own, other = rng.uniform([-20, -20, -1.5], [20, 20, 1.5], (2, PAIRS, STEPS, 3))
    if kind == "nearly parallel":
        askew = rng.choice([0, 1e-7, 1e-5, 1e-4, 1e-3], PAIRS) * rng.normal(size=PAIRS)
        starts[1, :, 2] = starts[0, :, 2] + np.pi / 2 * rng.integers(4, size=PAIRS) + askew
        speeds = rng.choice([0, 10, 10.001, 30], (2, PAIRS))
        own, other = (oracle.arcs(*each, 0, STEPS) for each in zip(starts, speeds, strict=True))
    return own, sizes[0], other, sizes[1]


def true_gaps(own, own_sizes, other, other_sizes):
    """[pairs, steps, times within the step]"""
    first = oracle.outlines(oracle.between_steps(own, 50), own_sizes[:, None, None])
    second = oracle.outlines(oracle.between_steps(other, 50), other_sizes[:, None, None])
    return shapely.distance(first, second)


KINDS = ["traffic", "wild", "nearly parallel"]


@pytest.mark.parametrize("kind", KINDS)
def test_at_the_steps_it_is_the_distance_or_the_depth(kind):
    own, own_sizes, other, other_sizes = drives = pairs(kind)
    first = oracle.outlines(own, own_sizes[:, None])
    second = oracle.outlines(other, other_sizes[:, None])
    true = shapely.distance(first, second)
    is_inside = true == 0
    true[is_inside] = -oracle.depths(first[is_inside], second[is_inside])
    assert is_inside.sum() > 30
    np.testing.assert_allclose(jaxrisk.clearance(*drives, swept=False), true, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_is_never_too_bold_and_too_safe_only_by_the_turn(kind):
    own, own_sizes, other, other_sizes = drives = pairs(kind)
    sampled = true_gaps(*drives)
    true = sampled.min(-1)
    between_samples = abs(np.diff(sampled)).max(-1)
    turns = corner_turns(own, own_sizes) + corner_turns(other, other_sizes)
    found = np.asarray(jaxrisk.clearance(*drives))
    assert (found <= true + 1e-4).all()
    assert (found.clip(0) >= true - turns - between_samples - 1e-3).all()


def test_near_the_end_of_a_very_long_box_that_is_nearly_parallel():
    """Rounding may there take the short box's face for the nearer one."""
    rng = np.random.default_rng(0)
    askew = rng.choice([-1, 1], (PAIRS, STEPS)) * rng.uniform(1e-4, 4e-4, (PAIRS, STEPS))
    heading = rng.uniform(-3, 3, (PAIRS, STEPS))
    place = (rng.uniform(1995, 2000, heading.shape) + 2j) * np.exp(1j * heading)
    own = np.stack([place.real, place.imag, heading + askew], -1)
    wall = own * 0 + heading[..., None] * [0, 0, 1]
    sizes = np.tile(CAR, (PAIRS, 1)), np.tile([4000, 2], (PAIRS, 1))
    found = jaxrisk.clearance(own, sizes[0], wall, sizes[1], swept=False)
    np.testing.assert_allclose(found, 0.05, atol=3e-3)


def test_a_crossing_between_two_steps_is_seen_unless_a_step_is_missing():
    dash = [[-9.0, 0, 0], [9, 0, 0], [27, 0, 0]]
    post = [[0.0, 0.2, 0]]
    assert jaxrisk.clearance(dash, CAR, post, [0, 0])[1] == pytest.approx(-0.75, abs=1e-3)
    at_steps = jaxrisk.clearance(dash, CAR, post, [0, 0], swept=False)
    np.testing.assert_allclose(at_steps, [6.7, 6.7, 24.7], rtol=1e-5)
    gapped = jaxrisk.clearance(dash, CAR, post, [0, 0], valid=np.array([False, True, True]))
    np.testing.assert_allclose(gapped, [1e9, 6.7, 6.7], rtol=1e-5)


def test_a_heading_turns_the_shorter_way():
    def gaps(headings):
        return jaxrisk.clearance([[0, 0, each] for each in headings], CAR, [[0, 5, 0]], CAR)

    for wound in ([3.1, 3.2 - 2 * np.pi], 2e6 * np.pi + np.array([3.1, 3.2])):
        np.testing.assert_allclose(gaps(wound), gaps([3.1, 3.2]), atol=1e-4)


@pytest.mark.parametrize("kind", ["traffic", "nearly parallel"])
def test_from_inside_the_gradient_leads_out(kind):
    own, own_sizes, other, other_sizes = pairs(kind)

    def least_gap(shifts):
        return jaxrisk.clearance(shifted(own, shifts), own_sizes, other, other_sizes).min(-1)

    is_inside = np.asarray(least_gap(np.zeros((PAIRS, 2)))) < 0
    assert is_inside.sum() > 50
    assert (climbed(least_gap, PAIRS)[is_inside] > 0).mean() > 0.97


@pytest.mark.parametrize("swept", [False, True])
def test_beside_a_parallel_box_the_gradient_is_the_normal_at_any_heading(swept):
    """The two faces tie, and rounding must not cost the gradient both."""
    heading = np.linspace(-3, 3, PAIRS)
    left = np.column_stack([-np.sin(heading), np.cos(heading)])
    own = oracle.arcs(np.column_stack([3 * left, heading]), np.full(PAIRS, 9.0), 0, STEPS)
    other = oracle.arcs(np.column_stack([0 * left, heading]), np.full(PAIRS, 8.0), 0, STEPS)

    def total(shifts):
        return jaxrisk.clearance(shifted(own, shifts), CAR, other, CAR, swept=swept).sum()

    gradient = jax.jit(jax.grad(total))(np.zeros((PAIRS, 2)))
    np.testing.assert_allclose(gradient, STEPS * left, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("swept", [False, True])
@pytest.mark.usefixtures("float64")
def test_first_and_second_derivatives(swept):
    def gap(rows):
        own, other = rows[:, :12].reshape(-1, 2, 2, 3).swapaxes(0, 1)
        return jaxrisk.clearance(own, rows[:, 12:14], other, rows[:, 14:], swept=swept)[:, 1]

    rng = np.random.default_rng(0)
    first_step = rng.uniform(-4, 4, (60, 2, 1, 3))
    poses = first_step + rng.normal(0, [0.5, 0.5, 0.05], (60, 2, 2, 3))
    rows = np.column_stack([poses.reshape(60, 12), rng.uniform(0.5, 5, (60, 4))])
    assert_derivatives_match_differences(gap, rows)


def test_the_gradient_of_a_large_batch_is_that_of_its_parts():
    own, _, other, _ = pairs("traffic")
    # A box that drives straight past another is equally near all through a sweep, which is a kink.
    own += np.random.default_rng(0).normal(0, 0.02, own.shape)

    def loss(own):
        return jnp.tanh(jaxrisk.clearance(own, CAR, other[:41, None], CAR)).sum()

    gradient_of = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(gradient_of(own[:399])[-9:], gradient_of(own[390:399]), atol=1e-4)


def test_eager_jit_and_vmap_agree_and_the_leading_axes_broadcast():
    own, own_sizes, other, other_sizes = (each[:7] for each in pairs("traffic"))
    arguments = own[:5, None], own_sizes[:5, None], other, other_sizes
    eager = jaxrisk.clearance(*arguments)
    assert eager.shape == (5, 7, STEPS)
    one_pair = jaxrisk.clearance(own[3], own_sizes[3], other[6], other_sizes[6])
    np.testing.assert_allclose(eager[3, 6], one_pair, atol=1e-5)
    np.testing.assert_allclose(jax.jit(jaxrisk.clearance)(*arguments), eager, atol=1e-5)
    mapped = jax.vmap(jaxrisk.clearance, (0, 0, None, None))(*arguments)
    np.testing.assert_allclose(mapped, eager, atol=1e-5)
    assert jaxrisk.clearance(own[:0], CAR, other[0], CAR).shape == (0, STEPS)


def test_map_coordinates_keep_their_precision():
    own, own_sizes, other, other_sizes = drives = pairs("traffic")
    near = jaxrisk.clearance(*drives)
    for offset, dtype, error in (([4e5, 5.6e6, 0], float, 1e-4), ([4e3, 3e3, 0], np.float32, 2e-3)):
        far = [(each + offset).astype(dtype) for each in (own, other)]
        found = jaxrisk.clearance(far[0], own_sizes, far[1], other_sizes)
        np.testing.assert_allclose(found.clip(0), near.clip(0), atol=error)


def test_other_sizes_and_counts_compile_nothing(lowered):
    own, own_sizes, other, other_sizes = pairs("traffic")
    jaxrisk.clearance(own, own_sizes, other, other_sizes)
    lowered.clear()
    jaxrisk.clearance(own[:37], 2 * own_sizes[:37], other[:37], other_sizes[:37])
    assert lowered == []


def test_what_is_not_valid_may_hold_nan_and_has_no_gradient():
    own, own_sizes, other, other_sizes = (each[:3].copy() for each in pairs("traffic"))
    valid = np.ones((3, STEPS), bool)
    valid[1] = valid[2, 3] = False

    @jax.jit
    def value_and_gradients(*arrays):
        def total(*arrays):
            return jnp.where(valid, jaxrisk.clearance(*arrays, valid=valid), 0).sum()

        return jax.value_and_grad(total, (0, 1, 2))(*arrays)

    clean = value_and_gradients(own, own_sizes, other, other_sizes)
    own[~valid] = own_sizes[1] = np.nan
    jax.tree.map(
        np.testing.assert_array_equal,
        value_and_gradients(own, own_sizes, other, other_sizes),
        clean,
    )
    assert not clean[1][0][~valid].any()
    found = jaxrisk.clearance(own, own_sizes, other, other_sizes, valid=valid)
    assert ((found == 1e9) == ~valid).all()


GOOD = {"poses": np.zeros((2, 3)), "sizes": CAR, "other_poses": np.ones((2, 3)), "other_sizes": CAR}
BAD_VALUES = {
    "sizes must not be negative": {"sizes": np.array([4.0, -1])},
    "other_sizes must be finite": {"other_sizes": np.array([np.inf, 1])},
    "poses must be finite": {"poses": np.array([[0, 0, np.nan], [0, 0, 0]])},
    "other_poses must stay within 16384": {"other_poses": np.full((2, 3), 5e5, np.float32)},
}
BAD_SHAPES = {
    r"poses must have shape \[..., 3\], not \[2, 4\]": {"poses": np.zeros((2, 4))},
    r"poses must have shape \[..., steps, 3\]": {"poses": np.zeros(3)},
    r"sizes must have shape \[..., 2\]": {"sizes": [4.5, 1.8, 1.5]},
    r"do not broadcast: poses \[5\].*other_poses \[2\]": {"poses": np.zeros((5, 3))},
    r"do not broadcast.*valid \[3\]": {"valid": np.ones(3, bool)},
    "valid must hold booleans": {"valid": np.ones(2)},
    "swept must be of type bool": {"swept": "no"},
    "as coarse as bfloat16": {"poses": jnp.full((2, 3), 300, jnp.bfloat16)},
}


@pytest.mark.parametrize("message", [*BAD_VALUES, *BAD_SHAPES])
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        jaxrisk.clearance(**GOOD | (BAD_VALUES | BAD_SHAPES)[message])


@jax.jit
def last_gap_and_gradient(arguments):
    return jax.value_and_grad(lambda arguments: jaxrisk.clearance(**arguments)[-1])(arguments)


@pytest.mark.parametrize("message", BAD_VALUES)
def test_under_jit_bad_input_gives_nan(message):
    gap, gradient = last_gap_and_gradient(GOOD | BAD_VALUES[message])
    assert np.isnan(gap)
    assert np.isnan(gradient["poses"][-1]).any()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on memory is Linux's")
def test_a_standing_box_compiles_with_the_planners_options():
    """As it must in a cost term. A failure takes all memory, so it runs apart, with a limit."""
    program = """
import resource
import jax, jaxrisk, numpy as np
from jaxrisk._base.compiling import Program
from planners._mpc.solve import _QUICK_TO_COMPILE

jax.config.update("jax_enable_compilation_cache", False)
jax.numpy.ones(1).block_until_ready()
with open("/proc/self/statm") as sizes:
    most = int(sizes.read().split()[0]) * resource.getpagesize() + 2**32
resource.setrlimit(resource.RLIMIT_AS, (most, most))

def least_gap(poses):
    return jaxrisk.clearance(poses, [4.5, 1.8], [[30.0, 2.5, 0.0]], [4.5, 1.8])

poses = np.outer(1.5 * np.arange(1, 31), [1.0, 0.0, 0.0])
print(np.min(Program(least_gap, _QUICK_TO_COMPILE)(poses)))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert float(printed) == pytest.approx(0.7, abs=1e-5)
