"""Time and memory of `score_dataset`.

Each size runs in a process of its own, so that its peak memory is its own.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import jaxrisk
from benchmarks.regimes import draw


def measure(rows: int) -> tuple[float, float]:
    """Seconds after compiling, and peak bytes of the whole process less its inputs and outputs."""
    car = jaxrisk.Vehicle(5.0, 2.2, circles=3)
    model = jaxrisk.build_model(car, car)
    ego = {"pose": [0, 0, 0], "speed": 10}
    sample = draw("broad", 50_000, car, car)._asdict()
    obj = {
        name: np.resize(array.astype(np.float32), (rows, *array.shape[1:]))
        for name, array in sample.items()
    }
    jaxrisk.score_dataset(model, ego, sample)
    began = time.perf_counter()
    results = jaxrisk.score_dataset(model, ego, obj)
    seconds = time.perf_counter() - began
    # Unlike ru_maxrss, this Linux figure does not begin at the parent's peak.
    peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return seconds, peak - sum(array.nbytes for array in (*obj.values(), *results.values()))


def table() -> list[list[str]]:
    found = [["`broad` states", "Time", "For each state", "Memory beyond inputs and outputs"]]
    for rows in (10**5, 10**6, 10**7):
        output = subprocess.run(
            [sys.executable, "-m", "benchmarks.scale", str(rows)],
            capture_output=True,
            text=True,
            check=True,
        )
        seconds, spare = map(float, output.stdout.split())
        found.append(
            [
                f"{rows:,}",
                f"{seconds:.3g} s",
                f"{seconds / rows * 1e6:.2f} µs",
                f"{spare / 1e6:.0f} MB",
            ]
        )
    return found


if __name__ == "__main__":
    print(*measure(int(sys.argv[1])))
