"""A CommonRoad lanelet network as one-way lanes, and which of them a car may use."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import shapely

from planners._mpc.problem.path import arc_length

# In metres. What lies no further behind the start still counts as ahead.
JUST_BEHIND = 0.5
_NOT_FOR_CARS = {
    "sidewalk",
    "crosswalk",
    "bicycleLane",
    "busLane",
    "busStop",
    "border",
    "shoulder",
    "restricted",
    "restricted_area",
}
# Of those types, these may only mark a stretch of an ordinary lane.
_MARKINGS = {"crosswalk", "busStop"}
_CARS = {"car", "vehicle"}
# Recorded maps leave slivers between neighbouring lanes, up to about twice this wide.
_SLIVER = 0.1
# A lane leads into one that begins this near its end, in metres.
_JOINED = 1.5
# In metres. A point this near the one before it is a repeat.
_SAME_POINT = 1e-3


class Key(NamedTuple):
    lanelet: int  # its id
    is_reversed: bool  # whether it is driven against the order of its points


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
        segments = np.diff(line)
        # [..., segments] Each point as a complex number, where the segment runs from 0 to 1.
        local = ((points @ [1, 1j])[..., None] - line[:-1]) / segments
        distances = abs(local - local.real.clip(0, 1)) * abs(segments)
        return np.angle(segments)[distances.argmin(-1)]


def _values(members: Iterable[Any] | None) -> set[str]:
    """Of members of CommonRoad's enums."""
    return {member.value for member in members or ()}


def _barring_types(lanelet: Any) -> set[str]:
    return _values(lanelet.lanelet_type) & _NOT_FOR_CARS


def _lanelets(network: Any, ids: Iterable[int] | None) -> list[Any]:
    """Those with these ids that exist."""
    lanelets = [network.find_lanelet_by_id(number) for number in ids or ()]
    return [lanelet for lanelet in lanelets if lanelet is not None]


def _is_for_cars(lanelet: Any, network: Any) -> bool:
    users = _values(lanelet.user_one_way) | _values(lanelet.user_bidirectional)
    if "car" in users:
        return True
    if users and not users & _CARS:
        return False
    barring = _barring_types(lanelet)
    if barring and barring <= _MARKINGS:
        predecessors = _lanelets(network, lanelet.predecessor)
        return any(not _barring_types(predecessor) for predecessor in predecessors)
    return not barring


def _junction_lanelets(network: Any) -> set[int]:
    """The ids of those that have that type, or follow one which enters an intersection."""
    ids = {
        lanelet.lanelet_id
        for lanelet in network.lanelets
        if "intersection" in _values(lanelet.lanelet_type)
    }
    for intersection in network.intersections:
        for incoming in intersection.incomings:
            for lanelet in _lanelets(network, incoming.incoming_lanelets):
                ids.update(lanelet.successor)
    return ids


def _leads_into(lane: Lane, after: Lane, lanelet: Any) -> bool:
    """`lanelet` is the first lane's. Its list of successors holds only for driving forwards."""
    both_forwards = not lane.key.is_reversed and not after.key.is_reversed
    if both_forwards and after.key.lanelet in lanelet.successor:
        return True
    end = lane.centre[-1]
    start = after.centre[0]
    turn = after.direction_at(start) - lane.direction_at(end)
    return bool(np.linalg.norm(start - end) < _JOINED and np.cos(turn) > 0)


def _linked(lane: Lane, lanelet: Any, lanes: dict[Key, Lane]) -> Lane:
    """With its successors and neighbours."""
    at_its_ends = [
        Key(number, is_reversed)
        for number in (*lanelet.successor, *lanelet.predecessor)
        for is_reversed in (False, True)
    ]
    successors = [
        key for key in at_its_ends if key in lanes and _leads_into(lane, lanes[key], lanelet)
    ]

    def running_alongside(number: int, has_same_direction: bool | None) -> Key:
        is_reversed = lane.key.is_reversed if has_same_direction else not lane.key.is_reversed
        return Key(number, is_reversed)

    left = running_alongside(lanelet.adj_left, lanelet.adj_left_same_direction)
    right = running_alongside(lanelet.adj_right, lanelet.adj_right_same_direction)
    neighbours = [key for key in (left, right) if key in lanes]
    return lane._replace(successors=tuple(successors), neighbours=tuple(neighbours))


def read_lanes(network: Any) -> dict[Key, Lane]:
    """A lanelet that cars may use both ways gives two lanes."""
    lanelets = {lanelet.lanelet_id: lanelet for lanelet in network.lanelets}
    in_junctions = _junction_lanelets(network)
    lanes = {}
    for number, lanelet in lanelets.items():
        centre = lanelet.center_vertices[:, :2]
        centre = centre[np.diff(arc_length(centre), prepend=-1) > _SAME_POINT]
        if len(centre) < 2:
            continue
        lane = Lane(
            key=Key(number, is_reversed=False),
            centre=centre,
            area=shapely.make_valid(shapely.force_2d(lanelet.polygon.shapely_object)),
            is_for_cars=_is_for_cars(lanelet, network),
            is_junction=number in in_junctions,
        )
        lanes[lane.key] = lane
        if _values(lanelet.user_bidirectional) & _CARS:
            way_back = lane._replace(key=Key(number, is_reversed=True), centre=centre[::-1])
            lanes[way_back.key] = way_back
    return {key: _linked(lane, lanelets[key.lanelet], lanes) for key, lane in lanes.items()}


def area_of(lanes: Iterable[Lane]) -> Any:
    """Their union, with the slivers between them closed."""
    widened = [lane.area.buffer(_SLIVER) for lane in lanes]
    return shapely.union_all(widened).buffer(-_SLIVER)
