"""Scoring data sets too large for memory, a chunk at a time, on any number of devices."""

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, float_type
from jaxrisk._base.cache.enabling import unwritten_across_processes
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.foreign import plain, rows_of
from jaxrisk._base.progress import counted
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model, risk_and_gradient, risk_and_probability
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState

# For each field that holds numbers, how many axes one state's value has.
_OWN_AXES = {"pose": 1, "mean": 1, "std": 1, "position_cov": 2, "cov": 2}
# The shape of each result for one row.
_SCORE_SHAPES: dict[str, tuple[int, ...]] = {"risk": (), "probability": ()}
_GRADIENT_SHAPES: dict[str, tuple[int, ...]] = {
    "object_mean": (4,),
    "ego_speed": (),
    "ego_pose": (3,),
}
# The sizes that differ from row to row, by vehicle and field.
_Sizes = dict[tuple[str, str], Any]
_BY_ROW = PartitionSpec("rows")
_REPLICATED = PartitionSpec()


class _Chunk(NamedTuple):
    """Rows that were handed to the devices, and their scores, which may still be on the way."""

    start: int
    sizes: _Sizes
    ego: EgoState
    obj: ObjectState
    scores: dict[str, jax.Array]


def score_dataset(
    model: Model,
    ego: Mapping[str, Numeric],
    obj: Mapping[str, Numeric],
    *,
    gradients: bool = False,
    chunk_size: int = 32768,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    out: Mapping[str, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """Score any number of states with one compilation, in memory that does not grow with them.

    Args:
        model: A model. Each vehicle's length, width and mass is one number, or an array [rows].
        ego: The arguments of `EgoState`. Each is an array [rows, ...], perhaps memory-mapped, or
            one value for all.
        obj: The arguments of `ObjectState`, of its `from_std` or of its `from_cov`, in the same
            way.
        gradients: Whether to give the fields of `RiskGradient` too.
        chunk_size: The number of rows at a time, over all devices.
        devices: The devices to use, by default all. Under `jax.distributed`, every process makes
            the same call and gets the whole result.
        progress: Whether to show a progress bar.
        out: Arrays to fill, by name, in place of new ones. If a row is bad, earlier chunks are
            already in them.

    Returns:
        "risk" and "probability" [rows]; with gradients also "object_mean", "ego_speed" and
        "ego_pose".
    """
    checks.instance("model", model, Model)
    sizes = _sizes_by_row(model)
    ego_rows = _Rows("ego", ego)
    object_rows = _Rows("obj", obj)
    size_lengths = {f"model.{name}.{field}": len(sizes[name, field]) for name, field in sizes}
    rows = _row_count(ego_rows.lengths | object_rows.lengths | size_lengths)
    shapes = _SCORE_SHAPES | _GRADIENT_SHAPES if gradients else _SCORE_SHAPES
    results = _result_arrays(rows, shapes, out or {})

    mesh = _mesh_of(devices)
    chunk_size = min(checks.count("chunk_size", chunk_size), max(rows, 1))
    # Every device takes as many rows.
    chunk_size = math.ceil(chunk_size / mesh.size) * mesh.size
    # The sizes that differ by row travel with each chunk instead.
    bare_model = _with_sizes(model, dict.fromkeys(sizes))
    shared_model = _place(bare_model, NamedSharding(mesh, _REPLICATED))

    def write(chunk: _Chunk) -> None:
        stop = min(chunk.start + chunk_size, rows)
        for name, values in chunk.scores.items():
            results[name][chunk.start : stop] = np.asarray(values)[: stop - chunk.start]
        if model._may_fail:
            with _errors_in_rows_from(chunk.start):
                chunk_model = _with_sizes(model, chunk.sizes)
                chunk_model._name_faults(chunk.scores["risk"], chunk.ego, chunk.obj)

    pending = None
    for start in counted(range(0, rows, chunk_size), progress, "chunk"):
        try:
            with _errors_in_rows_from(start):
                ego_states = ego_rows.states(start, chunk_size)
                object_states = object_rows.states(start, chunk_size)
        finally:
            # Writing one chunk late lets the next be read while the devices work.
            if pending is not None:
                write(pending)
        chunk_sizes = {key: rows_of(values, start, chunk_size) for key, values in sizes.items()}
        inputs = _place((chunk_sizes, ego_states, object_states), NamedSharding(mesh, _BY_ROW))
        with unwritten_across_processes():
            scores = _scorer(mesh, gradients)(shared_model, *inputs)
        pending = _Chunk(start, chunk_sizes, ego_states, object_states, scores)
    if pending is not None:
        write(pending)
    return results


def _mesh_of(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("devices must hold at least one device")
    return Mesh(np.array(devices), "rows")


def _sizes_by_row(model: Model) -> _Sizes:
    sizes = {}
    for name, field in itertools.product(("ego", "obj"), ("length", "width", "mass")):
        vehicle = getattr(model, name)
        values = np.asarray(getattr(vehicle, field))
        if values.ndim > 1:
            raise ValueError(
                f"model.{name}.{field} must be one number or have shape [rows], "
                f"not {list(values.shape)}"
            )
        if values.ndim == 1:
            sizes[name, field] = values
    return sizes


def _with_sizes(model: Model, sizes: _Sizes) -> Model:
    for (name, field), values in sizes.items():
        vehicle = unchecked_replace(getattr(model, name), **{field: values})
        model = unchecked_replace(model, **{name: vehicle})
    return model


@contextlib.contextmanager
def _errors_in_rows_from(start: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the rows from {start} on: {error}") from None


def _constructor(name: str, fields: Mapping[str, Numeric]) -> Any:
    """What makes states from the argument `ego` or `obj`, if that has these fields."""
    if name == "ego":
        return EgoState
    if "std" in fields:
        return ObjectState.from_std
    if "cov" in fields:
        return ObjectState.from_cov
    return ObjectState


class _Rows:
    """A state's arguments, read a chunk at a time.

    Attributes:
        by_row: The fields that have an axis of rows.
        lengths: Their numbers of rows, by the names that an error gives them.
    """

    def __init__(self, name: str, fields: Mapping[str, Numeric]) -> None:
        if not isinstance(fields, Mapping):
            raise ValueError(
                f"{name} must be a dict of a state's arguments, not {type(fields).__name__}"
            )
        self.fields = dict(fields)
        self.make = _constructor(name, fields)
        try:
            inspect.signature(self.make).bind(**fields)
        except TypeError as error:
            raise ValueError(f"{name} does not fit {self.make.__qualname__}: {error}") from None

        self.by_row: list[str] = []
        self.lengths: dict[str, int] = {}
        for field, value in fields.items():
            label = f"{name}[{field!r}]"
            shape = value.shape if hasattr(value, "shape") else np.shape(plain(value))
            row_axes = len(shape) - _OWN_AXES.get(field, 0)
            if row_axes > 1:
                raise ValueError(f"{label} must have one axis of rows, not {row_axes}")
            if row_axes == 1:
                self.by_row.append(field)
                self.lengths[label] = len(value)

    def states(self, start: int, count: int) -> Any:
        chunk = {field: rows_of(self.fields[field], start, count) for field in self.by_row}
        arguments = self.fields | chunk
        return self.make(**arguments)._broadcast_to((count,))


def _row_count(lengths: dict[str, int]) -> int:
    counts = set(lengths.values())
    if len(counts) != 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"the arrays must have the same number of rows: {listed or 'none has an axis of rows'}"
        )
    return counts.pop()


def _can_be_filled(array: Any, shape: tuple[int, ...]) -> bool:
    return (
        isinstance(array, np.ndarray)
        and array.flags.writeable
        and array.dtype.kind == "f"
        and array.shape == shape
    )


def _result_arrays(
    rows: int, shapes: dict[str, tuple[int, ...]], out: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    for name, array in out.items():
        checks.choice("each name in out", name, shapes)
        shape = (rows, *shapes[name])
        if not _can_be_filled(array, shape):
            raise ValueError(
                f"out[{name!r}] must be a writable NumPy array of floats with shape {list(shape)}"
            )
    return {
        name: out[name] if name in out else np.empty((rows, *shape), float_type())
        for name, shape in shapes.items()
    }


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process hands over the parts that belong on its own devices."""

    def place_leaf(leaf: Any) -> jax.Array:
        on_host = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: on_host[index])

    return jax.tree.map(place_leaf, tree)


@functools.cache
def _scorer(mesh: Mesh, gradients: bool) -> Any:
    def score(model: Model, sizes: _Sizes, ego: EgoState, obj: ObjectState) -> dict[str, jax.Array]:
        model = _with_sizes(model, sizes)
        if not gradients:
            risk, probability = risk_and_probability(model, ego, obj)
            return {"risk": risk, "probability": probability}
        risk, gradient = risk_and_gradient(model, ego, obj)
        return {"risk": risk, "probability": model.probability(ego, obj), **gradient._asdict()}

    # shard_map keeps each device's loops to itself. Left to the compiler, the choice of rules would
    # be made globally.
    on_each_device = jax.shard_map(
        score,
        mesh=mesh,
        in_specs=(_REPLICATED, _BY_ROW, _BY_ROW, _BY_ROW),
        out_specs=_BY_ROW,
        check_vma=False,
    )
    return wide_jit(on_each_device, out_shardings=NamedSharding(mesh, _REPLICATED))
