"""The README, the manual and the notebooks say only what works, and so do the released ones."""

import importlib
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jaxfish as jf
from tests.released.commands import OTHER_TABLES, write_inputs_of_manual
from tests.released.interface import SNAPSHOT, lost_keys

ROOT = Path(__file__).parents[1]
RELEASED = SNAPSHOT / "manual"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RELEASED_PAGES = sorted(RELEASED.glob("*.md"))
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


def home(page):
    """The folder whose `examples/` the page means."""
    return RELEASED if page in RELEASED_PAGES else ROOT


def each_example_once(language, names=None):
    """The released pages with such code, and today's where it or a file that it names differs."""
    pages = {}
    for page in (*RELEASED_PAGES, *PAGES):
        text = code(page, language)
        if text and (names is None or page.name in names):
            files = re.findall(r"examples/[\w.]+", text)
            pages.setdefault((text, *((home(page) / file).read_text() for file in files)), page)
    return pytest.mark.parametrize(
        "page",
        # Two versions of a page are neighbours, since they compile much the same.
        sorted(pages.values(), key=lambda page: page.name),
        ids=lambda page: f"released-{page.name}" if page in RELEASED_PAGES else page.name,
    )


def is_as_released(line, name):
    """Whether the released page runs the same command, on the same example files."""
    files = re.findall(r"examples/[\w.]+", line)
    return line in code(RELEASED / name, "sh").splitlines() and all(
        (ROOT / file).read_text() == (RELEASED / file).read_text() for file in files
    )


@pytest.fixture
def _tidy():
    yield
    plt.close("all")
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.usefixtures("_tidy")
@each_example_once("python")
def test_the_python_runs_in_jaxs_default_precision(page, capsys):
    with jax.enable_x64(False):
        exec(code(page, "python"), {"__name__": __name__})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.slow
@pytest.mark.usefixtures("_tidy")
@each_example_once("sh", ["assessment.md", "calibration.md", "commands.md"])
def test_the_commands_run(page, run, shared, tmp_path, monkeypatch):
    write_inputs_of_manual(tmp_path, home(page) / "examples", shared)
    monkeypatch.chdir(tmp_path)
    for line in code(page, "sh").splitlines():
        if page not in RELEASED_PAGES and is_as_released(line, page.name):
            continue
        # A sharded solve is long to compile, and test_devices has one with noise.
        is_sharded = page.name == "commands.md" and "noise=" not in line
        assert run(*shlex.split(line)[1:], sharded=is_sharded)
    if page in RELEASED_PAGES:
        for line in OTHER_TABLES[page.name]:
            assert lost_keys(line, run(*line.split(), "--json")) == []


def test_the_released_readmes_make_targets_remain():
    targets = re.findall(r"^make (\S+)", code(RELEASED / "README.md", "sh"), re.MULTILINE)
    assert targets == ["demo", "test"]
    assert set(targets) <= set(
        re.findall(r"^(\S+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    )


def test_the_released_cluster_jobs_scenario_reads():
    # The job itself needs Slurm. tests/released holds its flags, and test_devices joins processes.
    (file,) = re.findall(r"examples/[\w.]+", code(RELEASED / "performance.md", "sh"))
    assert len(jf.io.read_experiment(RELEASED / file).cases) == 43


@each_example_once("toml", ["files.md"])
def test_the_scenario_file_reads(page, tmp_path):
    (path := tmp_path / "manual.toml").write_text(code(page, "toml"))
    assert len(jf.io.read_experiment(path).cases) == 6


def test_the_api_page_lists_just_the_public_names():
    modules = [
        jf,
        *(importlib.import_module(f"jaxfish.{name}") for name in ("models", *jf._ON_FIRST_USE)),
    ]
    public = {name for module in modules for name in module.__all__} - {"models"}
    rows = re.findall(r"^\|[^|]*\|(.*)\|$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"`(\w+)`", "".join(rows))) == public


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_bare_and_runs(path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=900).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
