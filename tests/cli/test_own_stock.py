import pandas as pd
import pytest

import jaxfish as jf
from jaxfish.io import batches
from tests.close import close_to
from tests.ecosystem import stocks

STOCK = """
years = 30
replicates = 100
[stocks.fish]
assessment = "tables"
mean_f_ages = [2, 4]
recruitment = "beverton-holt"
"""
RULES = """
[strategies]
ices = { fish.decide = { rule = "ices", f = 0.2, trigger = 132 } }
bold = { fish.decide = { rule = "ices", f = 0.9, trigger = 0 } }
[factors]
fish.assess.bias = [1.0, 1.3]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "tables").mkdir()
    for name, table in stocks.tables(first_age=0).drop_vars("in_mean_f").items():
        table.to_pandas().to_csv(tmp_path / "tables" / f"{name}.csv")

    def written(text):
        (path := tmp_path / "scenario.toml").write_text(text)
        return path

    return written


@pytest.mark.slow
def test_rules_are_compared_in_pairs_and_a_stopped_run_resumes(
    run, scenario, tmp_path, monkeypatch
):
    path = scenario(STOCK + RULES)
    whole = run("evaluate", path, "--json")
    values = pd.DataFrame(whole["measures"]).set_index(["measure", "case"])["value"]
    found = pd.DataFrame(whole["differences"]).set_index("measure").loc["fish_mean_biomass"]
    assert list(found["against"]) == ["ices, 1.0", "ices, 1.3"]
    biomass = values["fish_mean_biomass"].to_numpy()
    assert list(found["difference"]) == close_to(biomass[2:] - biomass[:2])
    assert (found["error"] > 0).all()
    assert values["fish_risk_1", "bold, 1.3"] > values["fish_risk_1", "ices, 1.3"]

    calls, real = [], batches.evaluate

    def mortal(*arguments, **options):
        calls.append(None)
        if len(calls) == 4:
            raise OSError("killed")
        return real(*arguments, **options)

    monkeypatch.setattr(batches, "evaluate", mortal)
    run("evaluate", path, "--out", tmp_path / "out", refused=True)
    assert run("evaluate", path, "--out", tmp_path / "out", "--json") == whole
    assert len(calls) == 8 + 1


def test_a_file_sets_assessments_series_and_the_sea(scenario):
    text = """
[set]
fish.assess = { method = "vpa", natural_mortality = 0.3 }
fish.fishery.overfishing.by_year = { 1 = 0.0, 20 = 0.4 }
fish.decide.by_year = [0.3, 0.2]
"""
    ((_, found),) = jf.io.read_experiment(scenario(STOCK + text)).cases
    assert list(found["fish.assess.natural_mortality"]) == [0.3] * 6
    assert [found["fish.fishery.overfishing"].at(year) for year in (19, 20)] == [0, 0.4]
    assert found["fish.decide.level"].at(9) == 0.2
    ((_, found),) = jf.io.read_experiment(scenario('sea = "observed"')).cases
    assert found["cod.first_age"] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[stocks.fish]", "stocks.fish.assessment is needed"),
        ("[stocks.fish]\nassessment = 'none.nc'", "none.nc: cannot be read"),
        ("[stocks]", "has no species"),
        ("sea = 'real'", "Unknown sea option 'real'"),
        ("sea = 'observed'\ndesign = 'uncertainty'", "are for the sea of 1995"),
        ("sea = 'observed'" + STOCK, "has no Barents Sea, and so no sea"),
        (STOCK + "biology_year = [1, 2]", "Did you mean 'stocks.fish.biology_years'"),
        (STOCK + "biology_years = '2010-2015'", "must be a first and a last"),
        (STOCK + "biology_years = [1, 5]", "stocks.fish: biology_years must be"),
        (STOCK + "[limits]\nfish = 94000", "limits.fish is 94000, but"),
        (STOCK + "[set]\ncod.decide = 0.3", "Unknown key 'cod'"),
        (STOCK + "[set]\nfish.decide = { rule = 'ices', f = 0.2 }", "needs all of"),
        (STOCK + "[set]\nfish.decide.by_year = { 2030 = 0.2 }", "counts the years of the run"),
        (STOCK + "[strategies]\na = { preset = 'today' }", "those are for the Barents Sea"),
    ],
)
def test_a_mistake_is_named(run, scenario, text, message):
    assert message in run("evaluate", scenario(text), refused=True)


def test_the_stochastic_flags_are_not_ignored(run, scenario, tmp_path):
    given = "assess", tmp_path / "tables", "--method", "given"
    assert "--trigger needs --stochastic" in run(*given, "--trigger", 5, refused=True)
    assert "--taper is for a new assessment" in run(*given, "--taper", 5, refused=True)


@pytest.mark.slow
def test_saithes_points_from_the_command(run, shared):
    flags = "--mean-f-ages 3-6 --blim 106000 --recruitment ricker,hockey-stick"
    flags += " --recent-years 2004-2013 --f-error 0.24,0.42 --method given --json"
    result = run("assess", shared / "answers/eqsim_saithe", *flags.split())
    f_msy, f_p05, f_lim = result["stochastic_points"]
    assert f_msy["f"] == close_to(0.308, abs=1.2 / 39)  # one of EqSim's steps
    assert f_p05["f"] == close_to(0.375, abs=0.01)
    assert f_lim["f"] == close_to(0.504, abs=0.015)
    assert f_msy["catch"] == close_to(129_100, rel=0.02)


HADDOCK = """
years = 30
replicates = 200
stocks.haddock = { assessment = "had/assessment.nc", recruitment_years = [1990, 2011] }
limits.haddock = 94

[strategies]
ices = { haddock.decide = { rule = "ices", f = 0.2, trigger = 132 } }
bolder = { haddock.decide = { rule = "ices", f = 0.4, trigger = 132 } }
fixed = { haddock.decide = 0.4, haddock.implement = { max_rise = 0.25, max_fall = 0.2 } }
"""


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxfish.assessment.AssessmentWarning")
def test_haddock_goes_from_its_files_to_compared_rules(run, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "haddock.toml").write_text(HADDOCK)
    options = "--method state-space --plus-age 8 --mean-f-ages 2-4 --peels 0 --out had"
    run("assess", shared / "ns_haddock", *options.split())
    ices, bolder, fixed = run("evaluate", "haddock.toml", "--json")["comparison"]
    assert ices["haddock_risk"] < min(bolder["haddock_risk"], fixed["haddock_risk"])
