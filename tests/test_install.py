"""A wheel and a git URL, each installed into a clean environment, run every command.

The wheel gets the lowest Python and the lowest version of each dependency that pyproject.toml
declares. The git URL gets the newest that this Python can have.
"""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.released.commands import SHORT_SET, write_inputs_of_short_set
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


def call(folder, *command):
    # Compile as a user does, and keep bytecode so that only the first command waits for it.
    unset = "PYTHONPATH", "XLA_FLAGS", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["FORCE_COLOR"] = "1"  # Draw the progress bars, as on a terminal.
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, python, dependencies, package):
    """uv fetches the dependencies, which is quick. pip installs the package, as the README says."""
    call(folder, *UV, "venv", "--python", python, "venv")
    call(folder, *UV, "pip", "install", "--python", "venv", *dependencies)
    call(folder, sys.executable, "-m", "pip", "--python", "venv", "install", package)


def run_every_command(folder):
    write_inputs_of_short_set(folder)
    for line in SHORT_SET:
        printed = call(folder, "venv/bin/jaxfish", *line.split(), "--out", "results", "--json")
        assert lost_keys(line, json.loads(printed)) == []
    assert "Estimates" in call(folder, "venv/bin/jaxfish", *SHORT_SET[0].split())
    call(folder, "venv/bin/python", "-c", OPTIMISERS)


def test_each_dependency_has_a_lower_bound_and_no_cap():
    assert [d for d in PROJECT["dependencies"] if not re.fullmatch(r"[\w-]+>=[\d.]+", d)] == []


@pytest.mark.slow
def test_the_wheel_runs_on_the_lowest_versions(tmp_path):
    call(tmp_path, *UV, "build", "--wheel", "--python", sys.executable, "-o", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    python = os.environ.get("LOWEST_PYTHON") or PROJECT["requires-python"].removeprefix(">=")
    install(tmp_path, python, [d.replace(">=", "==") for d in PROJECT["dependencies"]], wheel)
    run_every_command(tmp_path)
    call(tmp_path, *UV, "pip", "install", "--python", "venv", "hypothesis", "pytest")
    # Old libraries use what their own newer dependencies have since deprecated.
    pytest_there = "venv/bin/pytest", "-p", "no:cacheprovider", "-W", "ignore::DeprecationWarning"
    call(tmp_path, *pytest_there, *(ROOT / "tests" / path for path in SHORT_TESTS))


@pytest.mark.slow
def test_the_git_url_runs_on_the_newest_versions(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    install(tmp_path, sys.executable, PROJECT["dependencies"], f"git+{ROOT.as_uri()}")
    run_every_command(tmp_path)
