"""Scoring data sets too large for memory, a chunk at a time, on any number of devices."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, float_type
from jaxrisk._base.cache import unwritten_across_processes
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.foreign import plain, rows_of
from jaxrisk._base.progress import counted
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._model import Model, RiskGradient, risk_and_gradient, risk_and_probability
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState

# For each field that holds numbers, how many axes one state's value has.
_OWN_AXES = {"pose": 1, "mean": 1, "std": 1, "position_cov": 2, "cov": 2}
_GRADIENT_SHAPES = dict(zip(RiskGradient._fields, [(4,), (), (3,)], strict=True))
# The sizes that differ from row to row, by vehicle and field.
_Sizes = dict[tuple[str, str], Any]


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
    """Score any number of states with one compilation, in memory that does not grow with their number.

    Args:
        model: A model. Each vehicle's length, width and mass is one number, or an array [rows].
        ego: The arguments of `EgoState`. Each is an array [rows, ...], perhaps memory-mapped, or one value for all.
        obj: The arguments of `ObjectState`, of its `from_std` or of its `from_cov`, in the same way.
        gradients: Whether to give the fields of `RiskGradient` too.
        chunk_size: The number of rows at a time, over all devices.
        devices: The devices to use, by default all. Under `jax.distributed`, every process makes the same call and
            gets the whole result.
        progress: Whether to show a progress bar.
        out: Arrays to fill, by name, in place of new ones. If a row is bad, earlier chunks are already in them.

    Returns:
        "risk" and "probability" [rows]; with gradients also "object_mean", "ego_speed" and "ego_pose".
    """
    checks.instance("model", model, Model)
    sizes = _sizes_by_row(model)
    ego_rows, object_rows = _Rows("ego", ego), _Rows("obj", obj)
    rows = _row_count(
        ego_rows.lengths
        | object_rows.lengths
        | {f"model.{name}.{field}": len(sizes[name, field]) for name, field in sizes}
    )
    results = _result_arrays(
        rows, {"risk": (), "probability": ()} | (_GRADIENT_SHAPES if gradients else {}), out or {}
    )
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("devices must hold at least one device")
    mesh = Mesh(np.array(devices), "rows")
    size = -(-min(checks.count("chunk_size", chunk_size), max(rows, 1)) // len(devices)) * len(
        devices
    )
    shared = _place(_with_sizes(model, dict.fromkeys(sizes)), NamedSharding(mesh, PartitionSpec()))

    def write(
        start: int, part: _Sizes, states: tuple[EgoState, ObjectState], found: dict[str, jax.Array]
    ) -> None:
        for name, values in found.items():
            results[name][start : start + size] = np.asarray(values)[: rows - start]
        if model._may_fail:
            with _placed_at(start):
                _with_sizes(model, part)._name_faults(found["risk"], *states)

    pending = None
    for start in counted(range(0, rows, size), progress, "chunk"):
        try:
            with _placed_at(start):
                states = ego_rows.state(start, size), object_rows.state(start, size)
        finally:
            # Writing one chunk late lets the next be read while the devices work.
            if pending:
                write(*pending)
        part = {key: rows_of(values, start, size) for key, values in sizes.items()}
        placed = _place((part, *states), NamedSharding(mesh, PartitionSpec("rows")))
        with unwritten_across_processes():
            pending = start, part, states, _scorer(mesh, gradients)(shared, *placed)
    if pending:
        write(*pending)
    return results


def _sizes_by_row(model: Model) -> _Sizes:
    sizes = {}
    for name, field in itertools.product(("ego", "obj"), ("length", "width", "mass")):
        values = np.asarray(getattr(getattr(model, name), field))
        if values.ndim > 1:
            raise ValueError(
                f"model.{name}.{field} must be one number or have shape [rows], not {list(values.shape)}"
            )
        if values.ndim:
            sizes[name, field] = values
    return sizes


def _with_sizes(model: Model, sizes: _Sizes) -> Model:
    for (name, field), values in sizes.items():
        model = unchecked_replace(
            model, **{name: unchecked_replace(getattr(model, name), **{field: values})}
        )
    return model


@contextlib.contextmanager
def _placed_at(start: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in the rows from {start} on: {error}") from None


class _Rows:
    """A state's arguments, read a chunk at a time."""

    def __init__(self, name: str, fields: Mapping[str, Numeric]) -> None:
        if not isinstance(fields, Mapping):
            raise ValueError(
                f"{name} must be a dict of a state's arguments, not {type(fields).__name__}"
            )
        self.fields, self.by_row, self.lengths = dict(fields), [], {}
        makers: dict[str, Any] = {"std": ObjectState.from_std, "cov": ObjectState.from_cov}
        self.make: Any = (
            EgoState
            if name == "ego"
            else next((makers[key] for key in makers if key in fields), ObjectState)
        )
        try:
            inspect.signature(self.make).bind(**fields)
        except TypeError as error:
            raise ValueError(f"{name} does not fit {self.make.__qualname__}: {error}") from None
        for field, value in fields.items():
            row_axes = len(
                value.shape if hasattr(value, "shape") else np.shape(plain(value))
            ) - _OWN_AXES.get(field, 0)
            if row_axes > 1:
                raise ValueError(f"{name}[{field!r}] must have one axis of rows, not {row_axes}")
            if row_axes == 1:
                self.by_row.append(field)
                self.lengths[f"{name}[{field!r}]"] = len(value)

    def state(self, start: int, size: int) -> Any:
        chunk = self.fields | {
            field: rows_of(self.fields[field], start, size) for field in self.by_row
        }
        return self.make(**chunk)._broadcast_to((size,))


def _row_count(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) != 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"the arrays must have the same number of rows: {found or 'none has an axis of rows'}"
        )
    return next(iter(lengths.values()))


def _result_arrays(
    rows: int, shapes: dict[str, tuple[int, ...]], out: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    for name, array in out.items():
        checks.choice("each name in out", name, shapes)
        if not (
            isinstance(array, np.ndarray)
            and array.flags.writeable
            and array.dtype.kind == "f"
            and array.shape == (rows, *shapes[name])
        ):
            raise ValueError(
                f"out[{name!r}] must be a writable NumPy array of floats with shape {[rows, *shapes[name]]}"
            )
    return {
        name: out[name] if name in out else np.empty((rows, *shape), float_type())
        for name, shape in shapes.items()
    }


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Each process hands over the parts that belong on its own devices."""
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(
            leaf.shape, sharding, np.asarray(leaf).__getitem__
        ),
        tree,
    )


@functools.cache
def _scorer(mesh: Mesh, gradients: bool) -> Any:
    def score(model: Model, sizes: _Sizes, ego: EgoState, obj: ObjectState) -> dict[str, jax.Array]:
        model = _with_sizes(model, sizes)
        if not gradients:
            return dict(
                zip(("risk", "probability"), risk_and_probability(model, ego, obj), strict=True)
            )
        risk, gradient = risk_and_gradient(model, ego, obj)
        return {"risk": risk, "probability": model.probability(ego, obj), **gradient._asdict()}

    # shard_map keeps each device's loops to itself; left to the compiler, the choice of rules would be made globally.
    by_row = PartitionSpec("rows")
    local = jax.shard_map(
        score,
        mesh=mesh,
        in_specs=(PartitionSpec(), by_row, by_row, by_row),
        out_specs=by_row,
        check_vma=False,
    )
    return wide_jit(local, out_shardings=NamedSharding(mesh, PartitionSpec()))
