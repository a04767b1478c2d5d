"""Frames, tensors and short floats, as they come."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import EgoState, Mixture, ObjectState, Vehicle
from jaxrisk._base.foreign import rows_of

MAKERS = [
    lambda mean: ObjectState.from_std(mean, [0.1] * 4),
    lambda mean: ObjectState.from_cov(mean, 0.01 * np.eye(4)),
    lambda mean: ObjectState.from_filter(mean, 0.01 * np.eye(4), order="x y vx vy"),
]


class Tensor:
    """Refuses what a PyTorch tensor refuses."""

    def __init__(self, values, requires_grad=True):
        self.values, self.requires_grad = np.asarray(values), requires_grad
        self.dtype = f"torch.{self.values.dtype}"

    def detach(self):
        return Tensor(self.values, False)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values.astype("f4"), self.requires_grad)

    def numpy(self):
        if self.requires_grad or self.dtype == "torch.bfloat16":
            raise RuntimeError("cannot be converted")
        return self.values


@pytest.fixture
def frame():
    return pytest.importorskip("pandas").DataFrame(
        {"x": [5e6 + 0.1, 5e6], "y": 1.0, "heading": 0.0, "speed": 3}
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, jnp.bfloat16])
def test_tensors_are_read_alone_and_in_lists(dtype):
    row = Tensor(np.array([1, 2, 0.5, 4], dtype))
    np.testing.assert_array_equal(MAKERS[0](row).mean, [1, 2, 0.5, 4])
    assert MAKERS[0]([row, row]).shape == (2,)
    assert Vehicle(Tensor(np.array(4, dtype)), 2.0).circles == 2


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_float32_map_coordinates_cannot_hide_in_a_frame(frame, make, dtype):
    assert make(frame.astype({"speed": dtype}))._remainder[0, 0] == pytest.approx(0.1, rel=1e-6)
    with pytest.raises(ValueError, match="stay within 16384"):
        make(frame.astype({"x": dtype}))


def test_rows_of_a_frame_go_by_position_and_keep_their_types(frame):
    part = rows_of(frame.astype({"y": "float32"}).set_axis([1.0, 0.0]), 1, 3)
    assert part.x.tolist() == [5e6] * 3
    assert part.y.dtype == np.float32


@pytest.mark.parametrize("make", [*MAKERS, lambda mean: EgoState(mean[:3], 0.0)])
@pytest.mark.parametrize(("dtype", "reach"), [(jnp.bfloat16, 8), (np.float16, 64)])
def test_coarse_positions_are_refused(make, dtype, reach):
    make(np.array([reach - 1, 0, 0, 100], dtype))
    make([1000.0, 0.0, dtype(1), 0.0])
    for mean in (np.array([0, -reach, 0, 0], dtype), [dtype(reach), 0.0, 0.0, 0.0]):
        with pytest.raises(ValueError, match="as coarse as bfloat16 or float16"):
            make(mean)


def test_coarse_positions_pass_within_a_wide_spread_and_are_nan_under_jit():
    means = np.array([[40, 1, 0, 0], [1, 40, 0, 0]], jnp.bfloat16)
    assert ObjectState.from_std(means[0], [1, 0.1, 0, 0]).mean[0] == 40
    with pytest.raises(ValueError, match="coarse"):
        ObjectState.from_std(means[0], [1, 1, 0, 0], corr=0.99)
    found = jax.jit(lambda mean: ObjectState.from_std(mean, [1, 0.1, 0, 0]).mean)(means)
    assert np.isnan(found).any(-1).tolist() == [False, True]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16])
def test_weights_may_miss_1_by_their_rounding_alone(dtype):
    modes = MAKERS[0](np.zeros((200, 6, 4)))
    weights = np.random.default_rng(0).dirichlet(np.ones(6), 200).astype(dtype)
    for make in (Mixture, jax.jit(Mixture)):
        np.testing.assert_allclose(make(modes, weights).weights.sum(-1), 1, rtol=1e-6)
    for wrong in (weights.astype("f4"), (weights * 0.98).astype(dtype)):
        with pytest.raises(ValueError, match="sum to 1"):
            Mixture(modes, wrong)
