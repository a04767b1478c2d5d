"""The result of one replan."""

import dataclasses
import enum

import numpy as np

import jaxrisk

NO_FINITE_PLAN = (
    "every plan has a cost or a risk of NaN: check the cost terms, dynamics, severity and forecasts"
)


class Status(enum.StrEnum):
    """Whether a plan keeps the road, and the budget or the bounds.

    `WITHIN_BOUNDS` means that it keeps both. Otherwise no such plan was found, and this is the
    least harmful one, so a supervisor should be alerted. It either exceeds the budget or a bound,
    `BOUNDS_EXCEEDED`, or keeps those but crosses an edge of the road, `LEAVES_ROAD`.
    """

    WITHIN_BOUNDS = "within_bounds"
    BOUNDS_EXCEEDED = "bounds_exceeded"
    LEAVES_ROAD = "leaves_road"


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The result of one replan.

    Args:
        status: Whether the plan keeps the road, and the budget or the bounds.
        states: [steps + 1, state size] The ego's states from the present one on, as the dynamics
            define them.
        controls: [steps, control size] The controls, within the limits. `controls[k]` leads from
            `states[k]` to `states[k + 1]`.
        risk: [steps] The risk in the severity's unit, summed over all forecasts. With a budget,
            `risk[k]` is that of a first contact on the way to `states[k + 1]`, so the sum is the
            plan's. Without, it is that at the state.
        probability: [steps] With a budget, the probability that the first contact with anyone falls
            in that step, so the sum is the plan's. Without, the collision probability at the state,
            summed over all forecasts and capped at 1.
        cost: The objective: the plan's cost by its `Weights`, with its risk, the room that it
            leaves and any further terms. The price that holds it to its limits is left out.
        usage: The plan's probability or risk as a fraction of the budget, whichever is larger.
            Without a budget, the same for the worst step and the bounds. It is above 1 if they are
            exceeded.
        usage_by_forecast: [forecasts] With a budget, that fraction for each forecast alone. In a
            `Run` there is one entry for each actor. It is None without a budget.
        is_converged: Whether the optimiser reached a minimum, and did not just run out of steps. A
            plain emergency stop has it if it beat such a minimum.
        is_trapped: Whether it ends where the ego can neither stop short of someone nor pass. A plan
            within the budget is so only if no other was found. It is False without a budget.
    """

    status: Status
    states: np.ndarray
    controls: np.ndarray
    risk: np.ndarray
    probability: np.ndarray
    cost: float
    usage: float = 0.0
    usage_by_forecast: np.ndarray | None = None
    is_converged: bool = False
    is_trapped: bool = False
    # What the next replan starts with.
    _log_price: float | None = None
    _count: int = 1  # of the drive's plans, up to this one
    _is_over_limit: bool = False
    _rows: int = 0  # of the forecasts' table, which a drive keeps so that it does not compile again
    _progress: float = 0.0  # of its first state
    _path_length: float = 0.0
    # For its picture.
    _ego: jaxrisk.Vehicle | None = None
    _dt: float | None = None

    def __repr__(self) -> str:
        if self.usage_by_forecast is None:
            figures = (
                f"peak risk={self.risk.max():.4g}, peak probability={self.probability.max():.3g}"
            )
        else:
            figures = f"risk={self.risk.sum():.4g}, probability={self.probability.sum():.3g}"
        return f"Plan({self.status}, steps={len(self.controls)}, {figures}, usage={self.usage:.3g})"
