"""The README, the manual and the notebooks say only what works."""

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

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python")], ids=lambda page: page.name
)
def test_the_python_runs_in_jaxs_default_precision(page, capsys):
    with jax.enable_x64(False):
        exec("\n".join(blocks(page, "python")), {"__name__": __name__})
    plt.close("all")
    jax.clear_caches()
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("page", ["calibration.md", "commands.md"])
def test_the_commands_run(page, run, shared, tmp_path, monkeypatch):
    for path in (
        ROOT / "examples",
        shared / "nea_cod",
        shared / "ices_summaries/barents_sea_2021.csv",
    ):
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    (jf.io.barents_sea_history() * 1000).to_excel("my_stocks.xlsx")
    for line in "".join(blocks(ROOT / "docs" / page, "sh")).splitlines():
        assert run(*shlex.split(line)[1:])
        jax.clear_caches()


def test_the_scenario_file_reads(tmp_path):
    (path := tmp_path / "manual.toml").write_text(*blocks(ROOT / "docs/files.md", "toml"))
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
