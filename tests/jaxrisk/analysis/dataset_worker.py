"""Scores a data set on all devices and on one.

Usage: FOLDER devices | FOLDER processes | FOLDER RANK PORT.
"""

import socket
import subprocess
import sys

import jax
import numpy as np

import jaxrisk


def score(path, integrator):
    rng, narrowest = np.random.default_rng(0), getattr(integrator, "min_std", 0.05)
    ego = {"pose": [0.0, 0.0, 0.0], "speed": rng.uniform(0, 9, 101)}
    obj = {"mean": rng.uniform(-4, 4, (101, 4)), "std": rng.uniform(narrowest, 1.5, (101, 4))}
    model = jaxrisk.build_model(
        jaxrisk.Vehicle(4.0, 2.0), jaxrisk.Vehicle(0.6, 0.6), integrator=integrator
    )
    spread = jaxrisk.score_dataset(model, ego, obj, chunk_size=40)["risk"]
    single = model.risk(jaxrisk.EgoState(**ego), jaxrisk.ObjectState.from_std(**obj))
    np.savez(path, spread=spread, single=single, devices=jax.device_count())


def start_two_processes(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [
        subprocess.Popen([sys.executable, __file__, folder, str(rank), str(port)])
        for rank in (0, 1)
    ]
    try:
        return any(worker.wait(200) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    folder, role = sys.argv[1:3]
    if role == "processes":
        sys.exit(start_two_processes(folder))
    if role == "devices":
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        jax.config.update("jax_compilation_cache_dir", f"{folder}/cache")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            address,
            2,
            int(role),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    score(f"{folder}/{role}.npz", jaxrisk.Slices() if role == "devices" else jaxrisk.Tables())
