import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.calibration import tune_rule
from jaxfish.core import progress
from jaxfish.management import AcousticSurvey, SurveyEstimate, TargetF, barents_scenario, evaluate
from tests.close import close_to
from tests.compiles import compiled_programs

KEY = jax.random.key(0)
ALL = barents_scenario()
COD = ALL.without("capelin", "herring").changed({"cod.decide": TargetF(0.25)})
BY_SURVEY = COD.changed({"cod.observe": AcousticSurvey(), "cod.assess": SurveyEstimate()})


def cod(changes, **options):
    options = {"years": 80, "replicates": 4, "key": KEY, **options}
    return jax.device_get(evaluate(COD.changed(changes), **options)["cod"])


@pytest.mark.slow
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
        {"cod.observe.noise": 10, "cod.decide": TargetF("Fhigh")},
    ],
)
@pytest.mark.filterwarnings("ignore:The tuned VPA of cod was wrong")
def test_extremes_give_possible_numbers(changes):
    assert all((series >= 0).all() for series in cod(changes))


def test_numbers_change_without_compiling_and_replicates_keep_their_random_numbers():
    first = cod({"cod.observe.noise": 1})
    with compiled_programs() as names:
        later = cod({"cod.observe.noise": 1}, first_replicate=2)
        other = cod({"cod.decide": TargetF("Fmax"), "cod.natural_mortality": 0.3})
    assert not names
    assert_allclose(later.catch[:2], first.catch[2:], rtol=1e-12)
    assert np.corrcoef(*(run.numbers[..., 0].ravel() for run in (first, other)))[0, 1] > 0.9


def test_more_years_and_batches_compile_nothing_and_change_no_replicate():
    first = cod({"cod.observe.noise": 1}, years=9, first_replicate=7)
    with compiled_programs() as names:
        scenario = COD.changed({"cod.observe.noise": 1})
        outcome = evaluate(scenario, years=6, replicates=11, batch_size=4, key=KEY)
    assert not names
    assert isinstance(outcome["cod"].catch, jax.Array)
    assert_allclose(np.asarray(outcome["cod"].catch)[7:], first.catch[:, :6], rtol=1e-12)


def test_a_new_rule_leaves_the_sea_and_the_assessment_compiled():
    cod({}, years=1)
    with compiled_programs() as names:
        run = cod({"cod.decide": lambda now: 100 + now.year}, years=3)
    assert names == ["_decide"]
    assert_allclose(run.quota, [[100, 101, 102]] * 4)


def test_a_quota_of_nan_is_refused():
    with pytest.raises(ValueError, match="A quota became NaN"):
        cod({"cod.decide": lambda now: np.nan * now.last_quota}, years=2)


def test_progress_is_reported_each_year_and_an_interrupt_stops_the_run(monkeypatch):
    shares = []

    def advance(share, note):
        shares.append(share)
        if len(shares) == 7:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "display", lambda name: contextlib.nullcontext(advance))
    with pytest.raises(KeyboardInterrupt):
        cod({}, years=5, replicates=8, batch_size=4)
    assert_allclose(shares, np.arange(1, 8) / 10)


@pytest.mark.slow
def test_todays_rules_keep_the_stocks_above_their_limits():
    outcome = jax.device_get(evaluate(barents_scenario("today"), years=40, replicates=2, key=KEY))
    assert outcome["cod"].spawning_biomass.mean() > 220
    assert outcome["capelin"].spawning_biomass.mean() > 200
    assert all(own.catch.mean() > 100 for own in outcome.stocks.values())


@pytest.mark.parametrize("f", [0.0, 0.01])
def test_a_tuned_vpa_that_loses_the_stock_is_loud(f):
    with pytest.warns(jf.assessment.AssessmentWarning, match="tuned VPA of cod was wrong"):
        cod({"cod.decide": TargetF(f), "cod.fishery.min_length": 70}, years=40)


@pytest.mark.slow
def test_the_ages_can_be_changed():
    outcome = cod({"cod.last_age": 10, "cod.assess.mean_f_ages": [4, 8]})
    assert outcome.numbers.shape[-1] == 9
    assert_allclose(outcome.estimated_biomass[:, -1], outcome.biomass[:, -1], rtol=0.3)


def test_a_users_rule_is_a_short_function():
    scenario = BY_SURVEY.changed(
        {"cod.observe.bias": 1.2, "cod.decide": lambda now: 0.1 * now.stock.biomass}
    )
    outcome = evaluate(scenario, years=5, replicates=4, key=KEY)
    assert_allclose(outcome["cod"].quota, 0.12 * np.asarray(outcome["cod"].biomass))
    assert outcome.to_xarray()["cod_numbers"].cod_age[0] == 2


@pytest.mark.slow
def test_a_rule_may_close_over_the_value_that_is_mapped():
    def run(share):
        rule = {"capelin.decide": lambda now: share * now.stock.biomass}
        scenario = ALL.without("cod", "herring").changed(rule)
        return evaluate(scenario, years=6, replicates=4, key=KEY)["capelin"]

    mapped = jax.device_get(jax.vmap(run)(np.array([0.1, 0.2])))
    assert_allclose(mapped.quota[0], 0.1 * mapped.estimated_biomass[0])
    for ours, plain in zip(mapped, run(0.2), strict=True):
        assert_allclose(ours[1], plain, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.long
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

    at = np.ones(4)
    differences = [(catch(at + step) - catch(at - step)) / 2e-7 for step in 1e-7 * np.eye(4)]
    assert_allclose(jax.grad(catch)(at), differences, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.long
def test_float32_follows_float64():
    double = cod({})
    with jax.enable_x64(False):
        single = cod({})
    assert single.catch.dtype == np.float32
    assert_allclose(single.catch, double.catch, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_a_tuned_rule_fishes_up_to_its_risk_limit():
    options = {"years": 30, "replicates": 8, "key": KEY}
    cautious = COD.changed({"cod.decide": TargetF(0.08)})
    tuned = tune_rule(cautious, ["cod.decide.level"], species="cod", limit=600, steps=40, **options)
    assert tuned.risk <= 0.05
    grid = [cod({"cod.decide.level": f}, **options) for f in np.arange(0.06, 0.4, 0.02)]
    best = max(run.catch.mean() for run in grid if np.mean(run.spawning_biomass < 600) <= 0.05)
    assert tuned.mean_catch == close_to(best, rel=0.03)
