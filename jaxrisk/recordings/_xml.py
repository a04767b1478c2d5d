"""Reading an XML file element by element, so that it need not fit in memory."""

import math
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

from jaxrisk.recordings._files import LONGEST_LINE, check_size, open_text

# In characters.
_FIRST_CHUNK = 2**16
_CHUNK = 2**20
_LONGEST_TAG = 8 * LONGEST_LINE


def stream(path: Path, start: Callable[[str, dict[str, str], int, int], None]) -> None:
    """Calls `start` with each element's tag, attributes, depth and line."""
    parser = expat.ParserCreate()
    depth = 0
    blank_lines = 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        start(tag, attributes, depth, parser.CurrentLineNumber + blank_lines)
        depth += 1

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    check_size(path)
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    try:
        with open_text(path) as file:
            # The parser allows nothing before the declaration, but lines still count from the top.
            first = file.read(_FIRST_CHUNK)
            text = first.lstrip()
            blank_lines = first.count("\n") - text.count("\n")
            characters_fed = 0
            while text:
                parser.Parse(text)
                characters_fed += len(text)
                # The parser keeps a tag or a comment whole until it ends.
                if characters_fed - parser.CurrentByteIndex > _LONGEST_TAG:
                    line = parser.CurrentLineNumber
                    raise ValueError(f"line {line} has a tag or a comment that is far too long")
                text = file.read(_CHUNK)
            parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from None


def number(attributes: dict[str, str], name: str, line: int, default: float | None = None) -> float:
    if name not in attributes:
        if default is None:
            raise ValueError(f"line {line}: the attribute {name} is missing")
        return default
    text = attributes[name]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {name} is {text[:40]!r}, not a finite number")
    return value
