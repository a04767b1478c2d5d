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

# Marks the lines of modes.
_MODE = "mode"


def forecast(
    modes: Mixture,
    *,
    history: Numeric | None = None,
    future: Numeric | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one road user's forecast [steps] from above.

    It shows each mode's way, and its last position's ellipse of one std. A likelier mode is drawn
    more boldly. `history` and `future` are true states [..., 4], to draw with it. The legend
    gives the modes' weights, as long as the axes hold only one road user.
    """
    checks.instance("modes", modes, Mixture)
    if len(modes.shape) != 1:
        raise ValueError(f"modes must have shape [steps], not {list(modes.shape)}: index it first")
    ax = map_axes(ax)
    is_first = not any(line.get_gid() == _MODE for line in ax.lines)
    weights = np.asarray(modes.lasting_weights())
    states = modes.modes
    ways = exact_pose(states)[..., POSITION]  # [steps, modes, 2]
    if states.valid is not None:
        ways[~np.broadcast_to(states.valid, ways.shape[:2])] = np.nan

    for rank, mode in enumerate(np.argsort(-weights)):
        # The last colour, black, is kept for the future.
        color = COLORS[rank] if rank < len(COLORS) - 1 else "0.5"
        weight = weights[mode]
        way = ways[:, mode]
        boldness = 0.7 + 4 * weight**0.5
        ax.plot(*way.T, color=color, linewidth=boldness, label=f"{weight:.1%}", gid=_MODE)
        _ellipse(ax, way[-1], states.position_cov[-1, mode], color, alpha=0.1 + 0.3 * weight)
    if history is not None:
        _true_states(ax, "history", history, color="0.4")
    if future is not None:
        _true_states(ax, "future", future, color="black")
    ax.set_adjustable("datalim")
    if not is_first:
        _drop_weights(ax)
    handles, labels = ax.get_legend_handles_labels()
    each_once = dict(zip(labels, handles, strict=True))
    ax.legend(each_once.values(), each_once.keys(), fontsize="x-small", ncols=2)
    return ax


def _drop_weights(ax: Axes) -> None:
    """From the legend, which could not say whose they are."""
    likeliest, *others = (line for line in ax.lines if line.get_gid() == _MODE)
    likeliest.set_label("likeliest mode")
    for line in others:
        line.set_label("_nolegend_")


def _ellipse(ax: Axes, centre: np.ndarray, cov: Numeric, color: str, alpha: float) -> None:
    variances, directions = np.linalg.eigh(np.nan_to_num(cov))
    minor, major = 2 * np.sqrt(variances.clip(0))
    angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
    ellipse = patches.Ellipse(tuple(centre), minor, major, angle=angle, color=color, alpha=alpha)
    ax.add_patch(ellipse)


def _true_states(ax: Axes, name: str, states: Numeric, color: str) -> None:
    positions = read(name, states, (4,)).reshape(-1, 4)[:, POSITION]
    ax.plot(*positions.T, ".", markersize=3, label=name, color=color)


def calibration(result: Calibration, *, ax: Axes | None = None) -> Axes:
    """Draw how often things happened, against the probability that was given to them.

    Above the diagonal is too sure. It shows the plans that touched, with their intervals, and the
    true positions that fell outside each region.
    """
    checks.instance("result", result, Calibration)
    ax = axes_or_new(ax)
    has_plans = result.plans > 0
    intervals = result.interval[has_plans]
    # The axes are logarithmic, so whatever is smaller is drawn here.
    least = min(1e-4, intervals[:, 1].min(initial=1) / 3)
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

    frequency = result.contacts / np.maximum(result.plans, 1)
    predicted = np.maximum(result.predicted[has_plans], least)
    counted = np.maximum(frequency[has_plans], least)
    bars = abs(np.maximum(intervals.T, least) - counted)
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
