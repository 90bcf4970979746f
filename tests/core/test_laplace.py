"""The engine on small models, against dense linear algebra and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxfish import ConvergenceError
from jaxfish.core.laplace import diagnostics
from jaxfish.core.laplace.elimination import covariance_roots, factorise, solve
from jaxfish.core.laplace.estimate import estimate
from jaxfish.core.laplace.marginal import COLD_STEPS, marginal
from jaxfish.core.laplace.residuals import one_step_ahead
from jaxfish.core.laplace.search import Start
from jaxfish.core.laplace.series import Innovations, Predictions, Series, log_density, log_normal
from tests.close import close_to
from tests.compiles import compiled_programs

YEARS = 25


class Walk(Series):
    """A random walk from N(0, 1), in two steps a year, seen at mid-year. `inputs` bend it."""

    @property
    def shared(self):
        return 1

    def innovations(self, parameters, window, inputs):
        steps = jnp.diff(window) + inputs * jnp.sin(window[:-1])
        return Innovations(steps * jnp.exp(-parameters[0]), 2 * parameters[0])

    def predictions(self, parameters, window, inputs):
        return Predictions(window[1:2] + parameters[2], parameters[1:2])

    def derived(self, parameters, window, inputs):
        return window[1] + parameters[2]

    def log_prior(self, parameters, first):
        return log_normal(first[0], 0.0)


def walk(seed=0, bend=0.0, error=0.5):
    rng = np.random.default_rng(seed)
    observed = rng.normal(0, 0.3, 2 * YEARS).cumsum()[::2] + rng.normal(2, error, YEARS)
    observed[[3, 4, -1]] = np.nan
    return Walk(observed[:, None], np.full(YEARS, bend))


def start(max_steps=200, upper=(np.inf,) * 3):
    lower = np.array([diagnostics.LEAST_LOG_SD] * 2 + [-np.inf])
    states = np.zeros(2 * YEARS + 1)
    return Start(np.zeros(3), states, np.eye(3), lower, np.array(upper), np.int32(max_steps))


def exact(series, parameters):
    """The straight walk's observations less their mean, and their covariance."""
    seen = np.flatnonzero(~np.isnan(series.observed[:, 0]))
    step, error = np.exp(2 * parameters[:2])
    covariance = 1 + step * (2 * np.minimum.outer(seen, seen) + 1) + error * np.eye(len(seen))
    return series.observed[seen, 0] - parameters[2], covariance


def exact_log_likelihood(series, parameters):
    gaps, covariance = exact(series, parameters)
    return stats.multivariate_normal.logpdf(gaps, cov=covariance)


@pytest.mark.parametrize(("own", "shared"), [(2, 2), (5, 2)])
def test_elimination_agrees_with_the_dense_matrix(own, shared):
    rng, years, width = np.random.default_rng(own), 6, own + shared
    blocks = rng.normal(size=(years, width, width))
    blocks, dense = blocks @ blocks.mT, np.zeros((years * own + shared,) * 2)
    places = [slice(year * own, year * own + width) for year in range(years)]
    for block, place in zip(blocks, places, strict=True):
        dense[place, place] += block
    vector = rng.normal(size=len(dense))

    @jax.jit
    def results(blocks):
        factor = factorise(blocks, shared)
        return factor.log_determinant, solve(factor, vector), covariance_roots(factor)

    determinant, solved, roots = jax.device_get(results(blocks))
    assert determinant == close_to(np.linalg.slogdet(dense)[1])
    assert solved == close_to(np.linalg.solve(dense, vector))
    np.testing.assert_allclose(roots @ roots.mT, [np.linalg.inv(dense)[p, p] for p in places], 1e-8)
    assert np.isnan(results(-blocks)[0])


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_model_has_its_exact_maximum_errors_and_residuals(seed):
    series = walk(seed)
    found = estimate(series, start())
    best = optimize.minimize(lambda p: -exact_log_likelihood(series, p), [0, 0, 0], tol=1e-8)
    assert found.converged
    assert found.log_likelihood == close_to(-best.fun, abs=1e-8)
    assert found.parameters == close_to(best.x, abs=1e-4)

    def slope(parameters):
        return optimize.approx_fprime(parameters, lambda p: -exact_log_likelihood(series, p), 1e-5)

    hessian = optimize.approx_fprime(best.x, slope, 1e-4)
    assert found.standard_errors == close_to(np.diag(np.linalg.inv(hessian)) ** 0.5, rel=2e-3)

    gaps, covariance = exact(series, found.parameters)
    residuals = np.asarray(one_step_ahead(series, found.parameters, found.states))
    expected = np.linalg.solve(np.linalg.cholesky(covariance), gaps)
    assert residuals[~np.isnan(residuals)] == close_to(expected, abs=0.01)


