"""Reading recorded traffic from CommonRoad files. Needs the `commonroad` extra."""

import codecs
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
from jaxrisk.recordings._files import GZIP_MARK, refuse_protobuf
from jaxrisk.recordings._recording import Recording, RoadUser
from jaxrisk.recordings._wording import listed_with_count

require_extra("commonroad", "commonroad")

import shapely
from commonroad.common.file_reader import CommonRoadFileReader

from jaxrisk.recordings._commonroad_obstacles import TAGS, Obstacle, read_obstacle, road_user
from jaxrisk.recordings._commonroad_scenario import hold_place, is_plain, put_back
from jaxrisk.recordings._commonroad_shapes import union
from jaxrisk.recordings._commonroad_states import Note

_LARGEST_FILE = 256 * 2**20
# Maps let buildings and strips graze a lane. One stands on it if it reaches in by more metres.
_GRAZE = 0.25
_MOST_NAMED = 5
# The order of the road users.
_ROLES = ("dynamic", "static", "environment")


def read_scenario(path: str | os.PathLike[str]) -> Recording:
    """Read a CommonRoad XML file of up to 256 MiB, in format 2018b or 2020a. It may be gzipped.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is not such a file, or holds obstacles that have no trajectory to score.
    """
    path = Path(path)
    try:
        return _recording(_parse(_read_bytes(path)))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Notes:
    """What was assumed of which obstacles, so that a thousand alike make one notice."""

    def __init__(self) -> None:
        # For each text its ids, as the keys of a dict, which keeps their order.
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
            noun = "obstacles" if len(ids) > 1 else "obstacle"
            yield f"{noun} {listed_with_count(list(ids), _MOST_NAMED)}: {text}"


def _recording(root: ElementTree.Element) -> Recording:
    """We read the obstacles ourselves, and commonroad-io reads the rest.

    An obstacle that it would get wrong is withheld from it, and put into its scenario afterwards.
    """
    dt = _step_size(root)
    version = root.get("commonRoadVersion", "")
    _check_obstacles(root)
    _check_initial_states(root)

    notes = _Notes()
    lanelets = {node.get("id", "").strip(): node for node in root.iterfind("lanelet")}
    obstacles = []
    withheld = []
    for node in _obstacle_nodes(root):
        with notes.on(node.get("id")) as note:
            obstacle = read_obstacle(node, lanelets, dt, note)
            obstacles.append(obstacle)
            if not is_plain(node, obstacle, version):
                hold_place(node, version)
                withheld.append(obstacle)
    scenario, problems = _open(root, withheld)

    users = _road_users(obstacles, scenario, notes)
    masses = ["masses are typical of each type, since the format has none"] if users else []
    return Recording(
        name=str(scenario.scenario_id),
        dt=dt,
        road_users=tuple(users),
        scenario=scenario,
        planning_problems=problems,
        notices=(*masses, *notes.sentences(), *_sliding_starts(root)),
    )


def _obstacle_nodes(root: ElementTree.Element) -> list[ElementTree.Element]:
    return [node for node in root if node.tag in TAGS]


def _road_users(obstacles: list[Obstacle], scenario: Any, notes: _Notes) -> list[RoadUser]:
    step_count = 1 + max((int(obstacle.track.steps[-1]) for obstacle in obstacles), default=0)
    has_environment = any(obstacle.role == "environment" for obstacle in obstacles)
    lanes = _lanes(scenario) if has_environment else None
    users = []
    for obstacle in sorted(obstacles, key=lambda obstacle: _ROLES.index(obstacle.role)):
        with notes.on(obstacle.id) as note:
            if _is_scenery(obstacle, lanes):
                note("scenery beside the lanes is not scored or planned round")
            else:
                users.append(road_user(obstacle, step_count, note))
    return users


def _sliding_starts(root: ElementTree.Element) -> Iterator[str]:
    for problem in root.iterfind("planningProblem"):
        if problem.find("initialState/velocityY") is not None:
            yield (
                f"planning problem {problem.get('id')}: "
                "velocityY is ignored, and velocity is along the heading"
            )


