"""Files that earlier releases wrote. Add to tests/stored, and never change what is there."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxfish as jf
from jaxfish.io.batches import _saved
from jaxfish.io.results import ResultFolder
from jaxfish.io.stored import load_draws
from tests.close import close_to

FORMAT_1 = Path(__file__).parent / "stored" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")


@pytest.mark.parametrize(
    "path",
    sorted(FORMAT_1.parent.glob("*/*.nc")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_every_array_of_every_file_is_read(path):
    raw = xr.load_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    for ours, theirs in zip(
        *(own.variables.values() for own in (jf.io.load_dataset(path), raw)), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
        assert ours.attrs == theirs.attrs


def test_names_that_netcdf_does_not_allow():
    saved = jf.io.load_dataset(FORMAT_2 / "names_with_a_slash.nc")
    assert saved["cod 4/7d_numbers"].sel({"cod 4/7d_age": 2}) == 30
    assert saved["cod 4_7d_numbers"] == 7


def test_a_results_folder_is_known_as_its_commands_own(tmp_path):
    shutil.copytree(FORMAT_2 / "results", tmp_path, dirs_exist_ok=True)
    assert jf.io.load_parameters(jf.models.Schaefer(), tmp_path / "parameters.json").cost == 900
    folder = ResultFolder(tmp_path, "fit", [])
    folder.add("estimates.csv", Path.touch)
    folder.publish()
    assert {path.name for path in tmp_path.iterdir()} == {".jaxfish-fit.json", "estimates.csv"}


def test_a_solution():
    solution = jf.io.load_solution(FORMAT_1 / "solution.nc")
    assert (solution.labels.model, solution.parameters["noise"]) == ("Schaefer", 0.1)
    assert solution.policy([1000.0]) == close_to([5000])
    assert (solution.scheme.order, solution.policy_error) == (1, None)


@pytest.mark.parametrize(
    ("kind", "x", "now", "in_year_2", "control"),
    [
        ("years", [100.0], 870.025864, 870.025864, 72.250664),
        ("years_with_horizon", [100.0], 139.349313, 105.039337, 66.548543),
        ("horizon", [1.0], -0.972142, 0.0, -0.899397),
        ("regimes", [1.0, 1.5], -33.874262, -33.874262, 0.544622),
    ],
)
def test_a_solution_of_format_2_and_its_copy(kind, x, now, in_year_2, control, tmp_path):
    stored = jf.io.load_solution(FORMAT_2 / f"{kind}.nc")
    jf.io.save_solution(stored, tmp_path / "copy.nc")
    for solution in (stored, jf.io.load_solution(tmp_path / "copy.nc")):
        found = [solution.value(x), solution.at(2).value(x), solution.policy(x)[0]]
        assert found == close_to([now, in_year_2, control])
        assert solution.grid.discrete == ((1,) if kind == "regimes" else ())
        assert isinstance(solution.scheme, jf.Quadrature) == kind.startswith("years")


def test_a_second_order_solution_and_its_copy(tmp_path):
    stored = jf.io.load_solution(FORMAT_2 / "second_order.nc")
    jf.io.save_solution(stored, tmp_path / "copy.nc")
    for solution in (stored, jf.io.load_solution(tmp_path / "copy.nc")):
        assert solution.scheme.order == 2
        assert solution.value([0.6]) == close_to(1.0967813)
        assert solution.policy_error([0.6]) == close_to([0.0048487954])


def test_parameters():
    assert jf.io.load_parameters(jf.models.Schaefer(), FORMAT_1 / "parameters.json").cost == 900


def test_the_parameters_of_a_state_space_fit_and_their_draws():
    path = FORMAT_1 / "parameters_with_draws.json"
    model = jf.io.load_parameters(jf.models.Schaefer(), path)
    draws = load_draws(model, path)
    assert (draws.year, draws.parameters["noise"].shape) == (2020, (20, 1, 1))
    assert np.exp(np.log(draws.stocks).mean(axis=0)) == close_to(draws.stock)
    assert np.exp(np.log(draws.parameters["growth"]).mean()) == close_to(model.growth)
    assert set(load_draws(model.replace(growth=0.3), path).parameters) == {"capacity", "noise"}
    assert load_draws(model, FORMAT_1 / "parameters.json") is None


def test_a_state_space_assessment():
    saved = jf.io.load_dataset(FORMAT_1 / "state_space_assessment.nc", "assessment")
    assert (saved["last_state_year"], saved["last_state_covariance"].shape) == (2020, (9, 9))


def test_a_scenario_with_a_stock_from_a_saved_vpa():
    plan = jf.io.read_experiment(FORMAT_1 / "scenario_with_stocks.toml")
    ((_, scenario),) = plan.cases
    assert (scenario["fish.decide.trigger"], scenario["fish.past"].mean_f_ages) == (2, (4, 8))
    assert scenario["fish.fishery.overfishing"].at(3) == 0.4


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
