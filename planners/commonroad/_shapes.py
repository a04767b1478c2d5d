"""CommonRoad's shapes as Shapely's."""

from typing import Any

import shapely


def solids(occupancy: Any) -> list[tuple[Any, float]]:
    """Each part as a geometry and a radius round it."""
    if hasattr(occupancy, "occupancies"):
        return [solid for part in occupancy.occupancies for solid in solids(part)]
    if hasattr(occupancy, "radius"):
        # commonroad-io's own polygon for a circle has half its radius.
        return [(occupancy.circle_center, occupancy.radius)]
    return [(shapely.make_valid(occupancy.shapely_object), 0.0)]


def outline(occupancy: Any) -> Any:
    """All parts as one geometry."""
    parts = [core.buffer(radius) if radius else core for core, radius in solids(occupancy)]
    return shapely.union_all(parts)
