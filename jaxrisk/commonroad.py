"""Reading recorded traffic from CommonRoad files. Needs the `commonroad` extra.

`Recording` and `RoadUser` are those of `jaxrisk.recordings`.
"""

from jaxrisk.recordings import Recording, RoadUser
from jaxrisk.recordings._commonroad import read_scenario

__all__ = ["Recording", "RoadUser", "read_scenario"]
