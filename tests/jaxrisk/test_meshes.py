"""A batch on a mesh with explicit axes gives the values and gradients of one device."""

import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.jaxrisk.on_a_mesh import SCORES

QUICK = ["clearance"]


@pytest.mark.parametrize(
    "names",
    [QUICK, pytest.param([name for name in SCORES if name not in QUICK], marks=pytest.mark.slow)],
    ids=["one score", "all others"],
)
def test_a_sharded_batch_scores_as_on_one_device(names):
    command = [sys.executable, "-m", "tests.jaxrisk.on_a_mesh", *names]
    two_devices = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run(command, cwd=ROOT, env=os.environ | two_devices, check=True)
