"""What one replan is asked, and what it answers, as pytrees."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax

import jaxrisk
from planners._mpc.costs import CostTerm, Weights
from planners._mpc.dynamics import Dynamics
from planners._mpc.forecast import Slots
from planners._mpc.path import Window


class Spending(NamedTuple):
    """[plans, ...]"""

    probability: jax.Array  # [..., steps]
    risk: jax.Array
    usage: jax.Array
    usage_by_forecast: jax.Array  # [..., rows] zero within bounds
    harm: jax.Array  # in the unit of the cost


class Constraint(Protocol):
    """What a plan must keep: a surrogate to steer by, and a check.

    States are [steps + 1, 4], from the present on.
    """

    def residuals(
        self, problem: "Problem", states: jax.Array, price: jax.Array, is_reversible: bool
    ) -> Any:
        """Arrays [rows, steps].

        The squares of what is positive add up to a penalty, which grows with the price.

        Each depends only on the two ends of its step. A price of zero asks for the least harm in
        place of the limit.
        """

    def spending(
        self, problem: "Problem", states: jax.Array, wanted: jax.Array, is_reversible: bool
    ) -> Spending:
        """The truth for several plans' states. Those that are not `wanted` may be passed over."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One replan, in arrays of fixed shapes.

    `Planner.problem` makes it, and `dataclasses.replace` changes it.

    Problems from one planner can be stacked leaf by leaf, and solved in a `vmap`. Positions are
    from `origin`.

    Attributes:
        state: [state size] The ego's present state.
        weights: The weights of the cost.
        target_speed: [steps] The speed to aim for, in m/s.
        forecasts: A table with a row for each mode of each forecast, the nearest first, and then
            empty rows. Its fields are `mean` [rows, steps, 4], `cov` [rows, steps, 4, 4], `valid`
            [rows, steps], the mode's `weight` [rows], and `owner` [rows], which is the forecast's
            place in the list.
        costs: The further terms of the cost.
        origin: [2] The x and y that were subtracted from all positions: the ego's own, as it was
            given.
    """

    state: Any
    weights: Weights
    target_speed: Any
    forecasts: Slots
    costs: tuple[CostTerm, ...]
    origin: Any
    _ego: jaxrisk.Vehicle
    _severity: jaxrisk.Severity
    _constraint: Constraint
    _window: Window
    _feet: Any  # the path beside each forecast's end
    _last_acceleration: Any
    _warm_start: Any  # [steps, control size]
    _basis: Any  # [steps, control size, changes]
    _warm_price: Any  # zero if there is no last plan
    _emergency_braking: Any
    _dynamics: Dynamics = dataclasses.field(metadata={"static": True})
    _dt: float = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A `Plan` in JAX arrays, as `Planner.solve` gives it.

    All are NaN if no plan has a finite cost and risk.

    Attributes:
        states: [steps + 1, state size] The ego's states in the world, from the present one on.
        controls: [steps, control size] The controls, within the limits.
        risk: [steps] As in a `Plan`.
        probability: [steps] As in a `Plan`.
        cost: As in a `Plan`.
        usage: The fraction of the budget or the bounds that it takes.
        within_bounds: Whether it keeps those, and the road.
    """

    states: jax.Array
    controls: jax.Array
    risk: jax.Array
    probability: jax.Array
    cost: jax.Array
    usage: jax.Array
    within_bounds: jax.Array
    _usage_by_forecast: jax.Array = dataclasses.field(repr=False)
    _from_origin: jax.Array = dataclasses.field(
        repr=False
    )  # the states, before float32 rounds them to the world
    _price: jax.Array = dataclasses.field(repr=False)
