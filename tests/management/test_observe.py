import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.core.model import with_arrays
from jaxfish.ecosystem import Month
from jaxfish.management import AcousticSurvey, AgeSurvey, TrawlSurveys, Truth

KEYS = jax.random.split(jax.random.key(0), 2000)
NUMBERS = 1000 * np.exp(-0.4 * np.arange(10))


def samples(survey, scale=1.0):
    """Of a stock that does not change through the year, and of which a tenth is caught."""
    monthly, weight = np.tile(scale * NUMBERS, (12, 1)), np.linspace(0.5, 5, 10)
    months = Month(*[monthly] * 13)._replace(
        reported=monthly / 120, reported_mass=monthly * weight / 120
    )
    truth = Truth(range(2, 12), months, monthly[0], weight, np.ones(10), 0.0)
    survey = with_arrays(survey, np.float64)
    return jax.device_get(jax.jit(jax.vmap(lambda key: survey(truth, key)))(KEYS))


def test_the_square_root_index_doubles_when_the_stock_is_four_times_as_large():
    usual = NUMBERS[1:6].sum()
    linear, root = (
        samples(TrawlSurveys(exponent=e, usual_number=usual)).abundance[0] for e in (1, 0.5)
    )
    larger = samples(TrawlSurveys(exponent=0.5, usual_number=usual), 4).abundance[0]
    assert_allclose(root, linear, rtol=1e-9)
    assert_allclose(larger, 2 * root, rtol=1e-9)


@pytest.mark.parametrize("kind", [TrawlSurveys, AcousticSurvey, AgeSurvey])
def test_catch_samples_have_errors_by_age_and_the_right_mass(kind):
    found = samples(kind(catch_noise=0.2))
    errors = np.log(found.catch / (NUMBERS / 10))
    assert_allclose(np.diff(errors).std(axis=0), 0.2 * 2**0.5, rtol=0.06)
    mass = np.sum(found.catch * found.catch_weight, axis=1)
    assert_allclose(mass, NUMBERS / 10 @ np.linspace(0.5, 5, 10), rtol=1e-9)


def test_an_age_surveys_errors_are_independent_of_each_other_and_of_the_catchs():
    found = samples(AgeSurvey(noise=0.3, catchability=0.01))
    errors = np.log(found.abundance[:, 0] / (0.01 * NUMBERS))
    assert_allclose(np.cov(errors.T), 0.09 * np.eye(10), atol=0.01)
    assert abs(np.corrcoef(errors[:, 0], found.catch[:, 0])[0, 1]) < 0.08
