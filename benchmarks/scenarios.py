"""Drives every CommonRoad file in a folder, with both kinds of forecast: `python -m benchmarks.scenarios FOLDER`."""

import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

from benchmarks.__main__ import print_table
from planners.__main__ import main


def outcome(path: Path, forecast: str) -> str:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if main([str(path), "--out", out, "--forecast", forecast]) == 2:
            return "refused"
        summary = json.loads(Path(out, "summary.json").read_text())
    faults = {
        "collision": summary["collision"],
        "off the road": not summary["on_road"],
        "goal missed": not summary["goal_reached"],
    }
    verdict = " and ".join(f"**{name}**" for name, found in faults.items() if found) or "good"
    clearance = "no traffic" if summary["least_clearance"] is None else f"{summary['least_clearance']:.1f} m"
    return f"{verdict}, {clearance}, {summary['statuses'].get('within_bounds', 0)}/{summary['steps']}"


if __name__ == "__main__":
    files = sorted(Path(sys.argv[1]).glob("*.xml"))
    rows = [[path.stem, outcome(path, "recorded"), outcome(path, "constant_velocity")] for path in files]
    print_table([["Scenario", "Recorded future", "Constant velocity"], *rows])
