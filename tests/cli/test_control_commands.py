import pandas as pd
import pytest

import jaxfish as jf
from jaxfish.cli.flags.control import Solve
from jaxfish.cli.sections.method import chosen_method
from tests.close import close_to


@pytest.mark.slow
def test_the_main_job(run, tmp_path):
    result = run("solve", "capelin-cod-herring", "--out", tmp_path, "--json")
    assert (result["order"], result["grid"]["shape"]) == (2, [61] * 3)
    assert 0 < result["relative_errors"]["cod_catch"] < 0.01
    assert result["steady_states"][0]["capelin"] == close_to(2820.9, rel=1e-4)
    history = pd.read_csv(tmp_path / "history.csv", index_col="year")
    assert history.loc[1974, "actual_cod_catch"] == 1102
    saved = jf.io.load_solution(tmp_path / "solution.nc").policy([5733, 2250, 251])
    assert history.loc[1974, "optimal_cod_catch"] == close_to(saved[1], abs=0.05)
    assert len(list(tmp_path.glob("*.png"))) == 6


@pytest.mark.parametrize(
    ("model", "flags", "nodes", "order"),
    [
        (jf.models.CapelinCod(noise=0.1), {}, 101, 2),
        (jf.models.CapelinCod(), {"order": 1}, 401, 1),
        (jf.models.CapelinCod(), {"grid": "51"}, 51, 1),
        (jf.models.CapelinCod(), {"grid": "51", "order": 2}, 51, 2),
        (jf.models.TwoSpecies(), {}, 241, 1),
    ],
)
def test_second_order_is_the_default_only_where_it_is_known_to_do(model, flags, nodes, order):
    grid, scheme = chosen_method(model, Solve("any", **flags))
    assert (grid.shape, scheme.order) == ((nodes, nodes), order)


@pytest.mark.slow
def test_a_users_yearly_model_with_a_collapse_and_a_horizon(run, tmp_path):
    model = "tests/field_problems.py:Collapsing"
    assert run("solve", model, "--horizon", 10, "--out", tmp_path, "--json")["horizon"] == 10
    assert len(list(tmp_path.glob("*.png"))) == 3
    saved, options = tmp_path / "solution.nc", ("--start", 100, "--out", tmp_path, "--json")
    (start,) = run("simulate", saved, "--model", model, *options)["starts"]
    value = jf.io.load_solution(saved).value([100.0])
    assert start["value"] == close_to(value, abs=3 * start["value_error"])
    risk = jf.io.load_dataset(tmp_path / "risk.nc")["risk"].sel(stock=100).item()
    assert start["risk"] == close_to(risk, abs=3 * start["risk_error"])


@pytest.mark.slow
@pytest.mark.long
def test_a_users_model_and_states_in_float32(run, tmp_path):
    (states := tmp_path / "states.csv").write_text("Cod (tonnes);Haddock (kt)\n3000000;600,5\n")
    model = "examples/effort_fishery.py:MixedFishery"
    options = "--set", "wage=40", "--grid", 31, "--precision", "float32", "--out", tmp_path
    text = run("solve", model, "--states", states, *options)
    assert "effort: vessels" in text
    assert pd.read_csv(tmp_path / "quotas.csv")[["cod", "haddock"]].values.tolist() == [
        [3000, 600.5]
    ]
    assert "pass --model" in run("simulate", tmp_path / "solution.nc", refused=True)
    result = run("simulate", tmp_path / "solution.nc", "--model", model, "--json")
    assert result["starts"][0]["risk"] == 0


@pytest.mark.slow
def test_from_the_ices_export_to_quotas_and_risk(run, shared, tmp_path):
    export = shared / "ices_summaries" / "barents_sea_2021.csv"
    fitted = run("fit", "schaefer", export, "--stock", "cod", "--out", tmp_path, "--json")
    assert fitted["pairs_of_years"] == 75
    growth, capacity = (row["estimate"] for row in fitted["estimates"])
    options = (
        "--parameters",
        tmp_path / "parameters.json",
        "--grid",
        301,
        "--out",
        tmp_path,
        "--json",
    )
    solved = run("solve", "schaefer", *options)
    assert solved["steady_states"][0]["biomass"] == close_to(capacity * (1 - 0.05 / growth) / 2)
    options = "--set", "noise=0.1", "--replicates", 50, "--years", 5, "--out", tmp_path, "--json"
    simulated = run("simulate", tmp_path / "solution.nc", *options)
    assert simulated["long_term_states"][0]["sd"] > 0
    assert jf.io.load_dataset(tmp_path / "paths.nc")["biomass"].shape == (1, 50, 6)
    assert jf.io.load_dataset(tmp_path / "risk.nc")["risk"][0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve capelin-cood", "Did you mean 'capelin-cod'"),
        ("solve capelin-cod --set discont=0.1", "Did you mean 'discount'"),
        ("solve capelin-cod --set discount=high", "discount must be a number"),
        ("solve capelin-cod --set discount=0", "greater than zero"),
        ("solve capelin-cod --grid 5 --accuracy 0.1", "--grid cannot be given"),
        ("solve capelin-cod --accuracy 0", "between 0 and 1"),
        ("solve capelin-cod --order 2 --scheme semi-lagrangian", "--order is for"),
        ("solve capelin-cod --grid 5,5,5", "--grid needs"),
        ("solve capelin-cod-herring --grid 5000", "GB"),
        ("solve capelin-cod --states absent.csv", "absent.csv: cannot be read"),
        ("solve absent.py:Model", "no file absent.py"),
        ("solve examples/effort_fishery.py:Mixed", "MixedFishery"),
        ("solve capelin-cod --out README.md", "Cannot write to README.md"),
        ("simulate README.md", "not a NetCDF file"),
        ("fit schaefer LICENSE", "no column is called"),
    ],
)
def test_a_mistake_ends_with_one_message(run, arguments, message):
    error = run(*arguments.split(), refused=True)
    assert message in error
    assert error.count("\n") == 1
