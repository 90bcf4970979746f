"""A wheel and a git URL, each installed into a clean environment, run every command."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxfish as jf
from tests.assessment.truth import simulated

ROOT = Path(__file__).parents[1]
COMMANDS = [
    "fit schaefer history.csv --column biomass=cod --column catch=cod_catch --out fit",
    "solve capelin-cod --grid 21 --out solve",
    "simulate solve/solution.nc --start 9000,2800 --years 2",
    "assess stock --terminal-f 0.4 --peels 0",
    "evaluate scenario.toml",
    "fleets",
    "reproduce link-tol",
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")
    jf.io.write_table(jf.io.barents_sea_history(), folder / "history.csv")
    (folder / "scenario.toml").write_text('years = 3\nreplicates = 2\nwithout = ["cod", "herring"]')
    catch = xr.DataArray(
        simulated(0).catch, {"year": np.arange(1990, 2020), "age": np.arange(1, 14)}
    )
    same = dict.fromkeys(
        ("natural_mortality", "stock_weight", "catch_weight", "maturity"), 0.2 + 0 * catch
    )
    jf.io.write_lowestoft(xr.Dataset({"catch_numbers": catch, **same}), folder / "stock")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_every_command(source, folder):
    def call(*command):
        environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": ""}
        environment.pop("XLA_FLAGS", None)  # Compile as a user does.
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", folder, ROOT)
        (package,) = folder.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git repository")
    call(sys.executable, "-m", "venv", source)
    call(folder / source / "bin/pip", "install", "--quiet", "--no-compile", package)
    for command in COMMANDS:
        call(folder / source / "bin/jaxfish", *command.split())
