"""The examples of the released README and manual still run."""

import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxfish as jf
from tests.manual import code
from tests.released.commands import OTHER_TABLES, write_inputs_of_manual
from tests.released.interface import SNAPSHOT, lost_keys

RELEASED = SNAPSHOT / "manual"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [page.name for page in sorted(RELEASED.glob("*.md")) if code(page, "python")]
)
def test_the_python_runs_in_jaxs_default_precision(name, capsys):
    with jax.enable_x64(False):
        exec(code(RELEASED / name, "python"), {"__name__": __name__})
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name == "commands.md"))
        for name in OTHER_TABLES
    ],
)
def test_the_commands_run(name, run, shared, tmp_path, monkeypatch):
    write_inputs_of_manual(tmp_path, RELEASED / "examples", shared)
    monkeypatch.chdir(tmp_path)
    for line in code(RELEASED / name, "sh").splitlines():
        # A sharded solve is long to compile, and test_devices has one with noise.
        is_sharded = name == "commands.md" and "noise=" not in line
        assert run(*shlex.split(line)[1:], sharded=is_sharded)
    for line in OTHER_TABLES[name]:
        assert lost_keys(line, run(*line.split(), "--json")) == []


def test_the_readmes_make_targets_remain():
    targets = re.findall(r"^make (\S+)", code(RELEASED / "README.md", "sh"), re.MULTILINE)
    assert targets == ["demo", "test"]
    makefile = (Path(__file__).parents[1] / "Makefile").read_text()
    assert set(targets) <= set(re.findall(r"^(\S+):", makefile, re.MULTILINE))


def test_the_cluster_jobs_scenario_reads():
    # The job itself needs Slurm. tests/released holds its flags, and test_devices joins processes.
    (file,) = re.findall(r"examples/[\w.]+", code(RELEASED / "performance.md", "sh"))
    assert len(jf.io.read_experiment(RELEASED / file).cases) == 43


def test_the_scenario_file_reads(tmp_path):
    (path := tmp_path / "manual.toml").write_text(code(RELEASED / "files.md", "toml"))
    assert len(jf.io.read_experiment(path).cases) == 6
