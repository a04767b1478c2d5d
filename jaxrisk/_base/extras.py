"""Optional dependencies."""

import importlib.metadata
import importlib.util
import json
import shlex
from pathlib import Path


def _source() -> str | None:
    """Where this copy was installed from, as pip recorded it."""
    try:
        record = importlib.metadata.distribution("jaxrisk").read_text("direct_url.json")
    except importlib.metadata.PackageNotFoundError:
        return None
    origin = json.loads(record or "{}")
    if "vcs_info" in origin:
        # Older versions of pip refuse such an address if it has no host.
        url = origin["url"].replace("file:///", "file://localhost/", 1)
        return f"{origin['vcs_info']['vcs']}+{url}"
    return origin.get("url")


def _install_command(extra: str) -> str:
    """The project is not on PyPI, so the command names the source."""
    checkout = Path(__file__).resolve().parents[2]
    source = _source()
    if (checkout / "pyproject.toml").exists():
        requirement = f"{checkout}[{extra}]"
        return f"pip install -e {shlex.quote(requirement)}"
    requirement = f"jaxrisk[{extra}] @ {source}" if source else f"PATH/TO/jaxrisk[{extra}]"
    return f"pip install {shlex.quote(requirement)}"


def require_extra(extra: str, *modules: str) -> None:
    """If one of an extra's modules is missing, raise an ImportError with the install command."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            message = f"{module} is missing; install it with: {_install_command(extra)}"
            raise ModuleNotFoundError(message, name=module)
