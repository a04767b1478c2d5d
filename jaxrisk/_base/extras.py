"""Optional dependencies."""

import importlib.metadata
import importlib.util
import json
import shlex
from pathlib import Path


def _source() -> str | None:
    """Where this copy was installed from, as pip recorded it."""
    try:
        origin = json.loads(
            importlib.metadata.distribution("jaxrisk").read_text("direct_url.json") or "{}"
        )
    except importlib.metadata.PackageNotFoundError:
        return None
    if "vcs_info" in origin:
        # Older versions of pip refuse such an address if it has no host.
        return f"{origin['vcs_info']['vcs']}+{origin['url'].replace('file:///', 'file://localhost/', 1)}"
    return origin.get("url")


def require_extra(extra: str, *modules: str) -> None:
    """Raise an ImportError that gives the install command. The project is not on PyPI, so it names the source."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            checkout, source = Path(__file__).resolve().parents[2], _source()
            if (checkout / "pyproject.toml").exists():
                command = f"pip install -e {shlex.quote(f'{checkout}[{extra}]')}"
            else:
                wanted = f"jaxrisk[{extra}] @ {source}" if source else f"PATH/TO/jaxrisk[{extra}]"
                command = f"pip install {shlex.quote(wanted)}"
            raise ModuleNotFoundError(
                f"{module} is missing; install it with: {command}", name=module
            )
