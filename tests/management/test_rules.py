import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.assessment import AgeProfile
from jaxfish.control.problems.labels import labels_of
from jaxfish.management import (
    CapTool,
    CodPlan,
    Estimate,
    HerringPlan,
    Limits,
    OptimalPolicy,
    Outcome,
    Situation,
    SpawningTarget,
    barents_scenario,
    cross,
    evaluate,
    main_effects,
    performance,
    uncertainty_scenarios,
)
from jaxfish.management.outcome import Trajectory
from tests.close import close_to
from tests.compiles import compiled_programs


def situation(spawning_biomass, last_quota=500.0, cod=2000.0):
    profile, numbers = AgeProfile(np.ones(3), 0.2, 1.0, 1.0, 1.0), np.full(3, 600.0)
    stock = Estimate(1800.0, np.asarray(spawning_biomass), 1800.0, numbers, profile=profile)
    return Situation(stock, {"cod": Estimate(cod, 0, cod)}, np.asarray(last_quota), 0)


def test_todays_rules():
    assert_allclose(
        CodPlan().target_f(np.array([450.572, 700, 1150, 2000])),
        [0.3918, 0.4, 0.5, 0.6],
        atol=5e-5,
    )
    assert CodPlan()(situation(700.0, last_quota=1000)) == close_to(800)
    assert CodPlan()(situation(700.0, last_quota=10)) == close_to(1800 * 0.6 * -np.expm1(-0.5))
    assert CodPlan()(situation(0.0, last_quota=1000)) == 0
    assert_allclose(HerringPlan().target_f(np.array([100, 2842, 5000])), [0.05, 0.095, 0.14])
    assert HerringPlan()(situation(5000.0, last_quota=100)) == close_to(125)


@pytest.mark.parametrize("first_age", [None, 3])
def test_the_herring_plans_f_is_weighted_by_numbers_from_age_five(first_age):
    ages = np.arange(first_age or 2, 13)
    numbers = 1000 * 0.6**ages
    profile = AgeProfile(ages / 7.5, 0.15, 1.0, 1.0, 1.0, first_age=first_age)
    stock = Estimate(0, np.asarray(2000.0), 0, numbers, profile=profile)
    quota = HerringPlan()(Situation(stock, {}, np.asarray(1.0), 0))
    f = profile.f_for_catch(numbers, quota).f * ages / 7.5
    assert np.average(f[ages >= 5], weights=numbers[ages >= 5]) == close_to(0.05)


def test_captool_is_near_the_advice_for_2024():
    rule = barents_scenario("today")["capelin.decide"]
    assert rule(situation(1286.0)) == close_to(196, rel=0.25)
    assert np.median(rule.spawning_biomass(1286.0, 2000.0, 196.0)) == close_to(590, rel=0.02)
    assert rule(situation(0.0)) == rule(situation(500.0)) == 0


@pytest.mark.parametrize(("capelin", "cod"), [(1286.0, 2000.0), (4000.0, 3500.0), (900.0, 0.0)])
def test_captools_quota_keeps_its_confidence_in_a_plain_daily_simulation(capelin, cod):
    quota = float(CapTool()(situation(capelin, cod=cod)))
    survey, autumn, eaters = np.random.default_rng(0).normal(size=(3, 50_000))
    stock = capelin * (1 + 0.2 * survey) * np.exp(-0.174 - 0.035 * autumn)
    cod = cod * np.exp(np.log(1.09) ** 0.5 * eaters) / 1.09**0.5
    for day in range(90):
        stock = np.maximum(stock - quota * {45: 0.3, 75: 0.7}.get(day, 0), 0)
        stock -= 1.485e-4 * cod * 1100 / 90 * stock / (100 + stock)
    assert np.mean(stock > 200) == close_to(0.95, abs=0.005)


def test_the_capelin_rule_keeps_its_confidence():
    quota = SpawningTarget(target=200.0, confidence=0.95, late=1.0, predation=1e-4)(
        situation(2000.0)
    )
    errors = np.random.default_rng(0).lognormal(0, [0.2, 0.3], (100_000, 2))
    spawners = 2000 * errors[:, 0] * np.exp(-0.25 - 1e-4 * 2000 * errors[:, 1]) - quota
    assert np.mean(spawners > 200) == close_to(0.95, abs=0.01)


@pytest.mark.parametrize(
    ("limits", "advice", "last", "quota"),
    [
        (Limits(), 900, 500, 900),
        (Limits(max_rise=0.1), 900, 500, 550),
        (Limits(max_rise=0.1), 900, 0, 900),
        (Limits(max_fall=0.1, ceiling=400), 0, 500, 400),
        (Limits(floor=100), 0, 500, 100),
        (Limits(spawning_limit=800, low_quota=40), 900, 500, 40),
    ],
)
def test_limits(limits, advice, last, quota):
    assert limits(np.asarray(advice), situation(700.0, last)) == close_to(quota)


