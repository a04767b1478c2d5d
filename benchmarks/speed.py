"""`risk_and_grad` at its defaults, against the baseline's value and gradient."""

import functools
from collections.abc import Callable

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from benchmarks import baseline
from benchmarks.regimes import REGIMES, States, draw, join
from benchmarks.timing import by_round, ratio_header, ratio_row, side_by_side
from jaxrisk._integrators.tables.build import build_arrays

BATCH, BASELINE_BATCH = 4000, 200


def car() -> jaxrisk.Vehicle:
    return jaxrisk.Vehicle(5.0, 2.2, circles=3)


def baseline_call(function: casadi.Function, states: States) -> Callable[[], object]:
    std = np.sqrt(np.diagonal(states.position_cov, axis1=1, axis2=2))
    inputs = (
        states.mean.T,
        np.c_[std, states.heading_std, states.speed_std].T,
        states.position_cov[None, :, 0, 1] / std.prod(1),
        10.0,
    )
    return functools.partial(
        function.map(len(std)) if len(std) > 1 else function, *map(casadi.DM, inputs)
    )


def _first(states: States, count: int) -> States:
    return States(*(field[:count] for field in states))


def _build() -> jaxrisk.Model:
    build_arrays.cache_clear()
    return jaxrisk.build_model(car(), car())


def _batches() -> dict[str, States]:
    batches = {f"`{regime}`": draw(regime, BATCH, car(), car()) for regime in REGIMES}
    broad = batches["`broad`"]
    batches["`broad`, with 1% `tracked`"] = join(
        _first(broad, BATCH - BATCH // 100), _first(batches["`tracked`"], BATCH // 100)
    )
    batches["Out of reach: `forecast`, 100 m away"] = batches["`forecast`"]._replace(
        mean=broad.mean + np.array([100, 0, 0, 0])
    )
    return batches


def build_baseline(states: States) -> Callable[[], object]:
    """For one pair of sizes, since each pair would need a graph of its own."""
    return baseline_call(
        baseline.with_gradient(baseline.estimator(car(), car())), _first(states, BASELINE_BATCH)
    )


def table(rounds: int = 9) -> list[list[str]]:
    model, graph = _build(), baseline.with_gradient(baseline.estimator(car(), car()))
    rows = [ratio_header("Value and gradient, for each state")]

    def compare(
        name: str, ours: Callable, theirs: Callable, counts: list[int], repeats: int
    ) -> None:
        seconds = np.median(by_round(ours, theirs, rounds=rounds, repeats=repeats), 2)
        rows.append(ratio_row(name, *(seconds / counts).T, "µs"))

    for name, states in _batches().items():
        ours = functools.partial(model.risk_and_grad, *states.for_jaxrisk())
        compare(
            name,
            ours,
            baseline_call(graph, _first(states, BASELINE_BATCH)),
            [BATCH, BASELINE_BATCH],
            2,
        )

    broad = draw("broad", BATCH, car(), car())
    (ego, obj), single = broad.for_jaxrisk(), baseline_call(graph, _first(broad, 1))
    compare(
        "`broad`, one state a call",
        functools.partial(model.risk_and_grad, ego[0], obj[0]),
        single,
        [1, 1],
        200,
    )
    looped = jax.jit(
        lambda model, states: jax.lax.map(lambda each: model.risk_and_grad(*each), states)
    )
    ours = functools.partial(looped, model, (ego[:500], obj[:500]))
    compare("`broad`, one state a step of a compiled loop", ours, single, [500, 1], 5)
    building = by_round(_build, functools.partial(build_baseline, broad), rounds=3, repeats=1)
    return [*rows, ratio_row("Building the model", *building[..., 0].T, "s")]


def _matrix_rate() -> float:
    matrix = jnp.ones((2000, 2000))
    return 2 * 2000**3 / side_by_side(lambda: jnp.matmul(matrix, matrix, precision="highest"))[0]


def details() -> list[list[str]]:
    model, rows = _build(), [["Measure", "Result"]]
    for regime in ("broad", "forecast"):
        ego, obj = draw(regime, BATCH, car(), car()).for_jaxrisk()
        broadcast = functools.partial(model.risk_and_grad, ego, obj)

        def risk(
            mean: jax.Array, pose: jax.Array, speed: jax.Array, *spread: jax.Array
        ) -> jax.Array:
            return model.risk(jaxrisk.EgoState(pose, speed), jaxrisk.ObjectState(mean, *spread))

        mapped = jax.jit(jax.vmap(jax.value_and_grad(risk, (0, 1, 2))))
        inputs = obj.mean, ego.pose, ego.speed, obj.position_cov, obj.heading_std, obj.speed_std
        ours, users = side_by_side(broadcast, functools.partial(mapped, *inputs), rounds=15)
        rows.append(
            [
                f"Time of `jit(vmap(value_and_grad(...)))` over the broadcast call, `{regime}`",
                f"{users / ours:.2f}×",
            ]
        )

    rate, states = _matrix_rate(), draw("broad", BATCH, car(), car()).for_jaxrisk()
    smallest = jax.jit(lambda _, ego, obj: ((ego.speed + jnp.arange(2000)) ** 2).sum() + obj.mean)
    seconds = side_by_side(
        functools.partial(smallest, model, states[0][0], states[1][0]), repeats=300
    )[0]
    rows.append(
        [
            "A compiled call with one state's arguments that only sums 2000 squares",
            f"{seconds * 1e6:.0f} µs",
        ]
    )
    rows.append(["Product of two 2000 × 2000 matrices", f"{rate / 1e9:.0f} GFLOP/s"])
    for min_std in (0.7, 0.24):
        tabled = jaxrisk.build_model(car(), car(), integrator=jaxrisk.Tables(min_std, 0.17))
        seconds = (
            side_by_side(functools.partial(jax.jit(jaxrisk.Model.risk_and_grad), tabled, *states))[
                0
            ]
            / BATCH
        )
        # A multiplication and an addition for each entry, once for the value and once for the
        # gradient.
        flops = 4 * tabled._engine.cascade.rules[0].values.size
        rows.append(
            [
                f"Table products over the whole call, `min_std={min_std}`",
                f"{flops / seconds / rate:.0%} of that rate",
            ]
        )
    return rows
