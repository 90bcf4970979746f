import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.assessment import AssessmentWarning
from jaxfish.calibration import tune_rule
from jaxfish.ecosystem import ByYear, operating_model
from jaxfish.management import (
    Emulator,
    IcesRule,
    Limits,
    TargetF,
    TunedVPA,
    barents_scenario,
    evaluate,
    performance,
    stock_scenario,
)
from tests.close import close_to
from tests.compiles import compiled_programs
from tests.ecosystem import stocks

KEY = jax.random.key(0)
# Its name must not bring in the Barents Sea's limits or prices.
COD = stock_scenario({"cod": stocks.stock(first_age=0)}).changed({"cod.decide": IcesRule(0.3, 0)})
STEADY = stock_scenario({"cod": stocks.steady_stock(2)}).changed({"cod.decide": TargetF(0.4)})
EXACT = {"cod.observe.noise": 0.0, "cod.observe.catch_noise": 0.0}


def outcome(base, changes, **options):
    options = {"years": 30, "replicates": 50, "key": KEY, **options}
    return jax.device_get(evaluate(base.changed(changes), **options))


def cod(base, changes, **options):
    return outcome(base, changes, **options)["cod"]


@pytest.mark.slow
def test_the_emulators_error_has_its_bias_sd_and_autocorrelation_from_the_first_year():
    run = cod(COD, {"cod.assess": Emulator(0.3, 0.6, 1.2)}, replicates=1000)
    errors = np.log(run.estimated_biomass / run.biomass / 1.2)
    assert_allclose(errors.mean(axis=0), 0, atol=0.04)
    assert_allclose(errors.std(axis=0), 0.3, rtol=0.1)
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] == close_to(
        0.6, abs=0.02
    )


def test_icess_rule_holds_its_f_and_lowers_it_below_the_trigger():
    assert [IcesRule(0.3, 100.0).target_f(b) for b in (0, 50, 100, 400)] == close_to(
        [0, 0.15, 0.3, 0.3]
    )
    known = {"cod.assess.noise": 0.0}
    run = cod(STEADY, known | {"cod.decide": IcesRule(0.4, 1.0)}, years=100)
    assert_allclose(run.estimated_f, 0.4, rtol=1e-6)
    assert [run.catch[0, -1], run.spawning_biomass[0, -1]] == close_to(
        stocks.equilibrium(0.4), rel=2e-3
    )
    run = cod(STEADY, known | {"cod.decide": IcesRule(0.4, 500.0)}, years=100)
    assert run.estimated_f[0, -1] == close_to(0.4 * run.spawning_biomass[0, -1] / 500, rel=1e-4)


@pytest.mark.slow
def test_a_series_sets_the_rule_and_the_pilot_year_and_new_numbers_compile_nothing():
    def run(f):
        series = {"cod.decide.level": ByYear({1: 0.2, 3: f}), "cod.assess.noise": 0.0}
        return cod(STEADY, series | {"cod.fishery.catch": ByYear({0: 1.0, 1: np.nan})}, years=4)

    first = run(0.5)
    with compiled_programs() as names:
        other = run(0.1)
    assert not names
    assert_allclose(
        [first.estimated_f[0], other.estimated_f[0]],
        [[0.2, 0.2, 0.5, 0.5], [0.2, 0.2, 0.1, 0.1]],
        1e-6,
    )
    usual = cod(STEADY, {"cod.assess.noise": 0.0}, years=4)
    assert first.biomass[0, 0] > 1.1 * usual.biomass[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vpa", "separable-vpa"])
def test_a_vpa_of_exact_samples_finds_the_stock_from_the_first_year(method):
    run = cod(STEADY, {"cod.assess": method, "cod.assess.steps": 20} | EXACT, replicates=2)
    assert_allclose(run.estimated_biomass, run.biomass, rtol=0.04)
    assert_allclose(run.estimated_f[:, 2:], 0.4, rtol=0.04)


@pytest.mark.slow
@pytest.mark.long
def test_the_state_space_model_follows_the_stock_and_a_failed_fit_is_loud():
    fitted = {"cod.assess": "state-space", "cod.observe.noise": 0.15}
    run = cod(COD, fitted, years=4, replicates=2)
    assert_allclose(run.estimated_biomass, run.biomass, rtol=0.35)
    assert run.estimated_f.mean() == close_to(0.3, rel=0.2)
    with pytest.warns(AssessmentWarning, match="did not converge in 100.0% of the years"):
        run = cod(COD, fitted | {"cod.assess.max_steps": 8}, years=4, replicates=2)
    assert np.isfinite(run.quota).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"cod.assess": TunedVPA(first_age=1, tuned_age=3)},
            'Set the assessment by name, such as "vpa"',
        ),
        ({"cod.assess": "xsa"}, "Unknown assessment 'xsa'"),
        ({"cod.assess": "state-space"} | EXACT, "needs cod.observe.noise above 0"),
        ({"cod.decide.trigger": 132_000}, "cod.decide.trigger is 132000, but the spawning"),
        ({"cod.fishery.catch": ByYear({0: 40_000, 1: np.nan})}, "cod.fishery.catch is 40000"),
        ({"cod.implement.ceiling": 50_000}, "cod.implement.ceiling is 50000"),
        ({"cod.past": 1}, "cod.past is a record"),
        ({"climate.mean": 5}, "Unknown key 'climate'"),
        ({"cod.natural_mortality": [0.2, 0.2]}, "cod.natural_mortality must be a number or 30"),
    ],
)
def test_what_does_not_suit_the_stock_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cod(COD, changes)


