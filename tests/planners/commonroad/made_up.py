"""Small CommonRoad files.

By default there is one lane from x = -10 to 110, 4 m wide, with the ego at the origin.
"""

import numpy as np


def _xy(tag, x, y):
    return f"<{tag}><x>{x}</x><y>{y}</y></{tag}>"


def _value(tag, value):
    if isinstance(value, tuple):
        start = f"<intervalStart>{value[0]}</intervalStart>"
        return f"<{tag}>{start}<intervalEnd>{value[1]}</intervalEnd></{tag}>"
    return f"<{tag}><exact>{value}</exact></{tag}>"


def rectangle(length, width, x=0, y=0, turn=0):
    sides = f"<length>{length}</length><width>{width}</width>"
    return f"<rectangle>{sides}<orientation>{turn}</orientation>{_xy('center', x, y)}</rectangle>"


def circle(radius, x=0, y=0):
    return f"<circle><radius>{radius}</radius>{_xy('center', x, y)}</circle>"


def polygon(*points):
    return f"<polygon>{''.join(_xy('point', *point) for point in points)}</polygon>"


CAR = rectangle(4, 2)


def state(time, position, **fields):
    where = position if isinstance(position, str) else _xy("point", *position)
    return f"<position>{where}</position>" + "".join(
        _value(*each) for each in {"time": time, **fields}.items()
    )


def standing(shape, initial, id=50):
    body = f"<type>unknown</type><shape>{shape}</shape><initialState>{initial}</initialState>"
    return f'<staticObstacle id="{id}">{body}</staticObstacle>'


def moving(initial, *later, shape=CAR, id=50):
    body = f"<type>car</type><shape>{shape}</shape><initialState>{initial}</initialState>"
    if later:
        body += f"<trajectory>{''.join(f'<state>{each}</state>' for each in later)}</trajectory>"
    return f'<dynamicObstacle id="{id}">{body}</dynamicObstacle>'


def environment(kind, shape, id=50):
    body = f"<type>{kind}</type><shape>{shape}</shape>"
    return f'<environmentObstacle id="{id}">{body}</environmentObstacle>'


def lanelet(id, centre, kinds=("urban",), predecessor=None, successor=None, **users):
    """A straight one."""
    line = np.array(centre) @ [1, 1j]
    side = 2j * (line[-1] - line[0]) / abs(line[-1] - line[0])
    left, right = (
        "".join(_xy("point", at.real, at.imag) for at in line + sign * side) for sign in (1, -1)
    )
    links = [
        f'<{tag} ref="{ref}"/>'
        for tag, ref in (("predecessor", predecessor), ("successor", successor))
        if ref
    ]
    tags = [
        f"<{tag}>{text}</{tag}>"
        for tag, text in (*(("laneletType", kind) for kind in kinds), *users.items())
    ]
    bounds = f"<leftBound>{left}</leftBound><rightBound>{right}</rightBound>"
    return f'<lanelet id="{id}">{bounds}{"".join(links + tags)}</lanelet>'


def goal(time, area="", **fields):
    values = "".join(_value(*each) for each in {"time": time, **fields}.items())
    return f"<goalState>{area and f'<position>{area}</position>'}{values}</goalState>"


def written(folder, *obstacles, version="2020a", lanes=None, goals=None, heading=0):
    text = "".join(obstacles)
    if version == "2018b":
        for role in ("static", "dynamic"):
            text = text.replace(f"</{role}Obstacle>", f"<role>{role}</role></obstacle>")
            text = text.replace(f"<{role}Obstacle", "<obstacle")
    lanes = lanes or lanelet(1, [(x, 0) for x in range(-10, 111, 10)])
    start = state(0, (0, 0), orientation=heading, velocity=10, yawRate=0, slipAngle=0)
    (path := folder / "made_up.xml").write_text(
        f'<commonRoad commonRoadVersion="{version}" benchmarkID="ZAM_Test-1_1_T-1" '
        'timeStepSize="0.1" tags="" author="" affiliation="" source="" date="2020-01-01">'
        f'<scenarioTags/>{lanes}{text}<planningProblem id="900">'
        f"<initialState>{start}</initialState>{goals or goal((39, 40))}"
        "</planningProblem></commonRoad>"
    )
    return path
