"""Recorded traffic."""

from jaxrisk.recordings._read import read
from jaxrisk.recordings._recording import Recording, RoadUser

__all__ = ["Recording", "RoadUser", "read"]
