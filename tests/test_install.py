"""jaxfish, installed into a clean environment outside the checkout, runs every command.

On the lowest Python and the lowest version of each dependency that pyproject.toml declares, a
wheel runs the released commands. On the newest that this Python can have, a wheel and a git URL
each run the examples that they ship.
"""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from jaxfish.cli import _app
from tests.released.commands import SHORT_SET, write_inputs
from tests.released.interface import lost_keys

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
UV = (sys.executable, "-m", "uv", "--quiet", "--no-python-downloads")

# No command in the short set uses Optax, Optimistix or Lineax.
OPTIMISERS = """
import numpy as np
import jaxfish as jf

found = jf.calibration.descend(lambda x: (x - 2) ** 2, 1.0).result
np.testing.assert_allclose(found, 2, rtol=1e-2)
spawners = np.arange(1.0, 9.0)
curve = jf.assessment.fit_beverton_holt(spawners, 5 * spawners / (3 + spawners))
np.testing.assert_allclose([curve.maximum, curve.half], [5, 3], rtol=1e-2)
"""
# These compile little, and lean hardest on the versions of pandas, xarray, h5py and typer.
SHORT_TESTS = ["io/test_lowestoft.py", "io/test_tables.py", "released", "test_stored_files.py"]
# Small cases of every command, which read only what `jaxfish examples` writes.
ON_THE_EXAMPLES = [
    "solve examples/effort_fishery.py:MixedFishery --grid 21 --out solved",
    "simulate solved/solution.nc --model examples/effort_fishery.py:MixedFishery --years 2",
    "fit schaefer examples/simulated_catches.csv --method state-space --peels 0 --refits 0",
    "assess examples/simulated_cod --mean-f-ages 3-6 --peels 0 --out cod",
    "evaluate examples/own_stock.toml --replicates 4 --out rules",
    "fleets",
    "reproduce link-tol",
]


def call(folder, *command):
    # Compile as a user does, and keep bytecode so that only the first command waits for it.
    unset = "PYTHONPATH", "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["FORCE_COLOR"] = "1"  # Draw the progress bars, as on a terminal.
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def make_environment(folder, python, dependencies):
    """uv fetches the dependencies, which is quick."""
    call(folder, *UV, "venv", "--python", python, "venv")
    call(folder, *UV, "pip", "install", "--python", "venv", *dependencies)


def pip(folder, *arguments):
    """pip installs the package itself, as the README says."""
    call(folder, sys.executable, "-m", "pip", "--python", "venv", *arguments)


def build_wheel(folder):
    call(folder, *UV, "build", "--wheel", "--python", sys.executable, "-o", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return wheel


def run_the_released_commands(folder):
    write_inputs(folder)
    for line in SHORT_SET:
        printed = call(folder, "venv/bin/jaxfish", *line.split(), "--out", "results", "--json")
        assert lost_keys(line, json.loads(printed)) == []
    assert "Estimates" in call(folder, "venv/bin/jaxfish", *SHORT_SET[0].split())
    call(folder, "venv/bin/python", "-c", OPTIMISERS)


def run_the_examples(folder, jaxfish):
    folder.mkdir()
    assert "README.md" in call(folder, jaxfish, "examples")
    shipped = {path.name for path in (ROOT / "examples").iterdir()} - {"__pycache__"}
    assert {path.name for path in (folder / "examples").iterdir()} == shipped
    for line in ON_THE_EXAMPLES:
        assert json.loads(call(folder, jaxfish, *line.split(), "--json"))["titles"], line


def test_the_examples_are_run_by_every_command():
    commands = {command.name or command.callback.__name__ for command in _app.registered_commands}
    assert {line.split()[0] for line in ON_THE_EXAMPLES} == commands - {"examples"}


def test_each_dependency_has_a_lower_bound_and_no_cap():
    assert [d for d in PROJECT["dependencies"] if not re.fullmatch(r"[\w-]+>=[\d.]+", d)] == []


@pytest.mark.slow
def test_the_wheel_runs_on_the_lowest_versions(tmp_path):
    python = os.environ.get("LOWEST_PYTHON") or PROJECT["requires-python"].removeprefix(">=")
    make_environment(tmp_path, python, [d.replace(">=", "==") for d in PROJECT["dependencies"]])
    pip(tmp_path, "install", build_wheel(tmp_path))
    run_the_released_commands(tmp_path)
    call(tmp_path, *UV, "pip", "install", "--python", "venv", "hypothesis", "pytest")
    # Old libraries use what their own newer dependencies have since deprecated.
    pytest_there = "venv/bin/pytest", "-p", "no:cacheprovider", "-W", "ignore::DeprecationWarning"
    call(tmp_path, *pytest_there, *(ROOT / "tests" / path for path in SHORT_TESTS))


@pytest.mark.slow
def test_the_wheel_and_the_git_url_run_their_examples_on_the_newest_versions(tmp_path):
    make_environment(tmp_path, sys.executable, PROJECT["dependencies"])
    pip(tmp_path, "install", build_wheel(tmp_path))
    run_the_examples(tmp_path / "wheel", tmp_path / "venv/bin/jaxfish")
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    pip(tmp_path, "uninstall", "--yes", "jaxfish")
    pip(tmp_path, "install", f"git+{ROOT.as_uri()}")
    run_the_examples(tmp_path / "git", tmp_path / "venv/bin/jaxfish")
