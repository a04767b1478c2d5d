"""From shapely's areas to polylines. It needs the `roads` extra."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrisk._base.extras import require_extra
from jaxrisk._trajectories.scenes.edges.lines import TOLERANCE

# In metres. The area is shrunk by the first and grown by the second. That takes off its spikes and
# parts the rings that touch, so that the nearest edge always tells which side a point is on.
_SHRINKING = 5e-3
_GROWING = 4.9e-3
# Recorded maps leave slivers between neighbouring lanes, up to twice this wide.
_SLIVER = 0.1


def _shapely() -> Any:
    require_extra("roads", "shapely")
    import shapely

    return shapely


def _require_area(geometry: Any) -> None:
    shapely = _shapely()
    if not isinstance(geometry, shapely.Polygon | shapely.MultiPolygon):
        raise ValueError(
            f"geometry must be a shapely Polygon or MultiPolygon, not {type(geometry).__name__}"
        )
    if geometry.is_empty:
        raise ValueError("geometry must not be empty")
    if not geometry.is_valid:
        raise ValueError(
            f"geometry is not valid: {shapely.is_valid_reason(geometry)}. "
            "shapely.make_valid(geometry).buffer(0) may mend it"
        )


def rings_of(geometry: Any) -> list[np.ndarray]:
    """Closed lines of complex numbers, with the area on their left."""
    _require_area(geometry)
    shapely = _shapely()
    opened = geometry.buffer(-_SHRINKING, join_style="mitre").buffer(_GROWING, join_style="mitre")
    if opened.is_empty:
        raise ValueError(
            f"geometry must be more than {2 * _SHRINKING:g} m wide somewhere: is it in metres?"
        )
    rings = []
    for polygon in shapely.get_parts(opened.simplify(TOLERANCE, preserve_topology=True)):
        for place, ring in enumerate(shapely.get_rings(polygon)):
            points = shapely.get_coordinates(ring) @ [1, 1j]
            is_outline = place == 0
            rings.append(points if ring.is_ccw == is_outline else points[::-1])
    return rings


def area_of_lanes(outlines: Iterable[Any]) -> Any:
    """The union of polygons [points, 2 or 3], with the slivers between them closed."""
    shapely = _shapely()
    lanes = [shapely.make_valid(shapely.Polygon(np.asarray(each)[:, :2])) for each in outlines]
    widened = shapely.union_all(shapely.buffer(lanes, _SLIVER, join_style="mitre"))
    return widened.buffer(-_SLIVER, join_style="mitre")