def test_the_ridge_is_what_lies_below_the_closed_corridor():
    catch = np.array([[0.0, 0], [300, 100], [0, 200], [400, 300]])
    policy = jf.GridFunction(jf.Grid([np.arange(4.0), [0.0, 1.0]]), np.stack([catch, catch], -1))
    solution = jf.Solution(policy, policy, *[None] * 7, labels_of(jf.models.CapelinCod(), 2, 2))
    assert OptimalPolicy(solution, "capelin", True).table.values.T.tolist() == [
        [0, 0, 0, 400],
        [0, 100, 200, 300],
    ]


def test_performance_measures_by_hand():
    stock, catch = (
        np.array([[100.0, 300, 300], [100, 100, 300], [300, 300, 300]]),
        np.array([[0.0, 10, 30]] * 3),
    )
    outcome = Outcome({"cod": Trajectory(stock, stock, stock, *[catch] * 6)}, (("cod", 2),))
    found = performance(outcome, profit=lambda o: o["cod"].catch, discount=0.25)
    expected = {
        "risk_1": 1 / 3,
        "risk_2": 2 / 3,
        "risk_3": 2 / 3,
        "closed_years": 1 / 3,
        "catch_variability": 0.75,
    }
    assert {name: found[f"cod_{name}"].value for name in expected} == close_to(expected)
    assert found["cod_risk_2"].error == close_to(1 / 3)
    assert found["present_value"] == close_to((10 * 0.8 + 30 * 0.8**2, 0))


def test_performance_has_gradients_and_compiles_only_the_profit():
    def measures(catch):
        outcome = Outcome({"cod": Trajectory(*[catch] * 9)}, (("cod", 2),))
        return performance(outcome, skip=1)

    catch = np.arange(1.0, 9.0).reshape(2, 4)
    with compiled_programs() as names:
        found = measures(catch)
    assert names == ["_barents_profit"]
    assert list(found)[:2] == ["cod_mean_biomass", "cod_min_biomass"]
    assert isinstance(found["cod_mean_catch"].value, jax.Array)
    assert found["cod_mean_catch"] == close_to((5, 2))
    slope = jax.jit(jax.grad(lambda catch: measures(catch)["cod_mean_catch"].value))(catch)
    assert_allclose(slope, [[0, 1 / 6, 1 / 6, 1 / 6]] * 2)


def test_table_21_is_a_balanced_design_whose_effects_are_recovered():
    cases = uncertainty_scenarios(barents_scenario())
    alternative = np.array(
        [[level != "reference" for level in case.levels.values()][:10] for case in cases]
    )
    assert (alternative[:11] == np.eye(11, 10, k=-1)).all()
    assert (np.corrcoef(alternative[11:].T).round(9) == np.eye(10)).all()
    assert len({jax.tree.structure(case.scenario) for case in cases}) == 1
    effects = main_effects(cases, [case.scenario["cod.recruitment.maximum"] for case in cases])
    assert_allclose([effect.effect for effect in effects], [-250] + [0] * 16, atol=1e-9)


def test_crossing_and_mistakes_in_paths():
    base = barents_scenario()
    cases = cross(
        base,
        {
            "cod.natural_mortality": [0.1, 0.3],
            "limit": {"none": {}, "low": {"cod.implement.ceiling": 9}},
        },
    )
    assert base.changed({"herring.constant_presence": 500})["herring.constant_presence"] == 500
    assert [case.scenario["cod.natural_mortality"] for case in cases] == [0.1, 0.1, 0.3, 0.3]
    for changes, message in [
        ({"cod.natural_mortalty": 0.1}, "Did you mean 'cod.natural_mortality'"),
        ({"cod.spawning.mortality": 2}, "cod.spawning.mortality must be at least 0 and at most 1"),
        ({"cod.fishery.share": [0.5, 0.5]}, "must be a number or 6 numbers"),
        ({"cod.growth": 1}, "cod.growth is a group"),
        ({"cod.decide": 0.3}, r"must be a rule, such as TargetF\(0.3\)"),
        ({"capelin.diet": 1}, "capelin.diet must be a Diet"),
        ({"cod.assess.mean_f_ages": [4]}, "cod.assess.mean_f_ages must be 2 whole numbers"),
        ({"cod.last_age": 10**30}, "cod.last_age must be at least 3 and at most 200"),
        ({"capelin.decide.predator": "Cod"}, "capelin.decide.predator: 'Cod'. Did you mean 'cod'"),
    ]:
        with pytest.raises(ValueError, match=message):
            base.changed(changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"cod.last_age": 8},
        {"cod.first_age": 4},
        {"cod.assess.tuned_age": 14},
        {"cod.assess.mean_f_ages": [2, 7]},
        {"cod.observe.first_age": 9},
        {"herring.last_age": 9},
        {"herring.observe.month": 10},
        {"cod.observe.reporting": np.linspace(1, 0.5, 14), "cod.last_age": 12},
    ],
)
def test_a_setting_that_does_not_suit_the_rest_is_refused_by_name(changes):
    with pytest.raises(ValueError, match=list(changes)[-1]):
        evaluate(barents_scenario().changed(changes), key=jax.random.key(0))


def test_capelins_risk_is_of_falling_below_68():
    stock = np.array([[60.0, 100, 150, 300]])
    outcome = Outcome({"capelin": Trajectory(*[stock] * 9)}, (("capelin", 1),))
    assert performance(outcome, profit=lambda o: stock)["capelin_risk_1"].value == 0.25
