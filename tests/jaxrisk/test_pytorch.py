"""Scores on tensors. They are skipped without PyTorch, which `make with-torch` installs."""

import gc
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def torch_function(torch):
    from jaxrisk.pytorch import torch_function

    return torch_function


def beside(model, means, std):
    return model.probability(
        jaxrisk.EgoState([0, 0, 0], 1), jaxrisk.ObjectState.from_std(means, std)
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_probability_and_its_gradient_have_their_closed_form(
    torch, torch_function, rectangles, dtype
):
    gaps, function = np.array([-1.0, 1.0, 4.0]), torch_function(beside, jit=False)
    means = torch.tensor(
        np.outer(2.2 + 0.2 * gaps, [0, 1, 0, 0]), dtype=getattr(torch, dtype), requires_grad=True
    )
    found = function(rectangles, means, std=np.array([0.1, 0.2, 0, 0]))
    found.sum().backward()
    np.testing.assert_allclose(found.detach(), norm.sf(gaps), rtol=2e-3)
    np.testing.assert_allclose(means.grad[:, 1], -norm.pdf(gaps) / 0.2, rtol=2e-3)
    assert means.grad.dtype == means.dtype


def test_bad_input_is_named(torch, torch_function):
    def spread(std):
        return jaxrisk.Vehicle(std, 1.0, circles=1).length * jnp.sqrt(std)

    with pytest.raises(ValueError, match="length must"):
        torch_function(spread)(torch.tensor([-1.0], requires_grad=True))
    with pytest.raises(ValueError, match="gave NaN"):
        torch_function(jnp.sqrt)(torch.tensor([-1.0]))


def test_views_masks_and_several_results_cross(torch, torch_function):
    def several(values, keep):
        return {
            "square": jnp.where(keep, values**2, 0),
            "positive": values > 0,
            "unused": 3 * values,
        }

    values = torch.arange(6.0).reshape(2, 3).requires_grad_()
    found = torch_function(several)(values.T[::2], keep=torch.tensor([True, False]))
    found["square"].sum().backward()
    assert values.grad.tolist() == [[0, 0, 4], [0, 0, 0]]
    assert found["positive"].tolist() == [[False, True], [True, True]]


@pytest.mark.parametrize("jit", [True, False])
def test_a_change_in_place_does_not_reach_the_gradient(torch, torch_function, jit):
    values = torch.tensor([1.0, 2.0], requires_grad=True)
    found = torch_function(lambda values: jnp.exp(values * values), jit=jit)(values)
    with torch.no_grad():
        values.zero_()
    found.add_(5).sum().backward()
    np.testing.assert_allclose(values.grad, 2 * np.array([1, 2]) * np.exp([1, 4]), rtol=1e-5)


@pytest.mark.parametrize("jit", [True, False])
def test_a_changed_numpy_argument_does_not_reach_the_gradient(torch, torch_function, jit):
    # JAX shares the memory of an array that is aligned, as one of these is.
    memory = np.zeros(32, np.float32)
    for start in range(16):
        factor = memory[start : start + 2]
        factor.fill(2)
        values = torch.ones(2, requires_grad=True)
        found = torch_function(jnp.dot, jit=jit)(values, factor)
        factor.fill(7)
        found.backward()
        assert values.grad.tolist() == [2, 2]


def test_a_gradient_of_nan_is_refused_unless_it_came_in(torch, torch_function):
    step = torch.zeros(2, requires_grad=True)
    with pytest.raises(ValueError, match="gradient is NaN"):
        torch_function(lambda step: jnp.arctan2(*step))(step).backward()
    assert step.grad is None
    torch_function(jnp.cos)(step).backward(torch.full((2,), torch.inf))
    assert step.grad.isnan().all()


@pytest.mark.parametrize("jit", [True, False])
def test_higher_derivatives_are_those_of_pytorch_itself(torch, torch_function, jit):
    def formula(first, second, scale):
        return (scale * first**3 * second**2).sum(), first > 0

    def derivatives(function):
        def value(*point):
            return function(*point, torch.tensor([2.0, 3.0]))[0] ** 2

        point = torch.tensor([1.0, -0.5]), torch.tensor(0.7, dtype=torch.float64)
        hessian = torch.autograd.functional.hessian(value, point)
        slope = torch.autograd.functional.jvp(value, point, point)[1]
        return torch.cat([each.ravel().float() for each in (*hessian[0], *hessian[1], slope)])

    found = derivatives(torch_function(formula, jit=jit))
    np.testing.assert_allclose(found, derivatives(formula), rtol=1e-5)


def test_a_derivative_that_jax_lacks_is_refused_once_it_is_needed(torch, torch_function):
    @jax.custom_vjp
    def square(value):
        return value**2

    def pull_back(value, pull):
        slope = jax.lax.while_loop(lambda each: each < 2 * value, lambda each: each + value, value)
        return (slope * pull,)

    square.defvjp(lambda value: (value**2, value), pull_back)
    value = torch.tensor(3.0, requires_grad=True)
    (slope,) = torch.autograd.grad(torch_function(square)(value), value, create_graph=True)
    assert slope == 6
    with pytest.raises(RuntimeError, match="cannot differentiate this function's gradient"):
        slope.backward()


def test_other_ways_to_differentiate_are_refused(torch, torch_function):
    function = torch_function(jnp.sin)
    value = torch.tensor(1.0)
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(RuntimeError, match="not forward mode"):
        function(forward.make_dual(value, value))
    for call in (
        lambda: torch.func.grad(function)(value),
        lambda: torch.func.jvp(function, (value,), (value,)),
        lambda: torch.func.vmap(function)(value[None]),
        lambda: torch.autograd.functional.jacobian(function, value, vectorize=True),
    ):
        with pytest.raises(RuntimeError, match="not forward mode"):
            call()


def test_backward_frees_what_jax_kept_unless_the_graph_is_retained(torch, torch_function):
    def kept():
        gc.collect()
        return sum(array.shape == (1237,) for array in jax.live_arrays())

    values = torch.zeros(1237, requires_grad=True)
    found = torch_function(lambda values: jnp.sin(values).sum())(values)
    found.backward(retain_graph=True)
    assert found.grad_fn.saved_tensors[0].shape == (1237,)
    found.backward()
    assert (values.grad == 2).all()
    assert kept() == 0
    held = jnp.zeros(1237)
    assert kept() == 1, f"the count must see an array of {held.shape}"
    with pytest.raises(RuntimeError, match="second time"):
        found.backward()


@pytest.mark.usefixtures("torch")
def test_a_network_learns_to_avoid_contacts():
    found = runpy.run_path(str(ROOT / "examples" / "pytorch_loss.py"))
    assert found["before"] > 10
    assert found["after"] < 0.1


@pytest.mark.usefixtures("torch")
def test_the_code_in_its_page_runs():
    found = {}
    exec(
        (ROOT / "docs" / "pytorch.md").read_text("utf-8").split("```py\n")[1].split("```")[0], found
    )
    assert found["poses"].grad[..., 1].sum() > 0


def to_a_car(poses):
    return jaxrisk.clearance(poses, [4.0, 2.0], [[0.0, -1.0, 0.0]], [9.0, 2.0])


def to_a_wall(poses):
    return WALL.clearance(poses, [4.0, 2.0])


def stds_to_a_wall(poses):
    ego = jaxrisk.EgoState(poses, 0.0, np.eye(2))
    return WALL.separation(jaxrisk.Vehicle(4.0, 2.0), ego).margin()


def stds_to_a_car(poses):
    means = jnp.pad(jnp.stack([poses, np.array([[0.0, -1.0, 0.0]])]), [(0, 0), (0, 0), (0, 1)])
    states = jaxrisk.ObjectState.from_std(means, [0.5**0.5, 0.5**0.5, 0, 0])
    return jaxrisk.pairwise_separation(states, [[4.0, 2.0], [9.0, 2.0]]).margin()[0]


WALL = jaxrisk.Edges([[[-20, 0], [20, 0]]])


@pytest.mark.parametrize("score", [to_a_car, to_a_wall, stds_to_a_wall, stds_to_a_car])
def test_the_scores_of_scenes_have_their_closed_forms(torch, torch_function, score):
    poses = torch.tensor([[0.0, 4.0, 0.3]], requires_grad=True)
    gap = torch_function(score)(poses).sum()
    gap.backward()
    assert gap.item() == pytest.approx(4 - 2 * np.sin(0.3) - np.cos(0.3), abs=2e-3)
    np.testing.assert_allclose(poses.grad, [[0, 1, np.sin(0.3) - 2 * np.cos(0.3)]], atol=5e-3)
