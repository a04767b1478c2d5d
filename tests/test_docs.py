import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jaxrisk
from jaxrisk.__main__ import main as score
from jaxrisk.recordings import read
from planners.__main__ import main as drive
from tests.example_checks import CHECKS, assert_a_picture_was_written
from tests.pages import code_of, faults_of, shown_numbers

ROOT = Path(__file__).parents[1]
# The loss for PyTorch is run and checked by tests/jaxrisk/test_pytorch.py.
SCRIPTS = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "pytorch_loss"]
# Optimised, the planner's notebook shares its program with the quick tests.
NOTEBOOKS = [
    pytest.param(path, id=path.name, marks=[pytest.mark.optimized] * (path.stem == "planning"))
    for path in sorted(ROOT.glob("examples/*.ipynb"))
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def case_of(page):
    samples_paths = "monte_carlo_first_contact" in code_of(page)
    return pytest.param(page, id=page.name, marks=[pytest.mark.optimized] * samples_paths)


@pytest.mark.slow
@pytest.mark.parametrize("page", [case_of(page) for page in PAGES if code_of(page)])
def test_code_in_a_page_runs(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    assert faults_of(page) == []


def test_the_pages_show_numbers_to_be_held_to():
    assert sum(len(shown_numbers(page)) for page in PAGES) >= 5


def page_with(folder, code):
    """The code begins on line 8."""
    text = f"# Title\n\n```python\nx = 0.36\n```\nProse.\n```python\n{code}\n```\n"
    (folder / "page.md").write_text(text, encoding="utf-8")
    return folder / "page.md"


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("print(x)  # 0.4", None),
        ("print(x)  # 0.360", None),
        ("print(-x / 3600, 7)  # -0.0001", None),
        ("print(f'float32 gives {x / 1000:f}')  # 3.6e-4", None),
        ("print(x)  # 2 of them", None),
        ("print(x)  # 0.3", "line 8 shows 0.3, but printed 0.36"),
        ("print(x)  # 0.40", "line 8 shows 0.40, but printed 0.36"),
        ("print(-x)  # 0.36", "line 8 shows 0.36, but printed -0.36"),
        ("print(10.3)  # 0.3", "line 8 shows 0.3, but printed 10.3"),
        ("print(3e-05)  # 3", "line 8 shows 3, but printed 3e-05"),
        ("print(None)  # 0", "line 8 shows 0, but printed None"),
        ("print(0.9)\nprint(x)  # 0.9", "line 9 shows 0.9, but printed 0.36"),
        ("for each in (1, 2):\n    print(each)  # 1", "line 9 shows 1, but printed 2"),
        ("if x > 1:\n    print(x)  # 0.36", "line 9 shows 0.36, but never ran"),
        ("print([x, float('nan')])", "line 8 printed NaN"),
    ],
)
def test_a_shown_number_is_held_to_what_its_own_call_printed(code, fault, tmp_path):
    assert faults_of(page_with(tmp_path, code)) == ([fault] if fault else [])


def test_a_number_behind_a_folded_print_is_not_passed_over(tmp_path):
    with pytest.raises(AssertionError, match=r"page\.md:10 .* one line"):
        faults_of(page_with(tmp_path, "print(\n    x\n)  # 0.36"))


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
    # These are under jaxrisk.recordings.
    assert missing == {"jaxrisk.commonroad.Recording", "jaxrisk.commonroad.RoadUser"}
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


def test_every_script_has_a_check():
    assert {script.stem for script in SCRIPTS} == set(CHECKS)


def script_case(script):
    # The planner's gradient takes minutes to compile.
    marks = [pytest.mark.extended] * (script.stem == "learning_weights")
    return pytest.param(script, id=script.name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("script", [script_case(script) for script in SCRIPTS])
def test_example_script(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    plt.close("all")
    found, printed = runpy.run_path(str(script), run_name="__main__"), capsys.readouterr().out
    assert printed
    CHECKS[script.stem](found, printed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["candidates_on_a_map", "pulling_clear"])
def test_an_example_on_a_map_takes_a_commonroad_file(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(ROOT / "examples" / "two_lanes.xml")])
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    road = found["road"] if "road" in found else found["scene"].road
    assert (road.segments == read(sys.argv[1]).road().segments).all()
    assert_a_picture_was_written(capsys.readouterr().out)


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
    with pytest.raises(SystemExit, match=r"^0$"):
        command(["--version"])
    assert capsys.readouterr().out.split()[1] == jaxrisk.__version__
    assert f"\nversion: {jaxrisk.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
