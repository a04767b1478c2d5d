"""The checks of a planner's settings."""

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import optax

import jaxrisk
from planners import _checks as checks
from planners._mpc.limits.groups import Integrator
from planners._mpc.problem.costs import Bounds, Budget, Ride, Weights
from planners._mpc.problem.severities import Severities
from planners._mpc.search.improve import require_usable

if TYPE_CHECKING:
    from planners._mpc.planner import Planner

# The default, which is told from a user's bounds by its identity.
ENERGY_BOUNDS = Bounds()
# `first_contact` scores zero for what is far less likely than this.
_LEAST_BUDGET = 1e-8


def check_settings(planner: "Planner") -> None:
    checks.require_positive(dt=planner.dt)
    checks.require_count(
        steps=planner.steps,
        iterations=planner.iterations,
        starts=planner.starts,
        slots=planner.slots,
        **{"each of circles": min(planner.circles, default=0)},
    )
    checks.refuse_traced(
        planner.ego,
        planner.weights,
        planner.ride,
        planner.budget,
        planner.bounds,
        planner.room,
        planner.emergency_braking,
    )
    checks.require_one_vehicle("ego", planner.ego)
    _check_costs(planner)
    _check_ride(planner.ride)
    _check_optimizer(planner.optimizer)
    if not isinstance(planner.integrator, Integrator | None):
        raise ValueError(
            "integrator must be jaxrisk's Tables(), Slices() or Polar(), "
            f"not {planner.integrator!r}"
        )
    _check_severities(planner)
    if planner.budget is None:
        _check_bounds(planner.bounds, planner._severities)
    else:
        _check_budget(planner.budget, planner._severities)
        _refuse_settings_for_bounds(planner)


def _check_costs(planner: "Planner") -> None:
    if checks.finite_array("room", planner.room, ()) < 0:
        raise ValueError(f"room must not be negative, not {planner.room}")
    braking = planner.emergency_braking
    if not (isinstance(braking, numbers.Real) and braking > 0):
        raise ValueError(f"emergency_braking must be a positive number, or inf, not {braking!r}")
    weights = planner.weights
    if not isinstance(weights, Weights) or checks.finite_array("weights", weights).min() < 0:
        raise ValueError(f"weights must be a Weights with none negative, not {weights!r}")


def _check_ride(ride: Any) -> None:
    if ride is None:
        return
    checks.require_instance("ride", ride, Ride)
    for name, value in vars(ride).items():
        if checks.finite_array(f"the ride's {name}", value, ()) < 0:
            raise ValueError(f"the ride's {name} must not be negative, not {value}")
    for name in ("hurry", "cornering"):
        checks.require_positive(**{f"the ride's {name}": float(getattr(ride, name))})


def _check_optimizer(optimizer: Any) -> None:
    if optimizer is None:
        return
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be one of optax's, such as optax.adam(0.3), not {optimizer!r}"
        )
    require_usable(optimizer)


def _check_severities(planner: "Planner") -> None:
    distinct = planner._severities.distinct
    other = jaxrisk.Vehicle(1, 1, circles=planner.circles[0])
    for severity in distinct:
        # This refuses anything that is not a severity, in the words of jaxrisk, and builds nothing.
        jaxrisk.build_model(planner.ego, other, severity=severity, integrator=jaxrisk.Slices())
    if not all(isinstance(each, jaxrisk.Severity) for each in distinct):
        raise ValueError("severity, or that for each kind, must be a jaxrisk.Severity, not None")
    units = sorted({severity.unit for severity in distinct})
    if len(units) > 1:
        raise ValueError(
            f"the kinds' severities must be in one unit, not {' and '.join(map(repr, units))}"
        )


def _check_budget(budget: Any, severities: Severities) -> None:
    if not isinstance(budget, Budget) or not all(
        isinstance(each, numbers.Real) and each > 0 for each in budget
    ):
        raise ValueError(
            f"budget must be a Budget of positive numbers, such as Budget(1e-3), not {budget!r}"
        )
    if min(budget) == np.inf:
        raise ValueError("a Budget needs a probability or a risk")
    if budget.probability < _LEAST_BUDGET or 1 < budget.probability < np.inf:
        raise ValueError(
            f"the budget's probability must lie from {_LEAST_BUDGET:g} to 1, "
            f"not {budget.probability}"
        )
    _check_risk("budget for", budget.risk, severities)


def _refuse_settings_for_bounds(planner: "Planner") -> None:
    for name in ("bounds", "integrator", "slots"):
        if getattr(planner, name) != getattr(type(planner), name):
            raise ValueError(f"{name} is for a planner without a budget: leave out one of the two")


def _check_bounds(bounds: Any, severities: Severities) -> None:
    """A bound in the wrong unit would never bind, and every plan would pass."""
    if not isinstance(bounds, Bounds) or not (checks.float_array("bounds", bounds) > 0).all():
        raise ValueError(f"bounds must be a Bounds with both positive, not {bounds!r}")
    if 1 < bounds.probability < np.inf:
        raise ValueError(
            f"the bound on probability must be at most 1, or inf, not {bounds.probability}"
        )
    if bounds is ENERGY_BOUNDS and severities.unit != "J":
        raise ValueError(
            "the default bound on risk is in joules: pass bounds in this severity's unit"
        )
    _check_risk("bound on", bounds.risk, severities)


def _check_risk(limit: str, most: float, severities: Severities) -> None:
    if not severities.maximum < most < np.inf:
        return
    # The expected value of a probability of some harm is the risk of that harm.
    is_probability = severities.unit.startswith("probability of ")
    risk = severities.unit.replace("probability", "the risk") if is_probability else "risk"
    raise ValueError(
        f"the {limit} {risk} must be at most {severities.maximum:g}, or inf, not {most}"
    )
