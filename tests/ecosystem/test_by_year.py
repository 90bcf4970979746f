import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.ecosystem import ByYear, project
from jaxfish.management import barents_scenario

KEY, NAN = jax.random.key(0), np.nan
COD = barents_scenario(sea="observed").without("capelin", "herring")


def test_a_series_holds_its_last_value_and_steps_where_it_says():
    assert [ByYear([1, 2]).at(year) for year in range(4)] == [1, 1, 2, 2]
    assert [ByYear({1: 5, 3: 7}).at(year) for year in range(5)] == [5, 5, 5, 7, 7]
    assert [ByYear({0: 9, 1: 5}).at(year) for year in range(3)] == [9, 5, 5]


@pytest.mark.parametrize(
    ("path", "values", "message"),
    [
        ("cod.natural_mortality", {2030: 0.3}, "counts the years of the run"),
        ("cod.natural_mortality", {1: 0.2, 2030: 0.3}, "counts the years of the run"),
        ("cod.natural_mortality", [], "needs numbers"),
        ("cod.natural_mortality", [0.2, [0.1, 0.3]], "as many in each year"),
        ("cod.natural_mortality", [0.2, -1], "natural_mortality must be greater than 0"),
        ("cod.natural_mortality", [0.2, NAN], "natural_mortality must be greater than 0"),
        ("cod.fishery.overfishing", [[0, 0.1]], "one number or 6 in each year"),
        ("cod.fishery.f", [0.2, NAN, 11], "at most 10"),
        ("cod.last_age", [14, 15], "cannot change by year"),
        ("cod.growth", [1, 2], "cannot change by year"),
    ],
)
def test_a_wrong_series_is_named(path, values, message):
    with pytest.raises(ValueError, match=message):
        COD.changed({path: ByYear(values)})


def test_recruits_catch_f_temperature_and_any_parameter_follow_their_series():
    def run(temperature):
        changes = {
            "cod.recruitment.given": ByYear([300, 900, NAN, 50]),
            "cod.fishery.f": ByYear([0.7, NAN, NAN, 0.2]),
            "cod.fishery.catch": ByYear([1.0, 250, NAN, 1.0]),
            "cod.fishery.overfishing": ByYear({1: 0.0, 2: 0.5}),
            "cod.natural_mortality": ByYear({1: 0.2, 3: 0.6}),
            "cod.growth.temperature_effect": 0.1,
            "climate.temperature": ByYear(temperature),
        }
        world = COD.changed(changes).world
        return jax.device_get(project(world, {"cod": 100.0}, years=4, key=KEY)["cod"])

    months = run([4, 4, 4, 4])
    assert_allclose(months.numbers[[0, 1, 3], 0, 0], [300, 900, 50])
    assert months.numbers[2, 0, 0] > 100
    assert_allclose(months.landings.sum(axis=1)[1:3], [250, 150])
    f = -np.log1p(-months.fished / (months.numbers - months.eaten)).sum(axis=1)
    assert_allclose(f[[0, 3], 2:8].mean(axis=1), [0.7, 0.2], rtol=2e-3)
    left = months.numbers - months.eaten - months.fished
    assert_allclose(-12 * np.log1p(-months.other_deaths / left)[:, 5, 4], [0.2, 0.2, 0.6, 0.6])
    warmer = run([4, NAN, 6, 4]).biomass
    assert_allclose(warmer[:2], months.biomass[:2], rtol=1e-12)
    assert warmer[2, -1] > 1.03 * months.biomass[2, -1]
