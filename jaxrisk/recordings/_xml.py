"""Reading an XML file element by element, so that it need not fit in memory."""

import math
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

from jaxrisk.recordings._files import LONGEST_LINE, check_size, open_text


def stream(path: Path, start: Callable[[str, dict[str, str], int, int], None]) -> None:
    """Calls `start` with each element's tag, attributes, depth and line."""
    parser, depth, blank_lines, parsed = expat.ParserCreate(), 0, 0, 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        start(tag, attributes, depth, parser.CurrentLineNumber + blank_lines)
        depth += 1

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    check_size(path)
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        with open_text(path) as file:
            first = file.read(2**16)
            text = first.lstrip()
            blank_lines = first[: len(first) - len(text)].count("\n")
            while text:
                parser.Parse(text)
                # The parser keeps a tag or a comment whole until it ends.
                if (parsed := parsed + len(text)) - parser.CurrentByteIndex > 8 * LONGEST_LINE:
                    raise ValueError(
                        f"line {parser.CurrentLineNumber} has a tag or a comment that is far too long"
                    )
                text = file.read(2**20)
            parser.Parse("", True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not well-formed XML ({error})") from None


def number(attributes: dict[str, str], name: str, line: int, default: float | None = None) -> float:
    if name not in attributes:
        if default is None:
            raise ValueError(f"line {line}: the attribute {name} is missing")
        return default
    try:
        if math.isfinite(value := float(attributes[name])):
            return value
    except ValueError:
        pass
    raise ValueError(f"line {line}: {name} is {attributes[name][:40]!r}, not a finite number")
