"""Pictures of a forecast, and of whether a forecaster comes true."""

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes

from jaxrisk._analysis.calibration.calibration import Calibration
from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read
from jaxrisk._states.base import POSITION
from jaxrisk._states.mixture import Mixture
from jaxrisk.plot._shared import COLORS, axes_or_new, exact_pose, map_axes


def forecast(
    modes: Mixture,
    *,
    history: Numeric | None = None,
    future: Numeric | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one road user's forecast [steps] from above: each mode's way, and its last position's ellipse of one std.

    A likelier mode is drawn more boldly. `history` and `future` are true states [..., 4], to draw with it.
    """
    checks.instance("modes", modes, Mixture)
    if len(modes.shape) != 1:
        raise ValueError(f"modes must have shape [steps], not {list(modes.shape)}: index it first")
    ax, weights, ways = map_axes(ax), np.asarray(modes.lasting_weights()), exact_pose(modes.modes)
    ways[
        ~np.asarray(True if modes.modes.valid is None else modes.modes.valid)
        & np.ones(ways.shape[:2], bool)
    ] = np.nan
    for rank, mode in enumerate(np.argsort(-weights)):
        color, weight = COLORS[rank] if rank < len(COLORS) - 1 else "0.5", weights[mode]
        ax.plot(
            *ways[:, mode, POSITION].T,
            color=color,
            linewidth=0.7 + 4 * weight**0.5,
            label=f"{weight:.1%}",
        )
        variances, axes = np.linalg.eigh(np.nan_to_num(modes.modes.position_cov[-1, mode]))
        angle, stds = np.degrees(np.arctan2(*axes[::-1, 0])), np.sqrt(variances.clip(0))
        ax.add_patch(
            patches.Ellipse(
                tuple(ways[-1, mode, POSITION]),
                *2 * stds,
                angle=angle,
                color=color,
                alpha=0.1 + 0.3 * weight,
            )
        )
    for name, states, color in (("history", history, "0.4"), ("future", future, "black")):
        if states is not None:
            ax.plot(
                *read(name, states, (4,)).reshape(-1, 4)[:, POSITION].T,
                ".",
                markersize=3,
                label=name,
                color=color,
            )
    ax.set_adjustable("datalim")
    ax.legend(fontsize="x-small", ncols=2)
    return ax


def calibration(result: Calibration, *, ax: Axes | None = None) -> Axes:
    """Draw how often things happened, against the probability that was given to them. Above the diagonal is too sure.

    It shows the plans that touched, with their intervals, and the true positions that fell outside each region.
    """
    checks.instance("result", result, Calibration)
    ax, has_plans = axes_or_new(ax), result.plans > 0
    least = min(1e-4, result.interval[has_plans, 1].min(initial=1) / 3)
    ax.plot([least, 1], [least, 1], color="0.7", linewidth=1)
    for time, coverage, color in zip(result.times, result.coverage, COLORS[2:], strict=False):
        ax.plot(
            1 - result.levels,
            np.maximum(1 - coverage, least),
            "s--",
            color=color,
            markersize=4,
            label=f"outside a region at {time:.2g} s",
        )
    predicted, counted = (
        np.maximum(each[has_plans], least)
        for each in (result.predicted, result.contacts / np.maximum(result.plans, 1))
    )
    bars = abs(np.maximum(result.interval[has_plans].T, least) - counted)
    ax.errorbar(
        predicted,
        counted,
        bars,
        fmt="o",
        color=COLORS[0],
        capsize=3,
        clip_on=False,
        label="contacts, with 95% intervals",
    )
    ax.set(
        xscale="log",
        yscale="log",
        xlim=(least, 1),
        ylim=(least, 1),
        xlabel="predicted",
        ylabel="counted",
    )
    ax.legend(fontsize="small")
    return ax
