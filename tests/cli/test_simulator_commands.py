import pandas as pd
import pytest
import xarray as xr

import jaxfish as jf
from jaxfish.cli.sections.comparison import _decimals
from jaxfish.io import batches
from tests.close import close_to

SMALL = """
years = 6
replicates = 4
without = ["cod", "herring"]
[strategies]
"=usual" = {}
bold = { capelin.decide.target = 100 }
[factors]
capelin.observe.noise = [0, 0.3]
"""


@pytest.mark.slow
def test_a_killed_evaluation_resumes_with_the_same_result(run, tmp_path, monkeypatch):
    (path := tmp_path / "small.toml").write_text(SMALL)
    whole = run("evaluate", path, "--out", tmp_path / "whole", "--json")
    calls, real = [], batches.evaluate

    def mortal(*arguments, **options):
        calls.append(None)
        if len(calls) == 3:
            raise OSError("killed")
        return real(*arguments, **options)

    monkeypatch.setattr(batches, "evaluate", mortal)
    run("evaluate", path, "--out", tmp_path / "parts", refused=True)
    assert run("evaluate", path, "--out", tmp_path / "parts", "--json") == whole
    assert len(calls) == 4 + 1
    xr.testing.assert_equal(
        *(jf.io.load_dataset(tmp_path / d / "trajectories.nc") for d in ("whole", "parts"))
    )
    assert pd.read_csv(tmp_path / "whole" / "comparison.csv")["case"][0] == "'=usual, 0"


@pytest.mark.parametrize(
    ("means", "decimals"), [([2166.5, 313.1], 0), ([0.0, 0.94], 4), ([-0.002], 6), ([0.0], 0)]
)
def test_differences_are_shown_to_the_precision_of_their_measure(means, decimals):
    assert _decimals(pd.Series(means)) == decimals


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("yeers = 5", "Did you mean 'years'"),
        ("years = -5", "years must be at least 2"),
        ("years = ", "not valid TOML"),
        ("[set]\ncod.growth.rat = 1", "Did you mean 'cod.growth.rate'"),
        ("[set]\ncod.natural_mortality = -1", "cod.natural_mortality must be greater than 0"),
        ("[set]\ncod.natural_mortality = 'high'", "must be a number"),
        ("[set]\ncod.spawning.month = 13", "at most 12"),
        ("[strategies.a]\ncod.decide = 'Fmedd'", "Did you mean 'Fmed'"),
        ("[strategies.a]\npreset = 'C3'", "Unknown strategy"),
        ("[factors]\ncod.natural_mortality = 0.2", "must be a list"),
        ("[limits]\nkod = 5", "Did you mean 'cod'"),
        ("without = ['hering']", "Did you mean 'herring'"),
    ],
)
def test_a_mistake_in_a_scenario_file_is_named(run, tmp_path, text, message):
    (path := tmp_path / "wrong.toml").write_text(text)
    assert message in run("evaluate", path, refused=True)


def test_a_file_adds_a_species_and_chooses_rules(tmp_path):
    text = (
        "[species.haddock]\nlike = 'cod'\ngrowth.max_length = 90\ndecide = "
        "{ rule = 'cod-plan', f = 0.35 }"
    )
    (path := tmp_path / "haddock.toml").write_bytes(text.encode("utf-16"))
    ((_, scenario),) = jf.io.read_experiment(path).cases
    assert [
        scenario[p]
        for p in ("haddock.growth.max_length", "cod.growth.max_length", "haddock.decide.f")
    ] == [90, 160, 0.35]


@pytest.mark.slow
@pytest.mark.parametrize(("example", "cases"), [("optimal_policies", 4), ("uncertainty", 43)])
def test_the_examples_read(example, cases):
    assert len(jf.io.read_experiment(f"examples/{example}.toml").cases) == cases


def test_fleets(run, tmp_path):
    result = run("fleets", "--out", tmp_path, "--json")
    assert result["table_2"][0]["trawlers"] == close_to(195.62, abs=0.005)
    assert len(list(tmp_path.glob("table_?.csv"))) == 7
    assert "learning must be" in run("fleets", "--set", "learning=2", refused=True)
