"""The published models against Pontryagin's conditions and sparse-LU policy iteration."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish import models
from tests.close import close_to
from tests.problems import barents_grid

slow, long = pytest.mark.slow, pytest.mark.long


def assert_stable_states(model, solution, expected, state_tol, catch_tol, value_tol):
    """Both the grid's own rest points and the sharpened ones must match."""
    for refine in (False, True):
        stable = [s for s in jf.steady_states(model, solution, refine=refine) if s.stable]
        assert len(stable) == len(expected)
        for found, (state, catch, value) in zip(stable, expected, strict=True):
            assert_allclose(found.state, state, rtol=5e-4 if refine else state_tol)
            assert solution.value(found.state) == close_to(value, rel=value_tol)
            if catch:
                assert_allclose(found.control, catch, rtol=catch_tol)


@slow
@pytest.mark.parametrize(
    ("discount", "expected"),
    [
        (0.01, [([8868.0, 2889.9], [474.7, 504.3], 132937.5), ([0, 2553.5], [0, 446.2], 110957.2)]),
        (0.05, [([8836.7, 2888.9], [483.3, 504.1], 26586.8), ([0, 2551.6], [0, 447.8], 22191.0)]),
    ],
)
def test_capelin_cod_steady_states(discount, expected):
    model = models.CapelinCod(discount=discount)
    assert_stable_states(model, jf.solve(model), expected, 0.005, 0.005, 0.005)


def test_capelin_cod_ridge_and_corridor():
    solution, x = jf.solve(models.CapelinCod()), [[1000, 3000], [4500, 3000], [6000, 1500]]
    assert_allclose(solution.value(x), [22494, 24742, 25722], rtol=0.003)
    assert_allclose(solution.policy(x), [[313, 506], [0, 739], [353, 202]], rtol=0.02)


def test_the_printed_cod_growth_is_one_argument_away():
    model = models.CapelinCod(cod_growth=0.00022)
    cod = [s.state[1] for s in jf.steady_states(model, jf.solve(model)) if s.stable]
    assert_allclose(cod, [2534, 2037], rtol=0.005)


@slow
def test_three_species():
    model, history = models.CapelinCodHerring(), jf.io.barents_sea_history().to_numpy()
    solution = jf.solve(model)
    expected = [([2820.9, 3198.2, 1947.1], [306.4, 498.2], 27985.3)]
    assert_stable_states(model, solution, expected, 0.01, 0.02, 0.001)
    optimal, actual = np.asarray(solution.policy(history[:, :3])), history[:, 3:]
    assert_allclose(np.diag(np.corrcoef(optimal.T, actual.T), 2), [0.75, 0.76], atol=0.02)
    assert_allclose(optimal.mean(axis=0) / actual.mean(axis=0), [0.34, 0.32], atol=0.03)


def test_three_species_unfished():
    found = jf.steady_states(models.CapelinCodHerring())
    for state in [(2680.6, 4023.3, 1791.6), (0, 3192.2, 3316.4), (6194.2, 0, 1935.0)]:
        (match,) = [s for s in found if np.allclose(s.state, state, rtol=0.001)]
        assert match.stable == all(state)


@slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.Investment(), [([4.1322, 1.0330], [], 25.501), ([0.5777, 0.1444], [], 20.220)]),
        (models.TwoSpecies(), [([0.48988, 0.47550], [], 129.223)]),
        (models.TwoSpeciesDemand(), [([0.48987, 0.47698], [], 127.330)]),
    ],
)
def test_essay_two(model, expected):
    assert_stable_states(model, jf.solve(model), expected, 0.01, 0, 0.001)


@slow
@long
def test_the_schemes_agree_as_the_grid_is_refined():
    model, gaps, x = models.CapelinCod(), [], [[1000, 3000], [4500, 3000], [6000, 1500]]
    for nodes in (51, 201):
        schemes = jf.MarkovChain(), jf.SemiLagrangian(step=5 / nodes)
        chain, thesis = (jf.solve(model, barents_grid(nodes), scheme=s).value(x) for s in schemes)
        gaps.append(abs(thesis / chain - 1).max())
    assert gaps[1] < min(gaps[0] / 2, 0.002)


@slow
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        pytest.param(models.CapelinCod(discount=0.01), None, marks=long),
        pytest.param(models.CapelinCod(noise=0.2), None, marks=long),
        pytest.param(models.CapelinCodHerring(), None, marks=long),
        pytest.param(models.Investment(), None, marks=long),
        pytest.param(models.TwoSpecies(), None, marks=long),
        pytest.param(models.TwoSpeciesDemand(), None, marks=long),
        (models.Fox(cost=1000.0), None),
    ],
)
def test_float32_gives_the_same_answers(model, grid):
    double = jf.solve(model, grid).value.values
    with jax.enable_x64(False):
        single = jf.solve(model, grid).value.values
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=1e-3, atol=1e-5 * abs(double).max())


@pytest.mark.parametrize(
    ("model", "peak"),
    [
        (models.Schaefer(), 500),
        (models.Fox(), 1000 / np.e),
        (models.PellaTomlinson(shape=2.0), 1000 / 3**0.5),
    ],
)
def test_surplus_production_peaks_where_it_should(model, peak):
    stocks = np.linspace(0, 1000, 10001)[:, None]
    growth = jax.vmap(model.drift)(stocks, 0 * stocks)
    assert stocks[np.argmax(growth), 0] == close_to(peak, abs=0.1)
    assert growth[0] == growth[-1] == 0
