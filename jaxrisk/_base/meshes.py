"""Arrays that are sharded on a mesh with explicit axes, as `jax.make_mesh` gives by default.

There each operation must state how its result is sharded, which a gather or a loop over chunks
cannot. So our programs leave that to the compiler, and give their results whole to every device.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec


def _explicit_mesh(leaves: list[Any]) -> AbstractMesh | None:
    for leaf in leaves:
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if mesh.explicit_axes:
                return mesh
    return None


def call_on_any_mesh(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a compiled function of pytrees."""
    mesh = _explicit_mesh(jax.tree.leaves(arguments))
    if mesh is None:
        return function(*arguments)
    whole = NamedSharding(mesh, PartitionSpec())
    with jax.sharding.use_abstract_mesh(mesh):
        # Its own `jit` keeps the mesh for the derivatives' rules, which are traced later.
        automatic = jax.sharding.auto_axes(
            jax.jit(function), axes=mesh.explicit_axes, out_sharding=whole
        )
        return automatic(*arguments)