def test_the_two_kinds_of_population_do_not_mix():
    barents = barents_scenario()
    with pytest.raises(ValueError, match="needs a past"):
        barents.changed({"cod.assess": "state-space"})
    mixed = barents.world.replace(species=barents.world.species | COD.world.species)
    with pytest.raises(ValueError, match="cannot join operating models"):
        barents.replace(world=mixed).checked()


def test_differences_have_paired_errors_and_nothing_of_the_barents_sea():
    low, high = (outcome(COD, {"cod.decide.f": f}) for f in (0.2, 0.25))
    assert not {"present_value", "cod_risk_1"} & performance(low).keys()
    found = performance(high, baseline=low, limits={"cod": 150})
    gains = high["cod"].catch.mean(axis=1) - low["cod"].catch.mean(axis=1)
    assert found["cod_mean_catch"] == close_to((gains.mean(), gains.std(ddof=1) / 50**0.5))
    assert found["cod_mean_catch"].error < 0.2 * performance(high)["cod_mean_catch"].error
    with pytest.raises(ValueError, match="The limit of cod is 150000"):
        performance(high, limits={"cod": 150_000})
    with pytest.raises(ValueError, match="as many replicates and years"):
        performance(high, baseline=outcome(COD, {}, years=5))


def test_a_small_stock_is_not_taken_to_be_closed():
    small = stock_scenario({"cod": stocks.stock(first_age=0, unit="kg")})
    limited = {
        "cod.decide": IcesRule(2.0, 0),
        "cod.implement": Limits(max_rise=0.1),
        "cod.initial_f": 0.1,
    }
    found = outcome(small, limited)
    quota = found["cod"].quota
    assert quota.max() < 1
    assert (quota[:, 1:] <= 1.1 * quota[:, :-1] + 1e-12)[quota[:, :-1] > 0.002].all()
    assert performance(found, skip=0)["cod_closed_years"].value < 0.2


def test_fmed_is_the_same_for_a_stock_a_thousand_times_as_large():
    large = stock_scenario({"cod": stocks.stock(first_age=0, unit="kt")})
    usual, scaled = (cod(base, {"cod.decide": TargetF("Fmed")}).catch for base in (COD, large))
    assert_allclose(scaled[usual > 1], 1000 * usual[usual > 1], rtol=1e-3)


def test_a_survey_that_the_emulator_would_ignore_is_loud():
    with pytest.warns(AssessmentWarning, match="cod.observe has no effect"):
        cod(COD, {"cod.observe.noise": 1.0}, years=1)


def test_a_rule_in_tonnes_and_a_limit_in_per_cent_are_loud():
    with pytest.warns(AssessmentWarning, match="must return thousand tonnes"):
        cod(COD, {"cod.decide": lambda now: 1000 * 0.2 * now.stock.biomass})
    with pytest.raises(ValueError, match=r"For 15%, write 0\.15"):
        cod(COD, {"cod.implement.max_rise": 15})


def test_a_vpa_needs_ages_above_those_that_it_tunes():
    short = operating_model(
        stocks.tables().isel(age=slice(4)), mean_f_ages=(3, 4), plus_group=False
    )
    with pytest.raises(ValueError, match="too few ages for a VPA"):
        cod(stock_scenario({"cod": short}), {"cod.assess": "vpa"})


def test_an_extinct_stock_stays_so_and_replicates_keep_their_numbers():
    gone = {"cod.initial_numbers": 0.0, "cod.decide.trigger": 50.0}
    assert all((series == 0).all() for series in cod(COD, gone)[:5])
    whole, part = cod(COD, {}), cod(COD, {}, first_replicate=30)
    assert_allclose(part.catch[:20], whole.catch[30:], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.long
def test_devices_float32_and_one_program_agree_with_the_plain_run():
    plain = cod(COD, {}, replicates=8)
    assert_allclose(cod(COD, {}, replicates=8, devices=jax.devices()).catch, plain.catch, 1e-10)
    with jax.enable_x64(False):
        single = cod(COD, {}, replicates=8)
    assert single.catch.dtype == np.float32
    assert_allclose(single.catch, plain.catch, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_tuned_rule_fishes_up_to_its_risk_limit():
    options = {"years": 30, "replicates": 50, "key": KEY}
    cautious = COD.changed({"cod.decide.f": 0.15})
    tuned = tune_rule(cautious, ["cod.decide.f"], species="cod", limit=130, steps=40, **options)
    grid = [cod(COD, {"cod.decide.f": f}) for f in np.arange(0.05, 0.5, 0.01)]
    best = max(run.catch.mean() for run in grid if np.mean(run.spawning_biomass < 130) <= 0.05)
    assert tuned.risk <= 0.05
    assert tuned.mean_catch == close_to(best, rel=0.03)


def test_a_count_with_a_fraction_is_refused_and_not_rounded_down():
    with pytest.raises(ValueError, match="first_replicate must be a whole number"):
        evaluate(COD, key=KEY, first_replicate=0.5)
    with pytest.raises(ValueError, match="skip must be a whole number"):
        performance(outcome(COD, {}), skip=1.5)
