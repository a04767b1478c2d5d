"""An obstacle's states, from their XML. Messages and notes go on from the obstacle's name."""

from collections.abc import Callable, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxrisk.recordings._commonroad_shapes import (
    Part,
    child,
    lanelet_part,
    moments,
    number,
    point,
    read_parts,
)

# Takes a sentence on what was assumed of the obstacle.
Note = Callable[[str], None]

LAST_STEP = 100_000
# Half an interval's width over its std.
HALF_WIDTH = np.sqrt(3)
UNKNOWN_HEADING_STD = np.pi / HALF_WIDTH


class Uniform(NamedTuple):
    """An exact value or an interval. The mean is NaN if the field is left out."""

    mean: float
    std: float


class State(NamedTuple):
    """A state as it is written."""

    step: int
    position: complex
    cov: np.ndarray
    region: list[Part]  # empty if the position is exact
    orientation: Uniform
    velocity: Uniform
    velocity_y: Uniform
    slip: float
    height: float = np.nan


_LEFT_OUT = Uniform(np.nan, 0.0)


def _uniform(state: Element, tag: str, note: Note) -> Uniform:
    node = state.find(tag)
    if node is None:
        return _LEFT_OUT
    if node.find("intervalStart") is None and node.find("intervalEnd") is None:
        start = end = number(node, "exact")
    else:
        start = number(node, "intervalStart")
        end = number(node, "intervalEnd")
    if not np.isfinite([start, end]).all():
        # NaN is how some writers leave a field out.
        if np.isnan([start, end]).all():
            return _LEFT_OUT
        raise ValueError(f"has a <{tag}> that is not finite")

    if end < start:
        if tag != "orientation":
            raise ValueError(f"has a <{tag}> interval that ends before it starts: {start} to {end}")
        note("an orientation interval that ends below its start is taken to wrap anticlockwise")
        end = start + (end - start) % (2 * np.pi)
    std = (end - start) / np.sqrt(12)
    if tag == "orientation":
        std = min(std, UNKNOWN_HEADING_STD)
    return Uniform((start + end) / 2, std)


def _region(position: Element, lanelets: Mapping[str, Element], note: Note) -> list[Part]:
    """The shapes or the lanelets that a <position> holds, or none if it is a point."""
    tags = [element.tag for element in position]
    if tags == ["point"]:
        return []
    if "point" in tags or ("lanelet" in tags and set(tags) != {"lanelet"}):
        mixed = " and ".join(f"<{tag}>" for tag in tags[:4])
        raise ValueError(f"has a <position> that mixes {mixed}")
    if "lanelet" not in tags:
        return read_parts(position)

    refs = [element.get("ref", "").strip() for element in position]
    if missing := [ref for ref in refs if ref not in lanelets]:
        raise ValueError(f"is placed on lanelet {missing[0]}, which the file does not have")
    note(
        "a position given as lanelets is taken as a Gaussian "
        "with the mean and covariance of their area"
    )
    return [lanelet_part(lanelets[ref]) for ref in refs]


def _step(state: Element, note: Note) -> int:
    time = _uniform(state, "time", note)
    if time.std:
        raise ValueError("has a state whose time is an interval, so no step to score it at")
    if not (0 <= time.mean <= LAST_STEP and time.mean == int(time.mean)):
        raise ValueError(f"has a time step that is not a whole number up to {LAST_STEP}")
    return int(time.mean)


def read_state(node: Element, lanelets: Mapping[str, Element], note: Note) -> State:
    tags = [field.tag for field in node]
    if len(set(tags)) < len(tags):
        raise ValueError(f"has a state with more than one <{max(tags, key=tags.count)}>")
    step = _step(node, note)

    position_node = child(node, "position")
    region = _region(position_node, lanelets, note)
    if region:
        position, cov = moments(region)
        height = np.nan
    else:
        (point_node,) = position_node
        position = point(point_node)
        cov = np.zeros((2, 2))
        height = number(point_node, "z", np.nan)
    if len(region) > 1:
        note("a position given as several regions is taken as one Gaussian over them all")
    if abs(height) > 0:
        note(
            "heights are ignored by the planner, "
            "to which traffic on a bridge meets the traffic below it"
        )

    return State(
        step=step,
        position=position,
        cov=cov,
        region=region,
        orientation=_uniform(node, "orientation", note),
        velocity=_uniform(node, "velocity", note),
        velocity_y=_uniform(node, "velocityY", note),
        slip=_uniform(node, "slipAngle", note).mean,
        height=height,
    )
