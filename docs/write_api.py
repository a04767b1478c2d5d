"""Writes api.md from the docstrings of the public names."""

import enum
import functools
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

MODULES = [
    "jaxrisk",
    "jaxrisk.plot",
    "jaxrisk.recordings",
    "jaxrisk.commonroad",
    "jaxrisk.commandline",
    "planners",
    "planners.plot",
    "planners.commonroad",
]
PAGE = Path(__file__).with_name("api.md")


def _parameters(function: Any) -> str:
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    shown = [each for each in parameters if each.name not in ("self", "cls") and not each.name.startswith("_")]
    return str(inspect.Signature(shown)).replace("<factory>", "...")


def _prose(thing: Any) -> str:
    """A docstring, with its sections of named entries as lists."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if text.startswith(f"{getattr(thing, '__name__', None)}("):
        return ""
    return "```".join(part if index % 2 else _listed(part) for index, part in enumerate(text.split("```")))


def _listed(text: str) -> str:
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Args|Attributes|Raises):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE).replace("Returns:\n    ", "Returns: ")


def _members(cls: type) -> list[str]:
    if issubclass(cls, enum.Enum):
        return [f"- `{member.name}`" for member in cls]
    lines = []
    for name in filter(lambda name: not name.startswith("_"), vars(cls)):
        member = getattr(cls, name)
        if isinstance(member, property | functools.cached_property) or (inspect.isroutine(member) and callable(member)):
            call = _parameters(member) if inspect.isroutine(member) else ""
            lines.append(f"- `{name}{call}`\n\n{textwrap.indent(_prose(member), '  ')}".rstrip())
    return lines


def _entry(name: str, thing: Any) -> list[str]:
    if not callable(thing):
        return [f"### {name}", f"`{thing!r}`"]
    is_called = not (isinstance(thing, enum.EnumType) or name in ("Dynamics", "Model"))
    parts = [f"### {name}", f"`{name}{_parameters(thing)}`" if is_called else "", _prose(thing)]
    return [*parts, "Members:", *members] if inspect.isclass(thing) and (members := _members(thing)) else parts


def page() -> str:
    parts = ["# API reference", "Written from the docstrings by `docs/write_api.py`."]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## {module.__name__}", _prose(module)]
        for name in module.__all__:
            parts += _entry(name, getattr(module, name))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
