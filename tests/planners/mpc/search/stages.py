"""What the tests of the search's stages share. Each stage is run by itself."""

import jax
import jax.numpy as jnp
import numpy as np

import planners
from planners._mpc.objective.harm import Toll
from planners._mpc.objective.pricing import Pricing
from planners._mpc.search.check import unchecked
from tests.planners.road import TWO_LANES

STOP_COST = 2000.0


def problem_of(forecasts, road=TWO_LANES, speed=10, previous=None, **settings):
    planner = planners.Planner(budget=planners.Budget(1e-3), **settings)
    problem = planner.problem([0, 0, 0, speed, 0], road, speed, forecasts, previous=previous)
    problem = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), problem)
    return problem._limit.prepared(problem)


def pricing_of(price=10.0, is_fallback=False, firmness=1.0):
    numbers = np.array([np.log(price), 0, STOP_COST, firmness], np.float32)
    return Pricing(jnp.asarray(is_fallback), *jnp.asarray(numbers))


def cruising_plan(speed=10):
    """One to pass as `previous`."""
    states = np.outer(0.1 * np.arange(31), [speed, 0, 0, 0, 0]) + np.array([-1, 0, 0, speed, 0])
    none = np.zeros(30)
    status = planners.Status.WITHIN_BOUNDS
    return planners.Plan(status, states, np.zeros((30, 2)), none, none, cost=0.0)


def made_up(problem, *, cost=100.0, usage=0.5, estimate=None, harm=0.0, risk=0.0, **verdicts):
    """A checked plan with these figures."""
    blank = unchecked(problem)
    plan = blank.plan._replace(
        cost=jnp.asarray(cost, float),
        value=jnp.asarray(cost, float),
        log_usage=jnp.log(usage if estimate is None else estimate),
    )
    toll = Toll(*jnp.array([risk, harm, 0.2 * harm], float))
    spending = blank.spending._replace(usage=jnp.asarray(usage, float), toll=toll)
    verdicts = jax.tree.map(jnp.asarray, {"exists": True, "overhang": -0.5} | verdicts)
    return blank._replace(plan=plan, spending=spending, cost=plan.cost, **verdicts)
