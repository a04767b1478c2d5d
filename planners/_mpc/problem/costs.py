"""What a user sets of a plan's cost and its limits, and what their own cost terms see."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax


class Weights(NamedTuple):
    """The weights of the terms that make up a plan's cost. Each term is summed over the steps.

    Attributes:
        offset: Multiplies the squared distance from the path, in m².
        heading: Multiplies the squared angle to the path, in rad².
        speed: Multiplies the squared difference between the speed along the path and its target, in
            (m/s)².
        acceleration: Multiplies the squared acceleration along the heading, in (m/s²)².
        lateral_acceleration: Multiplies the squared acceleration across the heading, in (m/s²)².
        jerk: Multiplies the squared rates of change of both accelerations, in (m/s³)².
        effort: Multiplies the square of each control divided by its `control_scale`.
        risk: Multiplies the risk itself, in the severity's unit. The default is meant for joules.
            With the default severity, a pedestrian or a cyclist counts by their injury instead, at
            4.4 MJ for a sure one.
    """

    offset: float = 0.4
    heading: float = 4.0
    speed: float = 0.5
    acceleration: float = 0.2
    lateral_acceleration: float = 0.1
    jerk: float = 0.01
    effort: float = 0.3
    risk: float = 2e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Ride:
    """The further costs that make a drive pleasant. Each is summed over the steps.

    A weight of zero turns its cost off. None has a say in the budget or its verdict.

    Attributes:
        time_gap: The seconds to keep behind whoever is ahead, on top of a metre.
        following: Multiplies the square of what that gap lacks, in m².
        hurry: In m/s. The cost of being slower than the target by more than this grows only in
            proportion, so that a target which traffic does not allow does not outweigh the rest.
        lane_keeping: Multiplies the squared distance from the nearest lane's middle, in m². Where
            the path has no lanes, its line is the one lane.
        route: Multiplies the squared distance of that lane from the path's line, in m². Within the
            lanes, these two take the place of `Weights.offset`.
        jerk: Multiplies the squared rate of change of the acceleration along the heading, in
            (m/s³)², which begins at the last plan's. It adds to `Weights.jerk`.
        lateral_jerk: The same across the heading.
        gentle_braking: In m/s². Up to here, braking costs only what `Weights` says.
        braking: Multiplies the square of any harder braking, in (m/s²)², so the ego yields early.
        cornering: In m/s². The acceleration across the heading that suits a bend.
        bends: Multiplies the square of the speed above what suits a bend or the way into one, in
            (m/s)².
        no_passing: Multiplies the squared reach of the body into an oncoming lane, in m², while
            someone comes that way or a queue stands ahead.
    """

    time_gap: float = 1.0
    following: float = 1.0
    hurry: float = 4.0
    lane_keeping: float = 1.5
    route: float = 0.03
    jerk: float = 1.0
    lateral_jerk: float = 0.03
    gentle_braking: float = 2.0
    braking: float = 3.0
    cornering: float = 3.0
    bends: float = 1.5
    no_passing: float = 20.0


class Bounds(NamedTuple):
    """The most that any step of a plan may have, summed over all road users.

    `math.inf` lifts a bound.

    Attributes:
        risk: The bound on risk, in the severity's unit. The default is meant for joules.
        probability: The bound on collision probability, which is above 0 and at most 1.
    """

    risk: float = 5000.0
    probability: float = 0.05


class Budget(NamedTuple):
    """The most that a whole plan may have, from its first contact with anyone.

    Give at least one of the two.

    It holds for each plan, and so not for a drive, which is made of many.

    Attributes:
        probability: The probability of any contact within the horizon, from 1e-8 to 1.
        risk: The expected severity of the first contact with each road user, summed over them, in
            the severity's unit.
    """

    probability: float = math.inf
    risk: float = math.inf


class Rollout(NamedTuple):
    """A plan as a cost term sees it.

    Each field has a row for each step, from the first one after now.

    Attributes:
        states: [steps, state size] The ego's states in the world frame, as the dynamics define
            them.
        controls: [steps, control size] The controls that lead to those states, within the limits.
        progress: [steps] The distance along the path from its first point, in metres. On a ring it
            counts on from lap to lap, as long as each plan is given the `previous` one.
        offset: [steps] The distance to the left of the path, in metres.
        heading_error: [steps] The ego's heading less the path's, in radians from -π to π.
    """

    states: jax.Array
    controls: jax.Array
    progress: jax.Array
    offset: jax.Array
    heading_error: jax.Array


CostTerm = Callable[[Rollout], jax.Array]
