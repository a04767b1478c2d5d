"""Any score as a PyTorch function, with gradients. It needs the `torch` extra."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.arrays import PyTree, float_type
from jaxrisk._base.extras import require_extra

require_extra("torch", "torch")

import torch

__all__ = ["torch_function"]

_ONLY_BACKWARD = (
    "torch_function serves backward, torch.autograd.grad and torch.autograd.functional, "
    "but not forward mode, vectorize=True or torch.func"
)

# A function of (fixed, *moving), which gives a list of results and anything else. The moving
# arguments are those that require a gradient, and `fixed` is a list of the others.
_Flat: TypeAlias = Callable[..., tuple[list[jax.Array], Any]]
# For each result, None if it is a float, or else the zero that JAX takes as its cotangent.
_Blanks: TypeAlias = list[np.ndarray | None]


# DLPack shares memory, and JAX keeps arrays for the backward pass. The copies keep a later `add_`
# from changing those.
def _to_jax(tensor: torch.Tensor) -> jax.Array:
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise RuntimeError(_ONLY_BACKWARD)
    try:
        tensor.data_ptr()
    except RuntimeError as error:
        # The tensors of those transformations have no memory of their own.
        raise RuntimeError(_ONLY_BACKWARD) from error
    dtype = tensor.dtype
    if dtype == torch.float64 and float_type() == np.float32:
        dtype = torch.float32
    copy = tensor.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
    return jnp.from_dlpack(copy)


def _to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(array).clone()


def _unshared(leaf: Any) -> Any:
    """A copy of a tensor, or of a NumPy array, whose memory JAX may share too."""
    if isinstance(leaf, torch.Tensor):
        return _to_jax(leaf)
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _can_be_tensor(leaf: Any) -> bool:
    if not isinstance(leaf, jax.Array) or len(leaf.devices()) > 1:
        return False
    return leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.number)


def _save(ctx: Any, tree: PyTree, inputs: Sequence[torch.Tensor]) -> None:
    """As tensors, since PyTorch frees those after `backward` unless the graph is retained."""
    leaves, ctx.layout = jax.tree.flatten(tree)
    ctx.others = [None if _can_be_tensor(leaf) else _unshared(leaf) for leaf in leaves]
    shared = [torch.from_dlpack(leaf) for leaf in leaves if _can_be_tensor(leaf)]
    ctx.save_for_backward(*shared, *inputs)


def _restore(ctx: Any) -> tuple[PyTree, list[torch.Tensor]]:
    """The tree and the inputs that `_save` was given."""
    saved = iter(ctx.saved_tensors)
    leaves = []
    for leaf in ctx.others:
        leaves.append(jnp.from_dlpack(next(saved).detach()) if leaf is None else leaf)
    inputs = list(saved)
    return jax.tree.unflatten(ctx.layout, leaves), inputs


def _has_nan(tensors: Sequence[torch.Tensor]) -> bool:
    return any(tensor.isnan().any() for tensor in tensors)


def _cotangents(blanks: _Blanks, of_floats: Sequence[jax.Array]) -> list[Any]:
    """One for each result, from those of the results that are floats."""
    remaining = iter(of_floats)
    return [next(remaining) if blank is None else blank for blank in blanks]


def _gradient_of(function: _Flat, count: int, blanks: _Blanks) -> _Flat:
    """The backward pass, as a function of `count` moving arguments and then of the cotangents."""

    def gradient(fixed: list[Any], *moving: jax.Array) -> tuple[list[jax.Array], None]:
        primals = moving[:count]
        cotangents = _cotangents(blanks, moving[count:])
        _, pull_back, _ = jax.vjp(functools.partial(function, fixed), *primals, has_aux=True)
        return list(pull_back(cotangents)), None

    return gradient


def _higher_derivative(
    gradient: _Flat, fixed: list, moving: list[jax.Array], cotangents: list
) -> Any:
    try:
        _, pull_back, _ = jax.vjp(functools.partial(gradient, fixed), *moving, has_aux=True)
        return pull_back(cotangents)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise RuntimeError(
            "JAX cannot differentiate this function's gradient, as hessian, jvp and a second "
            "backward need: first_contact has first derivatives only, and a model's methods first "
            "and second ones"
        ) from error


class _WithJaxGradient(torch.autograd.Function):
    """Joins results that JAX has computed already to the tensors that they came from.

    A gradient is joined in the same way, but with no `pull_back`, which is seldom needed.
    """

    @staticmethod
    def forward(
        ctx: Any,
        results: Sequence[jax.Array],
        function: _Flat,
        fixed: list[Any],
        pull_back: Callable | None,
        *inputs: torch.Tensor,
    ) -> tuple[torch.Tensor, ...]:
        tensors = tuple(map(_to_torch, results))
        ctx.function = function
        not_floats = [tensor for tensor in tensors if not tensor.is_floating_point()]
        ctx.mark_non_differentiable(*not_floats)
        ctx.blanks = [
            None if tensor.is_floating_point() else np.zeros(tensor.shape, jax.dtypes.float0)
            for tensor in tensors
        ]
        if inputs:
            _save(ctx, (fixed, pull_back), inputs)
        return tensors

    @staticmethod
    def backward(ctx: Any, *all_grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (fixed, pull_back), inputs = _restore(ctx)
        output_grads = [
            grad for grad, blank in zip(all_grads, ctx.blanks, strict=True) if blank is None
        ]
        cotangents = _cotangents(ctx.blanks, [_to_jax(grad) for grad in output_grads])
        if pull_back is None:
            moving = [_to_jax(tensor) for tensor in inputs]
            gradients = _higher_derivative(ctx.function, fixed, moving, cotangents)
        else:
            gradients = pull_back(cotangents)

        if torch.is_grad_enabled():
            # With create_graph, the gradients must be differentiable in their turn.
            backward_pass = _gradient_of(ctx.function, len(inputs), ctx.blanks)
            sources = [*inputs, *(grad.clone() for grad in output_grads)]
            input_grads = _WithJaxGradient.apply(gradients, backward_pass, fixed, None, *sources)
        else:
            input_grads = tuple(map(_to_torch, gradients))

        # An incoming gradient that has overflowed is not this function's fault, and a `GradScaler`
        # must get to see it.
        if _has_nan(input_grads) and all(grad.isfinite().all() for grad in output_grads):
            raise ValueError(
                "the function's gradient is NaN, though its result is not: look for arctan2, a "
                "norm or a root at zero, as in the heading of a standing vehicle, or for a length "
                "or width that requires grad"
            )
        # The first four arguments of `forward` are not tensors.
        return None, None, None, None, *input_grads


def _flattened(function: Callable[..., PyTree], layout: Any, moving_places: list[int]) -> _Flat:
    """`function` on the leaves of its arguments, whose tree is `layout`.

    The moving arguments replace the fixed ones at `moving_places`. Beside the results' leaves, it
    gives their tree, with each leaf's place in that list.
    """

    def flat(fixed: list[Any], *moving: jax.Array) -> tuple[list[jax.Array], PyTree]:
        leaves = list(fixed)
        for place, array in zip(moving_places, moving, strict=True):
            leaves[place] = array
        arguments, named = jax.tree.unflatten(layout, leaves)
        results, structure = jax.tree.flatten(function(*arguments, **named))
        arrays = [jnp.asarray(result) for result in results]
        return arrays, jax.tree.unflatten(structure, range(len(results)))

    return flat


def _places_requiring_grad(leaves: list[Any]) -> list[int]:
    if not torch.is_grad_enabled():
        return []
    return [place for place, leaf in enumerate(leaves) if getattr(leaf, "requires_grad", False)]


def torch_function(function: Callable[..., PyTree], *, jit: bool = True) -> Callable[..., PyTree]:
    """Turn a JAX function into one that takes and gives tensors, and that `backward` goes through.

    Tensors cross by DLPack, and stay on their device. It has the higher derivatives that the JAX
    function has. A NaN among the results or the gradients raises a `ValueError` that names its
    cause where it can, so that none reaches a network's weights.

    Args:
        function: It gets a JAX array for each tensor, and returns an array, or a tuple or dict of
            them. Make the states inside it. Its other arguments may be models, states, arrays and
            numbers.
        jit: Whether to compile it whole, which is fastest, and happens again for each new shape.
            Without, a batch of a new size compiles little, and each call takes longer.
    """
    compiled = jax.jit(function) if jit else function

    @functools.wraps(function)
    def on_tensors(*arguments: PyTree, **named: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten((arguments, named))
        moving_places = _places_requiring_grad(leaves)
        arrays = [_unshared(leaf) for leaf in leaves]
        moving = [arrays[place] for place in moving_places]
        fixed = [None if place in moving_places else array for place, array in enumerate(arrays)]

        flat = _flattened(compiled, layout, moving_places)
        results, pull_back, result_places = jax.vjp(
            functools.partial(flat, fixed), *moving, has_aux=True
        )
        # Higher derivatives start from these again, so they too must be safe from a change in
        # place.
        inputs = [leaves[place].clone() for place in moving_places]
        tensors = _WithJaxGradient.apply(results, flat, fixed, pull_back, *inputs)

        if _has_nan(tensors):
            # On plain arrays, the checks can raise their own errors.
            uncompiled = _flattened(function, layout, moving_places)
            uncompiled(fixed, *moving)
            raise ValueError(
                "the function gave NaN: "
                "look for a value in its input that is not finite or out of range"
            )
        return jax.tree.map(lambda place: tensors[place], result_places)

    return on_tensors
