"""Optional dependencies."""

import importlib.util
import sys

from jaxrisk.__main__ import main as score
from tests.scenario_files import EXAMPLE


def test_a_missing_extra_gives_the_install_command(monkeypatch, tmp_path, capsys):
    for module in ("jaxrisk.commonroad", "jaxrisk.recordings._commonroad"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert score([str(EXAMPLE), "--out", str(tmp_path)]) == 2
    assert f"{EXAMPLE.parents[1]}[commonroad]" in capsys.readouterr().err
