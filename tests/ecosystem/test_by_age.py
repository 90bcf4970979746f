import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfish as jf
from jaxfish.assessment import AssessmentWarning
from jaxfish.ecosystem import ByYear, Ecosystem, operating_model, project, stochastic_points
from jaxfish.management import stock_scenario
from tests.close import close_to
from tests.ecosystem import stocks
from tests.manual import page
from tests.test_stored_files import FORMAT_1

KEY = jax.random.key(0)
EQSIM = {
    "mean_f_ages": (3, 6),
    "biology_years": (2004, 2013),
    "selection_years": (2004, 2013),
    "recruitment": ["ricker", "hockey-stick"],
}


def projected(stock, changes, years, quota=0.0):
    world = (
        stock_scenario({"fish": stock}).changed({f"fish.{k}": v for k, v in changes.items()}).world
    )
    return jax.device_get(project(world, {"fish": quota}, years=years, key=KEY)["fish"])


@pytest.mark.parametrize("first_age", [0, 3])
def test_a_steady_stock_settles_where_its_curve_says(first_age):
    stock = stocks.steady_stock(first_age)
    assert [*stock.recruitment.maximum, *stock.recruitment.bend] == close_to([200, 40], rel=2e-3)
    months = projected(stock, {"fishery.f": 0.4}, 150)
    assert months.landings[-1].sum() == close_to(stocks.equilibrium(0.4)[0], rel=1e-3)


def test_numbers_balance_and_the_quota_is_taken_as_far_as_it_can_be():
    quotas = np.array([50, 0, 80, 1e6, 20] * 8)
    months = projected(stocks.stock(), {"fishery.overfishing": 0.25}, 40, quotas)
    assert_allclose(months.landings.sum(axis=1)[:3], 1.25 * quotas[:3], atol=1e-9)
    assert_allclose(months.reported_mass.sum(axis=(1, 2))[:3], quotas[:3], atol=1e-9)
    left = months.numbers - months.fished - months.other_deaths
    assert_allclose(left[:, :-1], months.numbers[:, 1:], rtol=1e-10)
    assert_allclose(left[:-1, -1, :-2], months.numbers[1:, 0, 1:-1], rtol=1e-10)
    assert_allclose(left[:-1, -1, -2:].sum(axis=1), months.numbers[1:, 0, -1], rtol=1e-10)
    f = months.fished[3, 0] / months.other_deaths[3, 0] * 0.2
    assert f[2:5].mean() == close_to(2.0, rel=0.1)  # the default most_f


def test_biology_comes_from_the_chosen_years_and_recruits_have_the_fits_noise():
    stock = stocks.stock(biology_years=(1990, 1992), resamples=0)
    changes = {
        "recruitment.log_sd": 0.5,
        "recruitment.autocorrelation": 0.7,
        "recruitment.bend": 1e-6,
    }
    months = projected(stock, changes | {"fishery.overfishing": 0.0}, 3000, 10.0)
    weights = months.reported_mass[:, 0, 3] / months.reported[:, 0, 3]
    found, counts = np.unique(weights.round(9), return_counts=True)
    assert_allclose(
        found, np.sort(stocks.tables()["catch_weight"].sel(year=[1990, 1991, 1992], age=4))
    )
    assert_allclose(counts, 1000, atol=100)
    logs = np.log(months.numbers[:, 0, 0] / stock.recruitment.maximum[0])
    assert [logs.mean(), logs.std()] == close_to([0, 0.5], abs=0.06)
    assert np.corrcoef(logs[1:], logs[:-1])[0, 1] == close_to(0.7, abs=0.04)


def test_replicates_start_from_a_saved_assessments_uncertainty():
    saved = jf.io.read_assessment(FORMAT_1 / "state_space_assessment.nc")
    stock = operating_model(saved, recruitment="hockey-stick", unit="kt")
    world, ages = Ecosystem({"fish": stock}), len(stock.ages)

    def first(key):
        return project(world, {}, years=1, key=key)["fish"].numbers[0, 0, 1:]

    logs = np.log(jax.vmap(first)(jax.random.split(KEY, 4000)))
    covariance = saved["last_state_covariance"].values[1:ages, 1:ages]
    assert_allclose(logs.mean(axis=0), saved["last_state"][1:ages], atol=0.02)
    assert_allclose(np.cov(logs.T), covariance, atol=0.1 * covariance.max())
    assert_allclose(stock.survival_noise[1] ** 2, saved["process_covariance"][1, 1])


