import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.calibration import tune_rule
from jaxfish.management import AcousticSurvey, SurveyEstimate, TargetF, barents_scenario, evaluate
from tests.close import close_to

KEY = jax.random.key(0)
ALL = barents_scenario()
COD = ALL.without("capelin", "herring").changed({"cod.decide": TargetF(0.25)})
BY_SURVEY = COD.changed({"cod.observe": AcousticSurvey(), "cod.assess": SurveyEstimate()})


def cod(changes, **options):
    return evaluate(COD.changed(changes), **{"years": 80, "replicates": 4, "key": KEY, **options})[
        "cod"
    ]


def test_the_vpa_finds_the_stock_and_the_rule_its_f():
    # The VPA knows nothing of age 2 or of cannibals, so here both are slight.
    growth = {"cod.growth.rate": 0.1, "cod.growth.size_effect": 0}
    run = cod(growth | {"cod.recruitment.length": 20, "cod.diet.prey.cod.preference": 0})
    assert_allclose(run.estimated_biomass[:, 40:], run.biomass[:, 40:], rtol=0.15)
    assert run.estimated_f[:, 40:].mean() == close_to(0.25, rel=0.05)
    assert_allclose(run.catch, run.quota)


def test_a_rule_sees_only_the_estimate():
    honest, run = cod({}), cod({"cod.fishery.overfishing": 0.5})
    assert_allclose(run.estimated_biomass, honest.estimated_biomass / 1.5, rtol=1e-3)
    assert_allclose(run.biomass, honest.biomass, rtol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"cod.decide": TargetF(0.0)},
        {"cod.implement.floor": 1e8},
        {"cod.initial_biomass": 0, "cod.decide": TargetF("Fmed")},
        {"cod.observe.noise": 20, "cod.decide": TargetF("Fhigh")},
    ],
)
def test_extremes_give_possible_numbers(changes):
    assert all((series >= 0).all() for series in cod(changes))


def test_numbers_change_without_compiling_and_replicates_keep_their_luck(caplog):
    first = cod({"cod.observe.noise": 1})
    with jax.log_compiles():
        later = cod({"cod.observe.noise": 1}, first_replicate=2)
        other = cod({"cod.decide": TargetF("Fmax"), "cod.natural_mortality": 0.3})
    assert "jit(_evaluate)" not in caplog.text
    assert_allclose(later.catch[:2], first.catch[2:], rtol=1e-12)
    assert np.corrcoef(*(run.numbers[..., 0].ravel() for run in (first, other)))[0, 1] > 0.9


@pytest.mark.slow
def test_todays_rules_keep_the_stocks_above_their_limits():
    outcome = evaluate(barents_scenario("today"), years=40, replicates=2, key=KEY)
    assert outcome["cod"].spawning_biomass.mean() > 220
    assert outcome["capelin"].spawning_biomass.mean() > 200
    assert all(own.catch.mean() > 100 for own in outcome.stocks.values())


def test_a_users_rule_is_a_short_function():
    scenario = BY_SURVEY.changed(
        {"cod.observe.bias": 1.2, "cod.decide": lambda now: 0.1 * now.stock.biomass}
    )
    outcome = evaluate(scenario, years=5, replicates=2, key=KEY)
    assert_allclose(outcome["cod"].quota, 0.12 * outcome["cod"].biomass)
    assert outcome.to_xarray()["cod_numbers"].cod_age[0] == 2


@pytest.mark.slow
def test_the_gradient_through_fifty_closed_loop_years():
    paths = "cod.decide.level", "cod.natural_mortality", "capelin.decide.target", "cod.growth.rate"
    base = ALL.changed({"cod.decide": TargetF("F0.1"), "cod.observe.noise": 0.3})

    def catch(factors):
        scenario = base.changed(
            {path: base[path] * f for path, f in zip(paths, factors, strict=True)}
        )
        return sum(
            own.catch.mean()
            for own in evaluate(scenario, years=50, replicates=2, key=KEY).stocks.values()
        )

    at = jnp.ones(4)
    differences = [(catch(at + step) - catch(at - step)) / 2e-7 for step in 1e-7 * np.eye(4)]
    assert_allclose(jax.grad(catch)(at), differences, rtol=1e-4)


@pytest.mark.slow
def test_float32_follows_float64():
    double = cod({})
    with jax.enable_x64(False):
        single = cod({})
    assert single.catch.dtype == np.float32
    assert_allclose(single.catch, double.catch, rtol=1e-3)


@pytest.mark.slow
def test_a_tuned_rule_fishes_up_to_its_risk_limit():
    options = {"years": 30, "replicates": 8, "key": KEY}
    cautious = COD.changed({"cod.decide": TargetF(0.08)})
    tuned = tune_rule(cautious, ["cod.decide.level"], species="cod", limit=600, steps=40, **options)
    assert tuned.risk <= 0.05
    grid = [
        evaluate(COD.changed({"cod.decide.level": f}), **options)["cod"]
        for f in np.arange(0.06, 0.4, 0.02)
    ]
    best = max(run.catch.mean() for run in grid if np.mean(run.spawning_biomass < 600) <= 0.05)
    assert tuned.mean_catch == close_to(best, rel=0.03)
