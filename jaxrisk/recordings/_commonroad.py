"""Reading recorded traffic from CommonRoad files. Needs the `commonroad` extra."""

import collections
import contextlib
import gzip
import io
import logging
import os
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxrisk._base.extras import require_extra
from jaxrisk.recordings._files import refuse_protobuf
from jaxrisk.recordings._recording import Recording

require_extra("commonroad", "commonroad")

import shapely
from commonroad.common.file_reader import CommonRoadFileReader

from jaxrisk.recordings._commonroad_obstacles import TAGS, Obstacle, read_obstacle, road_user
from jaxrisk.recordings._commonroad_scenario import hold_place, is_plain, put_back
from jaxrisk.recordings._commonroad_shapes import union
from jaxrisk.recordings._commonroad_states import Note

_LARGEST_FILE = 256 * 2**20
# Maps let buildings and strips graze a lane. One stands on it if it reaches in further than this, in metres.
_GRAZE = 0.25
_MOST_NAMED = 5


def read_scenario(path: str | os.PathLike[str]) -> Recording:
    """Read a CommonRoad XML file of up to 256 MiB, in format 2018b or 2020a. It may be gzipped.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is not such a file, or holds obstacles that have no trajectory to score.
    """
    path = Path(path)
    try:
        return _recording(_parse(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Notes:
    """What was assumed of which obstacles, so that a thousand alike make one notice."""

    def __init__(self) -> None:
        self._ids: dict[str, dict[str, None]] = collections.defaultdict(dict)

    @contextlib.contextmanager
    def on(self, id: object) -> Iterator[Note]:
        """Put an obstacle's name to the notes and the errors from within."""
        try:
            yield lambda text: self._ids[text].setdefault(str(id))
        except ValueError as error:
            raise ValueError(f"obstacle {id} {error}") from None

    def sentences(self) -> Iterator[str]:
        for text, ids in self._ids.items():
            more = f" and {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
            yield f"obstacle{'s' * (len(ids) > 1)} {', '.join(list(ids)[:_MOST_NAMED])}{more}: {text}"


def _recording(root: ElementTree.Element) -> Recording:
    dt, version, notes = _step_size(root), root.get("commonRoadVersion", ""), _Notes()
    _check_owners(root)
    lanelets = {each.get("id", "").strip(): each for each in root.iterfind("lanelet")}
    obstacles, withheld = [], []
    for node in (each for each in root if each.tag in TAGS):
        with notes.on(node.get("id")) as note:
            obstacles.append(obstacle := read_obstacle(node, lanelets, dt, note))
            if not is_plain(node, obstacle, version):
                hold_place(node, version)
                withheld.append(obstacle)
    scenario, problems = _open(root, withheld)

    step_count, users = 1 + max((int(each.track.steps[-1]) for each in obstacles), default=0), []
    lanes = _lanes(scenario) if any(each.role == "environment" for each in obstacles) else None
    for obstacle in sorted(obstacles, key=lambda each: TAGS.index(f"{each.role}Obstacle")):
        with notes.on(obstacle.id) as note:
            if _is_scenery(obstacle, lanes):
                note("scenery beside the lanes is not scored or planned round")
            else:
                users.append(road_user(obstacle, step_count, note))
    masses = ["masses are typical of each type, since the format has none"] if users else []
    notices = (*masses, *notes.sentences(), *_sliding_starts(root))
    return Recording(
        str(scenario.scenario_id), dt, tuple(users), scenario, problems, notices=notices
    )


def _sliding_starts(root: ElementTree.Element) -> Iterator[str]:
    for problem in root.iterfind("planningProblem"):
        if problem.find("initialState/velocityY") is not None:
            yield f"planning problem {problem.get('id')}: velocityY is ignored, and velocity is along the heading"


def _lanes(scenario: Any) -> Any:
    lanelets = scenario.lanelet_network.lanelets
    driven = (
        each
        for each in lanelets
        if not {kind.value for kind in each.lanelet_type} & {"sidewalk", "crosswalk"}
    )
    return shapely.union_all(
        [shapely.make_valid(each.polygon.shapely_object) for each in driven]
    ).buffer(-_GRAZE)


def _is_scenery(obstacle: Obstacle, lanes: Any) -> bool:
    """The circles round a building or a long strip would cover the road that it only stands beside."""
    return (
        obstacle.role == "environment"
        and obstacle.kind != "pillar"
        and not lanes.intersects(union(obstacle.parts))
    )


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """The reader remarks on every element in an older style, which no user can act on."""
    logger = logging.getLogger("commonroad")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def _parse(path: Path) -> ElementTree.Element:
    with path.open("rb") as file:
        if (
            os.fstat(file.fileno()).st_size > _LARGEST_FILE
            or len(data := file.read(_LARGEST_FILE + 1)) > _LARGEST_FILE
        ):
            raise ValueError(f"it is larger than the limit of {_LARGEST_FILE >> 20} MiB")
    if data[:2] == b"\x1f\x8b":
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_LARGEST_FILE + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"its gzip data is damaged ({error})") from None
        if len(data) > _LARGEST_FILE:
            raise ValueError(f"it is larger than the limit of {_LARGEST_FILE >> 20} MiB, unpacked")
    refuse_protobuf(path, data[:32])
    if not data.strip():
        raise ValueError("it is empty")
    # Editors change the encoding without changing the declaration, so a byte-order mark has the last word.
    marked = (
        "utf-16"
        if data[:2] in (b"\xff\xfe", b"\xfe\xff")
        else "utf-8-sig"
        if data[:3] == b"\xef\xbb\xbf"
        else None
    )
    try:
        root = ElementTree.fromstring((data.decode(marked) if marked else data).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"it is not well-formed XML, so no CommonRoad file ({error})") from None
    if root.tag != "commonRoad":
        raise ValueError(f"it is not a CommonRoad scenario: its root element is <{root.tag}>")
    if (version := root.get("commonRoadVersion")) not in ("2018b", "2020a"):
        raise ValueError(f"its CommonRoad version is {version!r}, not 2018b or 2020a")
    return root


def _step_size(root: ElementTree.Element) -> float:
    text = root.get("timeStepSize", "")
    with contextlib.suppress(ValueError):
        if 0 < float(text) < np.inf:
            return float(text)
    raise ValueError(f"its time step size must be positive, not {text[:40] or 'missing'}")


def _check_owners(root: ElementTree.Element) -> None:
    """The reader would skip an element that it does not know, and take whatever an initial state lacks as zero."""
    if root.find("phantomObstacle") is not None:
        raise ValueError(
            "it has phantom obstacles, which are occupancy sets with no trajectory to score"
        )
    for each in root:
        if "obstacle" in each.tag.lower() and each.tag not in TAGS:
            raise ValueError(f"it has a <{each.tag}>, which is no kind of obstacle in CommonRoad")
    for id, count in collections.Counter(
        each.get("id") for each in root if each.tag in TAGS
    ).items():
        if count > 1:
            raise ValueError(f"{count} obstacles have the id {id}")
    for owner in root.iterfind("*[initialState]"):
        is_point_mass = owner.tag in TAGS and owner.find("initialState/velocityY") is not None
        for field in ("position", "velocity" if is_point_mass else "orientation", "time"):
            if owner.find(f"initialState/{field}") is None:
                raise ValueError(
                    f"the initial state of {owner.tag} {owner.get('id')} has no {field}"
                )


def _open(root: ElementTree.Element, withheld: list[Obstacle]) -> tuple[Any, Any]:
    for state in root.iterfind("*/initialState"):
        if state.find("velocity") is None:  # The reader would make it zero.
            state.append(ElementTree.fromstring("<velocity><exact>nan</exact></velocity>"))
    try:
        with _hushed():
            scenario, problems = CommonRoadFileReader(ElementTree.tostring(root)).open()
            for obstacle in withheld:
                put_back(scenario, obstacle)
    except (
        Exception
    ) as error:  # The reader checks little, and fails in whatever way the gap leads to.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(
            f"an element is missing or malformed; commonroad-io stopped with {cause}"
        ) from None
    return scenario, problems
