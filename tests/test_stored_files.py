"""Files that earlier releases wrote. Add to tests/stored, and never change what is there."""

from pathlib import Path

import pytest

import jaxfish as jf
from jaxfish.io.batches import _saved
from tests.close import close_to

FORMAT_1 = Path(__file__).parent / "stored" / "format_1"


def test_a_solution():
    solution = jf.io.load_solution(FORMAT_1 / "solution.nc")
    assert (solution.labels.model, solution.parameters["noise"]) == ("Schaefer", 0.1)
    assert solution.policy([1000.0]) == close_to([5000])


def test_parameters():
    assert jf.io.load_parameters(jf.models.Schaefer(), FORMAT_1 / "parameters.json").cost == 900


def test_a_scenario_and_its_unfinished_batch():
    ((_, scenario),) = jf.io.read_experiment(FORMAT_1 / "scenario.toml").cases
    assert _saved(FORMAT_1 / "batch.nc", scenario)["capelin"].catch.shape == (2, 3)


@pytest.mark.parametrize(
    ("kind", "variable"),
    [
        ("paths", "biomass"),
        ("risk", "risk"),
        ("path", "fuel_use"),
        ("assessment", "mean_f"),
        ("trajectories", "capelin_catch"),
    ],
)
def test_a_dataset(kind, variable):
    assert jf.io.load_dataset(FORMAT_1 / f"{kind}.nc", kind)[variable].max() > 0