def _lanes(scenario: Any) -> Any:
    """The area that is driven on, less a margin of `_GRAZE`."""
    areas = []
    for lanelet in scenario.lanelet_network.lanelets:
        kinds = {kind.value for kind in lanelet.lanelet_type}
        if not kinds & {"sidewalk", "crosswalk"}:
            areas.append(shapely.make_valid(lanelet.polygon.shapely_object))
    return shapely.union_all(areas).buffer(-_GRAZE)


def _is_scenery(obstacle: Obstacle, lanes: Any) -> bool:
    """The circles round a building or a long strip would cover the road that it stands beside."""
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


def _read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    too_large = f"it is larger than the limit of {_LARGEST_FILE >> 20} MiB"
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > _LARGEST_FILE:
            raise ValueError(too_large)
        data = file.read(_LARGEST_FILE + 1)
    # A pipe shows its size only now.
    if len(data) > _LARGEST_FILE:
        raise ValueError(too_large)

    if data.startswith(GZIP_MARK):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_LARGEST_FILE + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"its gzip data is damaged ({error})") from None
        if len(data) > _LARGEST_FILE:
            raise ValueError(f"{too_large}, unpacked")
    refuse_protobuf(path, data[:32])
    if not data.strip():
        raise ValueError("it is empty")
    return data


def _decoded_by_mark(data: bytes) -> str | bytes:
    """Editors change the encoding but not the declaration, so a byte-order mark decides."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if data.startswith(codecs.BOM_UTF8):
        return data.decode("utf-8-sig")
    return data


def _parse(data: bytes) -> ElementTree.Element:
    try:
        root = ElementTree.fromstring(_decoded_by_mark(data).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"it is not well-formed XML, so no CommonRoad file ({error})") from None
    if root.tag != "commonRoad":
        raise ValueError(f"it is not a CommonRoad scenario: its root element is <{root.tag}>")
    version = root.get("commonRoadVersion")
    if version not in ("2018b", "2020a"):
        raise ValueError(f"its CommonRoad version is {version!r}, not 2018b or 2020a")
    return root


def _step_size(root: ElementTree.Element) -> float:
    text = root.get("timeStepSize", "")
    with contextlib.suppress(ValueError):
        if 0 < float(text) < np.inf:
            return float(text)
    raise ValueError(f"its time step size must be positive, not {text[:40] or 'missing'}")


def _check_obstacles(root: ElementTree.Element) -> None:
    """The reader would skip an element that it does not know."""
    if root.find("phantomObstacle") is not None:
        raise ValueError(
            "it has phantom obstacles, which are occupancy sets with no trajectory to score"
        )
    for node in root:
        if "obstacle" in node.tag.lower() and node.tag not in TAGS:
            raise ValueError(f"it has a <{node.tag}>, which is no kind of obstacle in CommonRoad")
    uses = collections.Counter(node.get("id") for node in _obstacle_nodes(root))
    for id, count in uses.items():
        if count > 1:
            raise ValueError(f"{count} obstacles have the id {id}")


def _check_initial_states(root: ElementTree.Element) -> None:
    """The reader would take whatever an initial state lacks as zero."""
    for owner in root.iterfind("*[initialState]"):
        is_point_mass = owner.tag in TAGS and owner.find("initialState/velocityY") is not None
        for field in ("position", "velocity" if is_point_mass else "orientation", "time"):
            if owner.find(f"initialState/{field}") is None:
                raise ValueError(
                    f"the initial state of {owner.tag} {owner.get('id')} has no {field}"
                )


def _open(root: ElementTree.Element, withheld: list[Obstacle]) -> tuple[Any, Any]:
    """commonroad-io's scenario and planning problems."""
    for state in root.iterfind("*/initialState"):
        if state.find("velocity") is None:  # The reader would make it zero.
            state.append(ElementTree.fromstring("<velocity><exact>nan</exact></velocity>"))
    try:
        with _hushed():
            scenario, problems = CommonRoadFileReader(ElementTree.tostring(root)).open()
            for obstacle in withheld:
                put_back(scenario, obstacle)
    except Exception as error:
        # The reader checks little, and fails in whatever way the gap leads to.
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise ValueError(
            f"an element is missing or malformed; commonroad-io stopped with {cause}"
        ) from None
    return scenario, problems