def test_a_bent_model_has_the_dense_approximation_and_its_gradient():
    series, parameters = walk(bend=0.4), np.array([-1.0, -0.7, 1.5])

    def at(parameters):
        return marginal(series, parameters, start().states, COLD_STEPS)

    found = at(parameters)
    height, hessian = jax.jit(
        lambda *given: (log_density(*given), jax.hessian(log_density, 2)(*given))
    )(series, parameters, found.states)
    volume = -np.linalg.slogdet(-np.asarray(hessian) / (2 * np.pi))[1] / 2
    assert found.log_likelihood == close_to(float(height) + volume, abs=1e-9)
    ends = [
        [float(at(parameters + s * h).log_likelihood) for s in (-1, 1)] for h in 1e-5 * np.eye(3)
    ]
    assert found.gradient == close_to(np.diff(ends).ravel() / 2e-5, abs=1e-6)


def checked(found):
    names, is_sd = ["step", "error", "level"], [True, True, False]
    diagnostics.check_parameters(diagnostics.converged(found, names), names, is_sd, UserWarning)
    return found


def test_a_vanished_variance_a_bound_and_a_failure_are_reported():
    smooth = np.sin(np.arange(YEARS) / 4)[:, None]
    with pytest.warns(UserWarning, match="variance has run to zero: error"):
        checked(estimate(dataclasses.replace(walk(), observed=smooth), start()))
    with pytest.warns(UserWarning, match="on a bound: level"):
        assert checked(estimate(walk(), start(upper=(np.inf, np.inf, 1.0)))).parameters[2] == 1
    with pytest.raises(ConvergenceError, match="did not converge"):
        checked(estimate(walk(), start(max_steps=3)))
    with pytest.raises(ConvergenceError, match="gives NaN"):
        checked(estimate(walk(bend=np.nan), start()))


def test_a_failure_on_a_ridge_names_its_parameters():
    short = estimate(walk(), start(max_steps=3))
    with pytest.raises(ConvergenceError, match=r"nearly flat in: level\.$"):
        checked(short._replace(identified=np.array([True, True, False])))


def test_refits_compile_nothing_and_find_a_fit_that_stopped_short():
    key, short = jax.random.key(0), estimate(walk(), start(max_steps=3))
    jax.random.normal(key, (2, 3))
    with compiled_programs() as compiled, pytest.warns(UserWarning, match="only a local maximum"):
        found = diagnostics.refits(short._replace(start=start()), key, 2, UserWarning)
    assert not compiled
    assert found.log_likelihood == close_to([estimate(walk(), start()).log_likelihood] * 2)


@pytest.mark.slow
def test_a_fit_has_first_derivatives_in_its_data_and_no_others():
    series = walk(bend=0.1)

    def results(factor):
        found = estimate(dataclasses.replace(series, observed=factor * series.observed), start())
        return found.parameters, found.derived, found.log_likelihood, found.uncertainty.errors

    *slopes, of_errors = jax.jvp(results, (1.0,), (1.0,))[1]
    for slope, low, high in zip(slopes, results(0.999), results(1.001), strict=False):
        assert slope == close_to((high - low) / 0.002, abs=0.005)
    assert np.isnan(of_errors).all()
    assert np.isnan(jax.grad(jax.grad(lambda factor: results(factor)[2]))(1.0))
