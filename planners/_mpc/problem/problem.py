"""What one replan is asked, and what it answers, as pytrees."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

import jaxrisk
from planners._mpc.problem.costs import CostTerm, Ride, Weights
from planners._mpc.problem.dynamics import Dynamics
from planners._mpc.problem.road import Road
from planners._mpc.problem.severities import Severities
from planners._mpc.problem.table import Table

if TYPE_CHECKING:
    from planners._mpc.limits.limit import Limit
    from planners._mpc.objective.ending import Parting
    from planners._mpc.objective.leaders import Leaders


class Previous(NamedTuple):
    """What the plan of one step ago hands on."""

    plans: Any  # how many came before this one
    controls: Any  # [steps, control size] shifted to begin now
    acceleration: Any  # in its first step, against which the first jerk counts
    lateral_acceleration: Any
    log_price: Any
    was_over_limit: Any

    @property
    def exists(self) -> Any:
        return self.plans > 0


class Scaling(NamedTuple):
    """The search's variables are `changes` of the controls, each of which costs about 1."""

    basis: Any  # [steps, control size, changes]
    inverse: Any  # [changes, steps · control size]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """One replan, in arrays of fixed shapes.

    `Planner.problem` makes it, and `dataclasses.replace` changes it.

    Problems that share a compiled program can be stacked leaf by leaf, and solved in a `vmap`.
    Positions are from `origin`.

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
    forecasts: Table
    costs: tuple[CostTerm, ...]
    origin: Any
    _ego: jaxrisk.Vehicle
    _severities: Severities
    _limit: "Limit"
    _road: Road
    _likely_way: Any  # [steps, 2] positions, by which the forecasts are told near from far
    _previous: Previous
    _scaling: Scaling
    _emergency_braking: Any
    _dynamics: Dynamics = dataclasses.field(metadata={"static": True})
    _dt: float = dataclasses.field(metadata={"static": True})
    _ride: Ride | None = None
    # Found as it is solved, since the forecasts may be replaced. Bounds do not judge a plan's end.
    _partings: "Parting | None" = None
    _leaders: "Leaders | None" = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A `Plan` in JAX arrays, as `Planner.solve` gives it.

    The numbers are NaN, and the verdicts False, for bad input or if no plan has a finite cost.

    Attributes:
        states: [steps + 1, state size] The ego's states in the world, from the present one on.
        controls: [steps, control size] The controls, within the limits.
        risk: [steps] As in a `Plan`.
        probability: [steps] As in a `Plan`.
        cost: As in a `Plan`.
        usage: The fraction of the budget or the bounds that it takes.
        within_bounds: Whether it keeps those, and the road.
        is_converged: As in a `Plan`.
        is_trapped: As in a `Plan`.
    """

    states: jax.Array
    controls: jax.Array
    risk: jax.Array
    probability: jax.Array
    cost: jax.Array
    usage: jax.Array
    within_bounds: jax.Array
    is_converged: jax.Array | bool = dataclasses.field(default=False, kw_only=True)
    is_trapped: jax.Array | bool = dataclasses.field(default=False, kw_only=True)
    _usage_by_forecast: jax.Array = dataclasses.field(repr=False)
    # The states, before float32 rounds them to the world.
    _from_origin: jax.Array = dataclasses.field(repr=False)
    # For the next replan's `Previous`.
    _log_price: jax.Array = dataclasses.field(repr=False)
    _is_over_limit: jax.Array = dataclasses.field(repr=False)
