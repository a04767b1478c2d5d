"""Distances between vehicles by shapely, independently of the simulator."""

import shapely
from shapely.affinity import rotate, translate


def rectangle(vehicle, pose):
    half = float(vehicle.length) / 2, float(vehicle.width) / 2
    return translate(
        rotate(shapely.box(-half[0], -half[1], *half), pose[2], (0, 0), use_radians=True), *pose[:2]
    )


def clearance(run):
    """The least distance from the ego to any actor during a run, in metres."""
    pairs = ((actor, step) for actor in run.scene.actors for step in range(len(run.states)))
    return min(
        rectangle(run.planner.ego, run.states[k]).distance(rectangle(a.vehicle, a.track[k]))
        for a, k in pairs
    )
