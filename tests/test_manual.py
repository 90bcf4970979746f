"""The README, the manual and the notebooks say only what works."""

import importlib
import inspect
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxfish as jf
from scripts.manual.examples import PAGES, filled, has_examples
from tests.close import close_to
from tests.manual import code

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PACKAGES = [jf, *(importlib.import_module(f"jaxfish.{n}") for n in ("models", *jf._ON_FIRST_USE))]
NUMBER = re.compile(r"-?\d+(?:\.(\d*))?(e[-+]?\d+)?")


def assert_alike(fresh, stored):
    """The same words, and numbers that differ only as another processor may round or settle."""

    def words(text):
        return re.sub("[─ ]+", "", NUMBER.sub("#", text))

    assert words(fresh) == words(stored)
    for new, old in zip(NUMBER.finditer(fresh), NUMBER.finditer(stored), strict=True):
        last_digit = float(f"1{old[2] or ''}") / 10 ** len(old[1] or "")
        is_near = float(new[0]) == close_to(float(old[0]), rel=0.02, abs=1.5 * last_digit)
        assert is_near, stored[old.start() - 100 : old.end() + 100]


@pytest.mark.parametrize("fresh", ["catch 104.2", "catch nan", "quota 101.0", "catch 101.0 3"])
def test_other_output_is_noticed(fresh):
    assert_alike("catch   101.9", "catch 101.0")
    with pytest.raises(AssertionError):
        assert_alike(fresh, "catch 101.0")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if has_examples(page.read_text())], ids=lambda page: page.name
)
def test_a_page_runs_and_shows_what_it_gives(page, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxfish.cli.options.all_devices", lambda: None)  # as most users have
    (figures := tmp_path / "figures").mkdir()
    assert_alike(filled(page.read_text(), tmp_path, figures), page.read_text())
    for figure in figures.iterdir():
        assert (ROOT / "docs/figures" / figure.name).exists()


def test_every_figure_is_shown():
    shown = re.findall(r"figures/(\w+\.png)", "".join(page.read_text() for page in PAGES))
    assert set(shown) == {path.name for path in ROOT.glob("docs/figures/*")}


def test_the_scenario_file_reads(tmp_path):
    (path := tmp_path / "manual.toml").write_text(code(ROOT / "docs/files.md", "toml"))
    assert len(jf.io.read_experiment(path).cases) == 6


def test_the_api_page_lists_just_the_public_names():
    rows = re.findall(r"^\| `(.*?)` \|.*\|(.*)\|$", (ROOT / "docs/api.md").read_text(), re.M)
    listed = {(package, name) for package, names in rows for name in re.findall(r"`(\w+)`", names)}
    public = {(package.__name__, name) for package in PACKAGES for name in package.__all__}
    assert listed == public - {("jaxfish", "models")}


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_every_public_function_documents_its_arguments(package):
    for name in package.__all__:
        thing = getattr(package, name)
        assert thing.__doc__, name
        if callable(thing) and not inspect.isclass(thing):
            for argument in inspect.signature(thing).parameters:
                assert re.search(rf"^ +\**{argument}:", thing.__doc__, re.M), (name, argument)


def test_there_are_at_most_eight_notebooks_and_they_are_stored_bare():
    assert len(NOTEBOOKS) <= 8
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path):
    """In an empty folder, but for the one that times the benchmarks, which needs a clone."""
    notebook = nbformat.read(path, 4)
    folder = path.parent if path.stem.endswith("your_gpu") else tmp_path
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
