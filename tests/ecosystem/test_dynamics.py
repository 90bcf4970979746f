import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.ecosystem import Climate, LogLinearStomach, Prey, barents_sea, project
from jaxfish.ecosystem.by_length.predation import Diet, Present
from jaxfish.management import barents_scenario
from tests.close import close_to
from tests.compiles import compiled_programs
from tests.ecosystem import plain

KEY, YEARS = jax.random.key(0), 1000
QUOTAS = {"cod": 350.0, "capelin": 200.0, "herring": 150.0}
EVENTFUL = {
    "climate.amplitude": 2.0,
    "climate.season": np.linspace(-1, 1, 12),
    "cod.recruitment.temperature_effect": 0.1,
    "cod.fishery.overfishing": [0.1, 0, 0, 0, 0.2, 0.5],
    "cod.fishery.min_length": [35, 55, 45, 45, 40, 40],
    "cod.fishery.discard_length": 47.0,
    "herring.juvenile_mortality": 0.3,
    "herring.juvenile_length": 21.0,
}


def world(changes=None):
    return barents_scenario().changed(EVENTFUL | (changes or {})).world


def projected(changes, quotas, years):
    return jax.device_get(project(world(changes), quotas, years=years, key=KEY))


@pytest.mark.slow
def test_plain_numpy_agrees():
    months = projected({}, QUOTAS, 41)
    landings, numbers = plain.run(world(), quotas=QUOTAS, **plain.same_start(world(), KEY, 40))
    for name in QUOTAS:
        assert_allclose(
            months[name].landings[:40].sum(axis=1), landings[name], rtol=1e-9, atol=1e-12
        )
        assert_allclose(
            months[name].numbers[40, 0], numbers[name].sum(axis=(0, 2)), rtol=1e-9, atol=1e-12
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quotas", "changes"),
    [
        (QUOTAS, {}),
        ({}, {}),
        (dict.fromkeys(QUOTAS, 1e9), {}),
        (QUOTAS, {"capelin.initial_biomass": 0}),
        (QUOTAS, {"cod.initial_biomass": 0}),
    ],
)
def test_numbers_balance_and_stay_possible_for_a_thousand_years(quotas, changes):
    for name, months in projected(changes, quotas, YEARS).items():
        assert all((field >= 0).all() for field in months)
        deaths = months.spawning_deaths + months.eaten + months.fished + months.other_deaths
        left = np.array(months.numbers - deaths)
        left[:, 11, -1] += left[:, 11, -2]
        left[:, 11, 1:-1], left[:, 11, 0] = left[:, 11, :-2].copy(), 0
        left[..., 0] += months.recruits
        before = months.numbers.reshape(12 * YEARS, -1)
        gap = abs(left.reshape(before.shape)[:-1] - before[1:])
        assert (
            gap <= 1e-14 * before[:-1].sum(axis=1, keepdims=True) + 1e-14 * before[1:] + 1e-280
        ).all()
        assert (months.biomass.max() == 0) == (f"{name}.initial_biomass" in changes)


def test_quotas_overfishing_and_discards_add_up():
    cod = projected({}, QUOTAS, 1)["cod"]
    assert cod.reported_mass[0].sum() == close_to(350)
    assert cod.landings[0].sum() == close_to(350 * (1 + 0.1 * 0.1215 + 0.2 * 0.45 + 0.5 * 0.1))
    assert cod.discards[0].sum() > 0


def test_each_year_has_its_own_quota_and_more_years_compile_nothing():
    projected({}, QUOTAS, 1)
    quotas = np.linspace(1, 20, 123)
    with compiled_programs() as names:
        cod = project(barents_sea(), {"cod": quotas}, years=123, key=KEY)["cod"]
    assert not names
    assert isinstance(cod.landings, jax.Array)
    assert_allclose(np.sum(np.asarray(cod.landings), axis=1), quotas, rtol=1e-9)


@pytest.mark.parametrize(
    ("quotas", "message"),
    [({"cod": -1}, "negative"), ({"cod": [1, 2]}, "one number or 3"), ({"kod": 1}, "mean 'cod'")],
)
def test_a_wrong_quota_is_refused(quotas, message):
    with pytest.raises(ValueError, match=message):
        projected({}, quotas, 3)


def test_predation_alone_exterminates_nothing():
    capelin = projected({"cod.diet.prey.capelin.preference": 1e6}, {}, YEARS)["capelin"]
    assert (capelin.eaten <= 0.5 * capelin.numbers * (1 + 1e-12)).all()
    assert (capelin.biomass[:50] > 0).all()


def test_extreme_years_come_one_in_ten_and_five_apart():
    def year(calm, uniform):
        extreme = Climate().is_extreme(calm, uniform)
        return jnp.where(extreme, 0, calm + 1), extreme

    gaps = np.diff(np.flatnonzero(jax.lax.scan(year, 0, jax.random.uniform(KEY, (50_000,)))[1]))
    assert (gaps.min(), gaps.mean()) == (6, close_to(10, rel=0.02))


def test_the_appendix_form_gives_santos_consumption():
    lengths, numbers = np.array([12.0, 60.0]), np.array([[100.0, 5.0], [0.0, 0.0]])
    sea = dict.fromkeys(QUOTAS, Present(lengths, numbers, numbers * np.array([[0.01, 2.0]])))
    fill, composition = np.zeros((2, 9)), np.zeros((6, 9))
    fill[1, 0], composition[[1, 3, 4], 0] = 1.5, [60, 20, -5]
    diet = Diet({"capelin": Prey(evacuation=58.0)}, LogLinearStomach(fill, composition))
    _, pressure = jax.jit(Diet.feed)(diet, sea["cod"], np.array([0.01, 2.0]), sea, 3, 4.0)
    grams_an_hour = np.log(2) * 0.75 * 30 * np.exp(0.13 * 4) * 2000**0.26 / (58 * 30**0.52)
    assert (np.asarray(pressure["capelin"]) * sea["capelin"].biomass).sum() == close_to(
        5 * grams_an_hour * 730.5 / 1000
    )
