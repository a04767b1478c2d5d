import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxrisk
from jaxrisk.__main__ import main as score
from planners.__main__ import main as drive

ROOT = Path(__file__).parents[1]
# The planner's gradient takes minutes to compile, and tests/planners/mpc/test_solve.py does that
# once already.
# The loss for PyTorch is run by tests/jaxrisk/test_pytorch.py.
SCRIPTS = [
    script
    for script in sorted(ROOT.glob("examples/*.py"))
    if script.stem not in ("learning_weights", "pytorch_loss")
]
# Optimised, the planner's notebook shares its program with the quick tests.
NOTEBOOKS = [
    pytest.param(path, id=path.name, marks=[pytest.mark.optimized] * (path.stem == "planning"))
    for path in sorted(ROOT.glob("examples/*.ipynb"))
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


def case_of(page):
    samples_paths = "monte_carlo_first_contact" in code_of(page)
    return pytest.param(page, id=page.name, marks=[pytest.mark.optimized] * samples_paths)


@pytest.mark.slow
@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if code_of(page)])
def test_code_in_a_page_runs(page, capsys, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), page, "exec"), {})
    printed = capsys.readouterr().out
    assert "nan" not in printed
    assert all(
        shown in printed for shown in re.findall(r"print\(.*\)  # ([\d.]+)\n", code_of(page))
    )


def test_links_lead_to_files():
    links = [
        page.parent / link
        for page in PAGES
        for link in re.findall(r"\]\(([\w./-]+)", page.read_text("utf-8"))
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


@pytest.mark.slow
def test_the_site_has_every_public_name_its_mathematics_and_notebooks_and_needs_no_network(
    tmp_path,
):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--quiet", "--site-dir", tmp_path],
        cwd=ROOT,
        check=True,
    )
    modules = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    modules.remove("jaxrisk.pytorch")  # which cannot be imported without its extra
    public = {
        f"{module}.{name}" for module in modules for name in importlib.import_module(module).__all__
    }
    public.add("jaxrisk.pytorch.torch_function")
    assert {"jaxrisk.first_contact", "planners.Budget"} <= public
    missing = public - set(re.findall(r'id="([\w.]+)"', (tmp_path / "api.html").read_text("utf-8")))
    assert missing == {
        "jaxrisk.commonroad.Recording",
        "jaxrisk.commonroad.RoadUser",
    }  # under jaxrisk.recordings
    method = (tmp_path / "method.html").read_text("utf-8")
    assert "<mfrac>" in method
    assert "arithmatex" not in method
    assert "data:image/png" in (tmp_path / "examples" / "planning.html").read_text("utf-8")
    pages = [page.read_text("utf-8") for page in tmp_path.rglob("*.html")]
    assert [
        found
        for page in pages
        for found in re.findall(r'<(?:script|link)[^>]*"https?://[^"]*', page)
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_example_script(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook_runs_and_is_stored_with_its_pictures(path):
    def pictures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%matplotlib inline"))
    assert pictures(NotebookClient(notebook, timeout=300).execute(cwd=path.parent)) == stored > 0


@pytest.mark.parametrize("command", [score, drive], ids=["score", "drive"])
def test_the_commands_and_the_citation_give_the_version(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        command(["--version"])
    assert capsys.readouterr().out.split()[1] == jaxrisk.__version__
    assert f"\nversion: {jaxrisk.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
