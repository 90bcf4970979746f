import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.models import CapelinCod, CapelinCodHerring
from tests.close import close_to
from tests.problems import three_species_grid

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "start", "stocks", "sds", "catches"),
    [
        (0.05, [9000.0, 2800.0], [9125, 2830], [471, 121], [460, 577]),
        (0.05, [0.0, 2800.0], [0, 2498], [0, 117], [0, 462]),
        (0.20, [9000.0, 2800.0], [8552, 2615], [1788, 502], [281, 509]),
        (0.20, [0.0, 2800.0], [0, 2340], [0, 464], [0, 365]),
    ],
)
def test_poudels_long_term_states(sigma, start, stocks, sds, catches):
    solution = jf.solve(CapelinCod(noise=sigma * np.sqrt(2)))
    world = CapelinCod(noise=[[sigma] * 2] * 2)
    paths = jf.simulate(world, solution, start, years=50, replicates=2000, key=KEY)
    basin = jf.long_term_states(paths, [500, 100])[0]
    assert basin.share > 0.99
    assert_allclose(basin.state_mean, stocks, rtol=0.05)
    assert_allclose(basin.state_sd, sds, rtol=0.25)
    assert_allclose(basin.control_mean, catches, rtol=0.2)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("noise", "risks"), [(0.2 * np.sqrt(2), (0.6, 0.8)), ([[0.2] * 2] * 2, (0, 0.01))], ids=str
)
def test_simulation_agrees_with_the_solved_value_and_the_risk_map(noise, risks):
    model, x = CapelinCod(noise=noise), [9000.0, 2800.0]
    solution = jf.solve(model)
    value = jf.simulate(model, solution, x, years=200, replicates=2000, key=KEY).present_value
    allowed = 3 * value.std() / np.sqrt(2000) + 2 * abs(solution.grid_error(x))
    assert value.mean() == close_to(solution.value(x), abs=allowed)
    paths = jf.simulate(model, solution, x, years=50, replicates=2000, key=KEY)
    frequency = np.mean(paths.lowest_state[:, 0] <= 500)
    assert risks[0] <= frequency <= risks[1]
    risk = jf.collapse_risk(model, solution, limits=[500, None], years=50)
    assert risk(x) == close_to(frequency, abs=0.03)


@pytest.mark.slow
@pytest.mark.long
def test_the_stochastic_three_species_problem_solves():
    model, x = CapelinCodHerring(noise=[[0.1], [0.1], [0.1]]), [2820.0, 3200.0, 1950.0]
    solution = jf.solve(model, three_species_grid(41))
    value = jf.simulate(model, solution, x, years=200, replicates=1000, key=KEY).present_value
    assert value.mean() == close_to(solution.value(x), rel=0.005)
    assert solution.value(x) < 27985.3
