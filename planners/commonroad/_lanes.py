"""A CommonRoad lanelet network as one-way lanes, and which of them a car may use."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely

from planners._mpc.path import arc_length

_NOT_FOR_CARS = {
    *("sidewalk", "crosswalk", "bicycleLane", "busLane", "busStop"),
    *("border", "shoulder", "restricted", "restricted_area"),
}
_CARS = {"car", "vehicle"}
# Recorded maps leave slivers between neighbouring lanes, up to about twice this wide.
_SLIVER = 0.1
# A lane leads into one that begins this near its end, in metres.
_JOINED = 1.5

# A lanelet's id, and whether it is driven against the order of its points.
Key = tuple[int, bool]


class Lane(NamedTuple):
    key: Key
    centre: np.ndarray  # [points, 2] in the direction of travel, with none repeated
    area: Any
    is_for_cars: bool
    is_junction: bool
    successors: tuple[Key, ...] = ()
    neighbours: tuple[Key, ...] = ()  # that run the same way

    @property
    def length(self) -> float:
        return float(arc_length(self.centre)[-1])

    def direction_at(self, points: np.ndarray) -> np.ndarray:
        """The angle of the segment that is nearest to each point [..., 2]."""
        line = self.centre @ [1, 1j]
        seen = ((points @ [1, 1j])[..., None] - line[:-1]) / np.diff(line)
        return np.angle(np.diff(line))[
            (abs(seen - seen.real.clip(0, 1)) * abs(np.diff(line))).argmin(-1)
        ]


def _values(members: Iterable[Any] | None) -> set[str]:
    return {member.value for member in members or ()}


def _is_for_cars(lanelet: Any, network: Any) -> bool:
    users = _values(lanelet.user_one_way) | _values(lanelet.user_bidirectional)
    barred = _values(lanelet.lanelet_type) & _NOT_FOR_CARS
    if "car" in users or (users and not users & _CARS):
        return "car" in users
    if barred and barred <= {"crosswalk", "busStop"}:
        # These may only mark a stretch of an ordinary lane.
        before = (network.find_lanelet_by_id(number) for number in lanelet.predecessor)
        return any(
            each is not None and not _values(each.lanelet_type) & _NOT_FOR_CARS for each in before
        )
    return not barred


def _junction_lanelets(network: Any) -> set[int]:
    groups = [group for junction in network.intersections for group in junction.incomings]
    entering = (
        network.find_lanelet_by_id(number)
        for group in groups
        for number in group.incoming_lanelets or ()
    )
    typed = {
        lanelet.lanelet_id
        for lanelet in network.lanelets
        if "intersection" in _values(lanelet.lanelet_type)
    }
    return typed | {
        number for lanelet in entering if lanelet is not None for number in lanelet.successor
    }


def _linked(lane: Lane, lanelet: Any, lanes: dict[Key, Lane]) -> Lane:
    is_reversed = lane.key[1]

    def follows(key: Key) -> bool:
        if not (is_reversed or key[1]) and key[0] in lanelet.successor:
            return True
        start, end = lanes[key].centre[0], lane.centre[-1]
        turn = lanes[key].direction_at(start) - lane.direction_at(end)
        return bool(np.linalg.norm(start - end) < _JOINED and np.cos(turn) > 0)

    ends = [
        (number, way)
        for number in (*lanelet.successor, *lanelet.predecessor)
        for way in (False, True)
    ]
    beside = (
        (lanelet.adj_left, lanelet.adj_left_same_direction),
        (lanelet.adj_right, lanelet.adj_right_same_direction),
    )
    neighbours = [(number, is_reversed == bool(same_way)) for number, same_way in beside]
    return lane._replace(
        successors=tuple(key for key in ends if key in lanes and follows(key)),
        neighbours=tuple(key for key in neighbours if key in lanes),
    )


def read_lanes(network: Any) -> dict[Key, Lane]:
    """A lanelet that cars may use both ways gives two lanes."""
    lanes, lanelets, junction = (
        {},
        {each.lanelet_id: each for each in network.lanelets},
        _junction_lanelets(network),
    )
    for number, lanelet in lanelets.items():
        centre = lanelet.center_vertices[:, :2]
        centre = centre[np.diff(arc_length(centre), prepend=-1) > 1e-3]
        if len(centre) > 1:
            area = shapely.make_valid(shapely.force_2d(lanelet.polygon.shapely_object))
            lane = Lane(
                (number, False), centre, area, _is_for_cars(lanelet, network), number in junction
            )
            lanes[lane.key] = lane
            if _values(lanelet.user_bidirectional) & _CARS:
                lanes[number, True] = lane._replace(key=(number, True), centre=centre[::-1])
    return {key: _linked(lane, lanelets[key[0]], lanes) for key, lane in lanes.items()}


def area_of(lanes: Iterable[Lane]) -> Any:
    return shapely.union_all([lane.area.buffer(_SLIVER) for lane in lanes]).buffer(-_SLIVER)
