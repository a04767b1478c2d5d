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

# From the arguments that stay fixed and those that move, to the results and anything else.
_Flat: TypeAlias = Callable[..., tuple[list[jax.Array], Any]]


# DLPack shares memory, and JAX keeps arrays for the backward pass. The copies keep a later `add_` from changing those.
def _to_jax(tensor: torch.Tensor) -> jax.Array:
    if torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None:
        raise RuntimeError(_ONLY_BACKWARD)
    try:
        tensor.data_ptr()
    except RuntimeError as error:
        # The tensors of those transformations have no memory of their own.
        raise RuntimeError(_ONLY_BACKWARD) from error
    dtype = (
        torch.float32
        if tensor.dtype == torch.float64 and float_type() == np.float32
        else tensor.dtype
    )
    return jnp.from_dlpack(
        tensor.detach().to(dtype, memory_format=torch.contiguous_format, copy=True)
    )


def _to_torch(array: jax.Array) -> torch.Tensor:
    return torch.from_dlpack(array).clone()


def _own_copy(leaf: Any) -> Any:
    """JAX may share a NumPy array's memory too."""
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
    ctx.others = [None if _can_be_tensor(leaf) else _own_copy(leaf) for leaf in leaves]
    shared = [torch.from_dlpack(leaf) for leaf in leaves if _can_be_tensor(leaf)]
    ctx.save_for_backward(*shared, *inputs)


def _restore(ctx: Any) -> tuple[PyTree, list[torch.Tensor]]:
    saved = iter(ctx.saved_tensors)
    shared = (jnp.from_dlpack(tensor.detach()) for tensor in saved)
    leaves = [next(shared) if leaf is None else leaf for leaf in ctx.others]
    return jax.tree.unflatten(ctx.layout, leaves), list(saved)


def _cotangents(blanks: list[np.ndarray | None], pulls: Sequence[jax.Array]) -> list[Any]:
    """One for each result, from those of the results that are floats."""
    remaining = iter(pulls)
    return [next(remaining) if blank is None else blank for blank in blanks]


def _gradient_of(function: _Flat, count: int, blanks: list[np.ndarray | None]) -> _Flat:
    """The backward pass, as a function of so many moving arguments and then of the pulls."""

    def gradient(fixed: list[Any], *moving: jax.Array) -> tuple[list[jax.Array], None]:
        _, pull_back, _ = jax.vjp(functools.partial(function, fixed), *moving[:count], has_aux=True)
        return list(pull_back(_cotangents(blanks, moving[count:]))), None

    return gradient


def _higher_derivative(gradient: _Flat, fixed: list, moving: list[jax.Array], pulls: list) -> Any:
    try:
        _, pull_back, _ = jax.vjp(functools.partial(gradient, fixed), *moving, has_aux=True)
        return pull_back(pulls)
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
        ctx.mark_non_differentiable(*(each for each in tensors if not each.is_floating_point()))
        ctx.blanks = [
            None if each.is_floating_point() else np.zeros(each.shape, jax.dtypes.float0)
            for each in tensors
        ]
        if inputs:
            _save(ctx, (fixed, pull_back), inputs)
        return tensors

    @staticmethod
    def backward(ctx: Any, *all_pulls: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (fixed, pull_back), inputs = _restore(ctx)
        pulls = [pull for pull, blank in zip(all_pulls, ctx.blanks, strict=True) if blank is None]
        cotangents = _cotangents(ctx.blanks, [_to_jax(pull) for pull in pulls])
        if pull_back is None:
            slopes = _higher_derivative(ctx.function, fixed, list(map(_to_jax, inputs)), cotangents)
        else:
            slopes = pull_back(cotangents)
        if torch.is_grad_enabled():
            gradient = _gradient_of(ctx.function, len(inputs), ctx.blanks)
            sources = *inputs, *(pull.clone() for pull in pulls)
            tensors = _WithJaxGradient.apply(slopes, gradient, fixed, None, *sources)
        else:
            tensors = tuple(map(_to_torch, slopes))
        # A pull that has overflowed is not this function's fault, and a `GradScaler` must get to
        # see it.
        has_nan = any(each.isnan().any() for each in tensors)
        if has_nan and all(pull.isfinite().all() for pull in pulls):
            raise ValueError(
                "the function's gradient is NaN, though its result is not: look for arctan2, a "
                "norm or a root at zero, as in the heading of a standing vehicle, or for a length "
                "or width that requires grad"
            )
        return None, None, None, None, *tensors


def torch_function(function: Callable[..., PyTree], *, jit: bool = True) -> Callable[..., PyTree]:
    """Turn a JAX function into one that takes and gives tensors, and that `backward` goes through.

    Tensors cross by DLPack, and stay on their device. It has the higher derivatives that the JAX
    function has. A NaN among the results or the gradients raises a `ValueError` that names its
    cause where it can, so that none reaches a network's weights.

    Args:
        function: It gets a JAX array for each tensor, and returns an array, or a tuple or dict of them. Make the states
            inside it. Its other arguments may be models, states, arrays and numbers.
        jit: Whether to compile it whole, which is fastest, and happens again for each new shape. Without, a batch of
            a new size compiles little, and each call takes longer.
    """
    compiled = jax.jit(function) if jit else function

    @functools.wraps(function)
    def on_tensors(*arguments: PyTree, **named: PyTree) -> PyTree:
        leaves, layout = jax.tree.flatten((arguments, named))
        wanted = [
            place for place, leaf in enumerate(leaves) if getattr(leaf, "requires_grad", False)
        ]
        wanted = wanted if torch.is_grad_enabled() else []
        arrays = [_own_copy(leaf) for leaf in leaves]

        def call(
            version: Callable[..., PyTree], fixed: list[Any], *moving: jax.Array
        ) -> tuple[list[jax.Array], PyTree]:
            changed = dict(zip(wanted, moving, strict=False))
            own, own_named = jax.tree.unflatten(
                layout, [changed.get(*each) for each in enumerate(fixed)]
            )
            results, structure = jax.tree.flatten(version(*own, **own_named))
            return list(map(jnp.asarray, results)), jax.tree.unflatten(
                structure, range(len(results))
            )

        moving = [arrays[place] for place in wanted]
        fixed = [None if place in wanted else array for place, array in enumerate(arrays)]
        flat = functools.partial(call, compiled)
        results, pull_back, places = jax.vjp(functools.partial(flat, fixed), *moving, has_aux=True)
        # Higher derivatives start from these again, so they too must be safe from a change in
        # place.
        inputs = [leaves[place].clone() for place in wanted]
        tensors = _WithJaxGradient.apply(results, flat, fixed, pull_back, *inputs)
        if any(each.isnan().any() for each in tensors):
            # On plain arrays, the checks can raise their own errors.
            call(function, arrays)
            raise ValueError(
                "the function gave NaN: look for a value in its input that is not finite or out of range"
            )
        return jax.tree.map(tensors.__getitem__, places)

    return on_tensors
