"""Drives every CommonRoad file in a folder.

Usage: `python -m benchmarks.scenarios FOLDER OUT [flags of the command]`.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

from benchmarks.__main__ import print_table
from planners.__main__ import main


def outcome(path: Path, out: Path, flags: list[str]) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()):
        if main([str(path), "--out", str(out), *flags]) == 2:
            return ["refused", "", ""]
    summary = json.loads(Path(out, "summary.json").read_text())
    faults = {
        "collision": summary["collision"],
        "off the road": not summary["on_road"],
        "goal missed": not summary["goal_reached"],
    }
    verdict = " and ".join(f"**{name}**" for name, found in faults.items() if found) or "good"
    clearance = (
        "no traffic"
        if summary["least_clearance"] is None
        else f"{summary['least_clearance']:.1f} m"
    )
    return [
        verdict,
        clearance,
        f"{summary['steps'] - summary['plans_exceeding']} of {summary['steps']}",
    ]


if __name__ == "__main__":
    folder, out, *flags = sys.argv[1:]
    rows = [
        [path.stem, *outcome(path, Path(out, path.stem), flags)]
        for path in sorted(Path(folder).glob("*.xml"))
    ]
    print_table([["Scenario", "Outcome", "Least clearance", "Plans within"], *rows])
