"""Pictures of a plan and of a run. Needs the `plot` extra."""

# First, because it names the extra if that is missing.
import jaxrisk.plot  # noqa: F401  # isort: skip

from planners.plot._plan import plan
from planners.plot._run import animation, overview

__all__ = ["animation", "overview", "plan"]
