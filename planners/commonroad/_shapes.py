"""CommonRoad's shapes as Shapely's."""

from typing import Any

import shapely


def solids(occupancy: Any) -> list[tuple[Any, float]]:
    """Each part as a geometry and a radius round it. commonroad-io's own polygon for a circle has half its radius."""
    if hasattr(occupancy, "occupancies"):
        return [solid for part in occupancy.occupancies for solid in solids(part)]
    if hasattr(occupancy, "radius"):
        return [(occupancy.circle_center, occupancy.radius)]
    return [(shapely.make_valid(occupancy.shapely_object), 0.0)]


def outline(occupancy: Any) -> Any:
    return shapely.union_all(
        [core.buffer(radius) if radius else core for core, radius in solids(occupancy)]
    )
