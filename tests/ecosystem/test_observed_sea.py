import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.ecosystem import Ecosystem, Growth, barents_sea, project
from jaxfish.ecosystem.barents.fitted import ESTIMATED, FITTED
from jaxfish.ecosystem.by_length.equilibrium import initial_state
from jaxfish.ecosystem.projection import checked
from jaxfish.management import barents_scenario
from scripts.observed_sea import data, errors, fit, replay
from tests.manual import page

KEY = jax.random.key(0)


def test_growing_groups_follow_von_bertalanffy_and_are_not_smeared():
    cod = barents_sea(sea="observed").species["cod"]
    cod = cod.replace(growth=Growth(160.0, 0.1, 8e-6), initial_f=0.0)
    fish = initial_state(checked(Ecosystem({"cod": cod})))[0].fish["cod"]
    shrink, lengths = np.exp(-0.1 * np.arange(12)), np.asarray(fish.lengths[:-1])
    assert_allclose(lengths.mean(axis=1), 160 - (160 - cod.recruitment.length) * shrink, rtol=1e-12)
    assert_allclose(lengths.std(axis=1), cod.recruitment.length_sd * shrink, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quota", "changes"),
    [(200.0, {}), (1e9, {}), (200.0, {"capelin.initial_biomass": 0, "cod.initial_biomass": 0})],
)
def test_numbers_balance_and_stay_possible(quota, changes):
    world = barents_scenario(sea="observed").changed(changes).world
    found = project(world, dict.fromkeys(world.species, quota), years=300, key=KEY)
    for name, months in jax.device_get(found).items():
        assert all((field >= 0).all() for field in months)
        deaths = months.spawning_deaths + months.eaten + months.fished + months.other_deaths
        left = (months.numbers - deaths).sum(axis=2) + months.recruits
        assert_allclose(left.ravel()[:-1], months.numbers.sum(axis=2).ravel()[1:], 1e-9, 1e-9)
        assert months.biomass.any() != (f"{name}.initial_biomass" in changes)


def test_the_manual_marks_each_fitted_parameter():
    rows = [line.split("|") for line in page("observed_sea").splitlines() if line.startswith("| `")]
    marked = {f"{row[1].strip(' `')}.{name}" for row in rows for name in row[3].split("`")[1::2]}
    assert marked == FITTED.keys() - {"cod.diet.prey.herring.preference"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfish.io.FileWarning")
def test_the_replay_has_the_errors_that_the_manual_gives(shared):
    observed = data.read(shared)
    seen = jax.device_get(replay.replay(fit.history(observed, FITTED, ESTIMATED).world))
    for line in errors.table_of_errors(observed, seen):
        assert line in page("observed_sea")
    assert f"is {errors.cod_since_1993(observed, seen):.3f}" in page("observed_sea")
