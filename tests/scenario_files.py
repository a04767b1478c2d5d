"""The example scenario, and ways to write edited copies of it."""

import copy
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

EXAMPLE = Path(__file__).parents[1] / "examples" / "two_lanes.xml"
TEXT = EXAMPLE.read_text()


def edited(folder, change):
    root = ElementTree.fromstring(TEXT)
    change(root)
    ElementTree.ElementTree(root).write(folder / "edited.xml")
    return str(folder / "edited.xml")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def far_away_with_the_egos_own_recording(root):
    twin = copy.deepcopy(root.find("dynamicObstacle"))
    twin.set("id", "13")
    twin.find("initialState/position/point/x").text = twin.find(
        "initialState/position/point/y"
    ).text = "0"
    root.insert(len(root) - 1, twin)
    for y in root.iter("y"):
        y.text = str(float(y.text) + 5_400_000)