def test_a_vpa_that_was_saved_without_its_biology_says_what_to_do():
    with pytest.raises(ValueError, match=r"lacks natural_mortality.*assess the stock again"):
        operating_model(jf.io.read_assessment(FORMAT_1 / "assessment.nc"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"biology_years": (2015, 2025)},
            "biology_years must be a first and a last year in 1980-2019",
        ),
        ({"selection_years": 5}, "selection_years must be a first and a last"),
        ({"recruitment": "rickers"}, "Did you mean 'ricker'"),
        ({"recruitment_years": (2015, 2019)}, "needs 8 years"),
        ({"unit": "mt"}, "unit must be a mass"),
        ({"last_year": 2030}, "last_year must lie in 1981-2019"),
        ({"mean_f_ages": (4, 9)}, "must lie in 1-6"),
        ({"resamples": 10**6}, "at most 10,000"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        stocks.stock(**options)


def test_tables_that_cannot_be_one_assessment_are_refused_or_doubted():
    given = stocks.tables()
    hole = (given["year"] == 1999) & (given["age"] == 3)
    rising = given["numbers"] * np.exp(0.2 * (given["year"] - given["age"] - 2000))
    with pytest.raises(ValueError, match="Is it a table of catches"):
        operating_model(given.assign(fishing_mortality=given["numbers"]))
    with pytest.raises(ValueError, match="numbers is missing or negative at age 3 in 1999"):
        operating_model(given.assign(numbers=given["numbers"].where(~hole)))
    with pytest.warns(AssessmentWarning, match="differ from last year's survivors"):
        operating_model(given.assign(numbers=np.log(given["numbers"])), recruitment="hockey-stick")
    with pytest.warns(AssessmentWarning, match="that F is not Z"):
        operating_model(given.assign(fishing_mortality=given["fishing_mortality"] + 0.2))
    with pytest.warns(AssessmentWarning, match="set plus_group to False"):
        operating_model(given.isel(age=slice(5)))
    with pytest.warns(AssessmentWarning, match="set plus_group to True"):
        operating_model(given, plus_group=False)
    with pytest.warns(AssessmentWarning, match="ages of the mean F were not given"):
        operating_model(given.drop_vars("in_mean_f"))
    with pytest.warns(AssessmentWarning, match="levels off only far above"):
        operating_model(given.assign(numbers=rising), recruitment="beverton-holt")


@pytest.mark.parametrize("first_age", [0, 2])
def test_without_noise_the_reference_points_are_those_of_the_equilibria(first_age):
    f = np.linspace(0, 2, 101)
    found = stochastic_points(
        stocks.steady_stock(first_age), blim=60.0, key=KEY, f=f, f_noise=0.0, replicates=2
    )
    catch, spawners = np.transpose([stocks.equilibrium(level) for level in f])
    # Nearer to the collapse, 200 years do not reach the equilibrium.
    assert_allclose(found.catch[:50], catch[:50], rtol=3e-3)
    assert_allclose(found.spawning_biomass[:50], spawners[:50], rtol=3e-3)
    assert found.f_msy == f[catch.argmax()]
    limit = brentq(lambda level: stocks.equilibrium(level)[1] - 60, 0, 2)
    assert [found.f_p05, found.f_lim] == close_to([limit, limit], abs=0.002)


def test_a_trigger_lowers_the_risk_and_an_absent_point_is_loud():
    options = {"key": KEY, "replicates": 100, "f": np.linspace(0, 2, 21)}
    plain = stochastic_points(stocks.stock(), blim=60.0, **options)
    with pytest.warns(AssessmentWarning, match="There is no F(lim|p.05): up to F = 2"):
        careful = stochastic_points(stocks.stock(), blim=30.0, trigger=150.0, **options)
    assert np.isnan(careful.f_lim)
    assert careful.spawning_biomass[-1] > 1.5 * plain.spawning_biomass[-1]
    assert 0 < plain.f_p05 < plain.f_lim
    with pytest.raises(ValueError, match="blim is 60000, but the spawning biomass"):
        stochastic_points(stocks.stock(), blim=60_000.0, **options)


@pytest.mark.slow
def test_fp05_has_a_gradient():
    def f_p05(trigger):
        options = {"replicates": 50, "years": 60, "f": np.linspace(0, 2, 21)}
        return stochastic_points(
            stocks.stock(), blim=80.0, key=KEY, trigger=trigger, **options
        ).f_p05

    difference = (f_p05(100.001) - f_p05(99.999)) / 0.002
    assert difference > 0
    assert jax.grad(f_p05)(100.0) == close_to(difference, rel=1e-3)


def test_saithes_recruitment_fits_are_eqsims(shared):
    folder = shared / "answers/eqsim_saithe"
    given, theirs = (
        jf.io.read_assessment(folder),
        pd.read_csv(folder / "expected_sr.csv", index_col=0),
    )
    ricker, hockey = (
        operating_model(given, **EQSIM | {"recruitment": curve, "resamples": 0}).recruitment
        for curve in EQSIM["recruitment"]
    )
    ours = [
        [np.e * ricker.maximum / ricker.bend, 1e-3 / ricker.bend, ricker.log_sd],
        [hockey.maximum / hockey.bend, 1e3 * hockey.bend, hockey.log_sd],
    ]
    ours, printed = np.squeeze(ours), theirs[["a", "b", "cv"]].to_numpy()
    assert_allclose(ours[0], printed[0], rtol=1e-3)
    # EqSim's search for the corner stops beside the best one, at a slightly worse fit.
    assert_allclose(ours[1], printed[1], rtol=0.03)
    assert printed[1, 2] - 1e-4 < ours[1, 2] <= printed[1, 2]
    shares = operating_model(given, **EQSIM).recruitment.shares()
    assert shares["ricker"] == close_to(theirs["prop"]["Ricker"], abs=0.04)


def test_saithes_reference_points_are_eqsims(shared):
    stock = operating_model(jf.io.read_assessment(shared / "answers/eqsim_saithe"), **EQSIM)
    found = stochastic_points(
        stock, blim=106.0, key=KEY, f=np.linspace(0, 1.2, 40), f_noise=0.24, f_autocorrelation=0.42
    )
    assert found.f_p05 == close_to(0.375, abs=0.01)
    assert found.f_lim == close_to(0.504, abs=0.015)
    assert found.f_msy == close_to(0.308, abs=1.2 / 39)
    assert found.msy == close_to(129.1, rel=0.02)


def test_cod_replayed_by_age_from_given_f_and_recruits(shared):
    given = jf.io.read_assessment(shared / "nea_cod_afwg2018_csv")
    stock = operating_model(given, mean_f_ages=(5, 10), last_year=1992, recruitment="hockey-stick")
    later = given.sel(year=slice(1993, 2017))
    changes = {
        name: ByYear(later[name].values)
        for name in ("natural_mortality", "stock_weight", "maturity")
    }
    changes |= {
        "fishery.selection": ByYear(later["fishing_mortality"].values),
        "fishery.f": ByYear(later["fishing_mortality"].sel(age=slice(5, 10)).mean("age").values),
        "recruitment.given": ByYear(later["numbers"].sel(age=3).values / 1000),
    }
    ours = projected(stock, changes, 25).mature_biomass[:, 0]
    theirs = pd.read_csv(shared / "nea_cod_afwg2018_csv/SSB.csv", index_col=0).loc[1993:, "SSB"]
    error = np.sqrt(np.mean(np.log(1000 * ours / theirs) ** 2))
    assert error <= 0.15
    assert f"is {error:.3f}" in page("own_stock")
