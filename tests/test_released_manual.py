"""The examples of the released README and manual still run, and its commands keep their keys.

Other tests run today's pages and example files. So a released one is run here only once today's
differs from it, and until then it costs no time.
"""

import inspect
import re
import runpy
import shutil
from functools import partial
from pathlib import Path

import jax
import pytest

import jaxfish as jf
from jaxfish.io.couplings import read_couplings
from scripts.manual.examples import PAGES, filled, has_examples
from tests.manual import code
from tests.released.commands import OTHER_TABLES, write_inputs
from tests.released.interface import SNAPSHOT, lost_keys

ROOT, RELEASED = Path(__file__).parents[1], SNAPSHOT / "manual"
BLOCK = re.compile(r"```(?:python|sh)\n.*?```\n", re.DOTALL)


def changed_examples(old, new):
    """The names of the files and folders in `old` that `new` lacks, or has with other text."""
    places = [path.relative_to(old) for path in old.rglob("*.*") if path.suffix != ".pyc"]
    return {
        place.parts[0]
        for place in places
        if not (new / place).exists() or (new / place).read_text() != (old / place).read_text()
    }


def needs_running(old, new, changed):
    """Whether the page `old` does anything that running the page `new` would not show to work."""
    blocks = BLOCK.findall(old)
    is_rewritten = blocks != BLOCK.findall(new)[: len(blocks)]
    return has_examples(old) and (is_rewritten or any(name in old for name in changed))


TODAY = {page.name: page.read_text() for page in PAGES}
CHANGED_EXAMPLES = changed_examples(RELEASED / "examples", ROOT / "examples")
CHANGED_PAGES = [
    page.name
    for page in sorted(RELEASED.glob("*.md"))
    if needs_running(page.read_text(), TODAY.get(page.name, ""), CHANGED_EXAMPLES)
]


def test_a_page_is_run_again_only_if_its_code_or_a_file_that_it_reads_has_changed(tmp_path):
    old = (RELEASED / "state_space.md").read_text()
    assert not needs_running(old, f"Other words.\n{old}```python\nmore()\n```\n", {"stocks.csv"})
    assert needs_running(old, old.replace("--method", "--way"), set())
    assert needs_running(old, old, {"simulated_catches.csv"})

    examples = shutil.copytree(RELEASED / "examples", tmp_path / "examples")
    (examples / "stocks.csv").unlink()
    (examples / "simulated_cod/cn.dat").write_text("other catches")
    assert changed_examples(RELEASED / "examples", examples) == {"stocks.csv", "simulated_cod"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, which holds the released example files."""
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxfish.cli.options.all_devices", lambda: None)  # as most users have
    return tmp_path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*differs from the example")  # The released file is kept.
@pytest.mark.parametrize("name", CHANGED_PAGES)
def test_a_page_that_has_since_changed_still_runs(name, folder):
    page = BLOCK.sub("\\g<0>```text\n```\n", (RELEASED / name).read_text())
    (shown := folder / name).write_text(filled(page, folder, folder))
    printed = code(shown, "text")
    assert printed.strip()
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", sorted(n for n in CHANGED_EXAMPLES if n.endswith(".py")))
def test_a_script_or_model_that_has_since_changed_still_runs(name, folder, capsys):
    names = runpy.run_path(f"examples/{name}", run_name="__main__").values()
    own = [kind for kind in names if inspect.isclass(kind) and kind.__module__ == "__main__"]
    models = [kind() for kind in own if issubclass(kind, jf.ControlProblem)]
    assert models or capsys.readouterr().out
    for model in models:
        # A trace calls all of a model's methods, where five states would take minutes to solve.
        solution = jax.eval_shape(partial(jf.solve, model, throw=False))
        assert solution.value.values.shape == model.default_grid().shape


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    # own_stock.toml needs an assessment, which its page makes before it runs the file.
    sorted(n for n in CHANGED_EXAMPLES - {"own_stock.toml"} if n.endswith(".toml")),
)
def test_a_scenario_that_has_since_changed_still_reads(name):
    assert jf.io.read_experiment(RELEASED / "examples" / name).cases


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] * (name == "solve")) for name in OTHER_TABLES],
)
def test_the_commands_keep_their_keys(name, run, folder):
    for line in OTHER_TABLES[name]:
        assert lost_keys(line, run(*line.split(), "--json")) == []


def test_the_readmes_make_targets_remain():
    targets = re.findall(r"^make (\S+)", code(RELEASED / "README.md", "sh"), re.MULTILINE)
    assert targets == ["demo", "test"]
    makefile = (ROOT / "Makefile").read_text()
    assert set(targets) <= set(re.findall(r"^(\S+):", makefile, re.MULTILINE))


def test_the_cluster_jobs_scenario_reads():
    # The job itself needs Slurm. tests/released holds its flags, and test_devices joins processes.
    (file,) = re.findall(r"examples/[\w.]+", code(RELEASED / "devices.md", "sh"))
    assert len(jf.io.read_experiment(RELEASED / file).cases) == 43


def test_the_scenario_file_reads(tmp_path):
    (path := tmp_path / "manual.toml").write_text(code(RELEASED / "files.md", "toml"))
    assert len(jf.io.read_experiment(path).cases) == 6


def test_the_couplings_file_reads(shared, tmp_path):
    (path := tmp_path / "couplings.toml").write_text(code(RELEASED / "catch_at_age.md", "toml"))
    tables = jf.io.read_lowestoft(shared / "answers/sam/nscod/lowestoft")
    cod = jf.assessment.StockData.from_xarray(tables)
    assert list(read_couplings(path, cod).f_variance) == [0, 1, 1, 1, 1, 1]
