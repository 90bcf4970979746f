import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.calibration import (
    IdentificationWarning,
    bootstrap,
    descend,
    fit,
    quota_intervals,
    tune_rule,
    uncertainty,
)
from jaxfish.core import progress
from jaxfish.models import CapelinCodHerring, Schaefer
from tests.close import close_to
from tests.compiles import compiled_programs
from tests.problems import Logistic

ESSAY_FOUR = {
    "capelin_growth": 1.86918,
    "capelin_crowding": 2.32952e-4,
    "predation": 2.15054e-4,
    "cod_growth": 0.545472,
    "cod_crowding": 1.70629e-4,
    "cod_feeding": 1.27751e-6,
    "herring_growth": 1283.27,
    "herring_crowding": 1.25263e-4,
    "herring_feeding": 3.69146e-3,
}


def schaefer_series(seed, years=60):
    """Yearly steps with growth 0.5 and capacity 1000, under swings in fishing."""
    random, stock, rows = np.random.default_rng(seed), 900.0, []
    for year in range(years):
        rows.append((stock, stock * (0.2 + 0.18 * np.sin(year / 4))))
        stock += stock * (0.5 * (1 - stock / 1000) + random.normal(0, 0.05)) - rows[-1][1]
    return np.transpose(rows)


def recording(shares):
    """A display of progress that lists the shares done."""
    return lambda name: contextlib.nullcontext(lambda share, note: shares.append(share))


@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_essay_fours_fit_from_all_zeros(double):
    history = jf.io.barents_sea_history()
    with jax.enable_x64(double):
        start = CapelinCodHerring(**dict.fromkeys(ESSAY_FOUR, 0.0))
        result = fit(start, history.iloc[:, :3], history.iloc[:, 3:])
    assert float(result.log_likelihood) == close_to(-75.2487, abs=0.001)
    estimates = result.to_dataframe()["estimate"].to_dict()
    assert estimates == close_to(ESSAY_FOUR, rel=0.001 if double else 0.005)


def test_least_squares_matches_a_linear_regression_with_years_missing():
    stock, catch = schaefer_series(0)
    years = np.delete(np.arange(60), [10, 11, 30])
    catch[40] = np.nan
    result = fit(Schaefer(), stock[years], catch[years], years=years, method="least_squares")
    used = np.setdiff1d(np.arange(59), [9, 10, 11, 29, 30, 40])
    slope, growth = np.polyfit(stock[used], (np.diff(stock) + catch[:-1])[used] / stock[used], 1)
    assert_allclose(
        [result.model.growth, result.model.capacity], [growth, -growth / slope], rtol=1e-6
    )
    assert np.isfinite(result.residuals).sum() == len(used)


def test_intervals_cover_the_truth_95_times_in_100():
    stocks, catches = np.stack([schaefer_series(seed) for seed in range(400)], axis=1)
    fits = jax.vmap(lambda x, u: fit(Schaefer(), x, u, throw=False))(stocks, catches)
    fits = jax.device_get(fits)
    assert fits.converged.all()
    for name, truth in (("growth", 0.5), ("capacity", 1000)):
        covered = abs(fits.estimates[name] - truth) < 1.96 * fits.standard_errors[name]
        assert covered.mean() == close_to(0.95, abs=0.035)


@pytest.mark.slow
def test_the_diffusion_likelihood_recovers_noise_and_correlation():
    truth = jf.models.TwoSpecies(prey_growth=0.5, predator_growth=0.4)
    noise = jnp.array([[0.1, 0.0], [0.06, 0.08]])
    noisy = type(
        "Noisy", (jf.models.TwoSpecies,), {"diffusion": lambda self, x: x[:, None] * noise}
    )
    world, key = noisy(prey_growth=0.5, predator_growth=0.4), jax.random.key(1)
    paths = jf.simulate(world, lambda x: x / 8, [1.0, 1.0], years=4000, key=key, quotas="yearly")
    free = ["prey_growth", "predator_growth"]
    result = fit(
        jf.models.TwoSpecies(), paths.state[0], paths.control[0], method="diffusion", free=free
    )
    assert_allclose(result.noise, noise, atol=0.004)
    for name in free:
        assert result.estimates[name] == close_to(getattr(truth, name), rel=0.04)


def test_bounds_and_fixed_parameters_hold():
    result = fit(Schaefer(), *schaefer_series(0), bounds={"growth": (None, 0.3)})
    assert result.model.growth == close_to(0.3)
    assert np.isnan(result.standard_errors["growth"])
    fixed = fit(Schaefer(growth=0.3), *schaefer_series(0), fixed=["growth"])
    assert fixed.model.capacity == close_to(result.model.capacity, rel=1e-5)


def test_parameters_that_the_data_cannot_identify_are_named():
    with pytest.warns(IdentificationWarning, match="identify price:"):
        result = fit(Schaefer(), *schaefer_series(0), free=["growth", "capacity", "price"])
    assert np.isinf(result.standard_errors["price"])


def test_methods_bounds_and_replicates_share_the_programs_of_one_fit():
    key = jax.random.key(0)
    bootstrap(fit(Schaefer(), *schaefer_series(0)), key=key, replicates=2)
    with compiled_programs() as names:
        options = {"method": "least_squares", "bounds": {"growth": (0.1, 2)}, "max_steps": 50}
        other = fit(Schaefer(growth=0.7), *schaefer_series(1), **options)
        bootstrap(other, key=key, replicates=7).interval(0.9), repr(other)
    assert names == []


def test_each_replicate_is_a_regression_on_the_years_that_it_drew(monkeypatch):
    (stock, catch), key, reports = schaefer_series(0), jax.random.key(3), []
    monkeypatch.setattr(progress, "display", recording(reports))
    draws = bootstrap(fit(Schaefer(), stock, catch), key=key, replicates=4)
    assert reports == [0.25, 0.5, 0.75, 1]

    @jax.jit
    def years_of(replicate):
        own = jax.random.fold_in(key, replicate)
        return jax.random.choice(own, 59, (59,), p=np.full(59, 1 / 59))

    growth = (np.diff(stock) + catch[:-1]) / stock[:-1]
    drawn = [np.asarray(years_of(replicate)) for replicate in range(4)]
    expected = [np.polyfit(stock[years], growth[years], 1)[1] for years in drawn]
    assert_allclose(draws.estimates["growth"], expected, rtol=1e-6)
    assert_allclose(draws.interval(0.5)["growth"], np.quantile(expected, [0.25, 0.75]), rtol=1e-6)
    failed = dataclasses.replace(draws, converged=np.zeros(4, bool))
    assert np.isnan(failed.interval()["growth"]).all()


@pytest.mark.slow
@pytest.mark.long
def test_replicates_in_batches_give_the_same_intervals_as_one_by_one(monkeypatch):
    result = fit(Schaefer(demand_slope=0.02), *schaefer_series(0))

    def intervals():
        draws = bootstrap(result, key=jax.random.key(0), replicates=6)
        return [*draws.interval().values(), np.ravel(quota_intervals(draws, [700.0])[1:3])]

    one_by_one = intervals()
    monkeypatch.setattr(uncertainty, "_MOST_ONE_BY_ONE", 0)
    assert_allclose(intervals(), one_by_one, rtol=1e-6)


def test_a_first_guess_may_be_written_in_numpy():
    class Guessing(Schaefer):
        def first_guess(self, stocks, catches):
            return {"capacity": -float(np.max(stocks))}

    with pytest.raises(ValueError, match="must be positive starts at zero or below"):
        fit(Guessing(), *schaefer_series(0))


@pytest.mark.slow
@pytest.mark.long
def test_the_bootstrap_agrees_with_the_hessian_and_reaches_the_quotas():
    result = fit(Schaefer(demand_slope=0.02), *schaefer_series(0))
    draws = bootstrap(result, key=jax.random.key(0))
    assert draws.estimates["growth"].std() == close_to(result.standard_errors["growth"], rel=0.25)
    quota, lower, upper, used = quota_intervals(draws, [[400.0], [700.0]])
    assert used == 1
    assert ((0.7 * quota < lower) & (lower < quota) & (quota < upper) & (upper < 1.3 * quota)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stocks": [1, 2], "catches": [0, 0]}, "Too few rows"),
        ({"stocks": [1, -2, 3, 4, 5, 6]}, "negative"),
        ({"catches": [0] * 5}, "6 rows of stocks but 5"),
        ({"years": [1, 2, 2, 3, 4, 5]}, "no repeat"),
        ({"free": ["groth"]}, "Did you mean 'growth'"),
        ({"bounds": {"growth": (2, 1)}}, "leave no room"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(Schaefer(), **{"stocks": [1, 2, 3, 4, 5, 6], "catches": [0] * 6, **options})


def test_quota_intervals_of_a_plain_fit_ask_for_its_bootstrap():
    with pytest.raises(TypeError, match="pass its bootstrap"):
        quota_intervals(fit(Schaefer(), *schaefer_series(0)), [500.0])


def test_a_rules_one_path_may_be_given_bare():
    scenario = jf.management.barents_scenario().changed({"cod.decide": jf.management.TargetF(0.0)})
    with pytest.raises(ValueError, match=r"cod\.decide\.level moves by factors"):
        tune_rule(scenario, "cod.decide.level", species="cod", limit=600, key=jax.random.key(0))


def test_descent_moves_only_the_free_parameters_whatever_their_scale():
    def loss(model):
        return (model.rate / 3e-11 - 1) ** 2 + (model.cost / 500 - 1) ** 2 + model.discount

    found = descend(loss, Logistic(rate=1e-11, cost=1e3), free=["rate", "cost"]).result
    assert_allclose([found.rate, found.cost, found.discount], [3e-11, 500, 0.1], rtol=1e-3)
    with pytest.raises(jf.ConvergenceError, match="not finite at step 0"):
        descend(lambda x: jnp.log(-x), 1.0)


def test_descent_with_a_key_compiles_its_step_once_and_reports_each(monkeypatch):
    key, reports = jax.random.key(0), []
    monkeypatch.setattr(progress, "display", recording(reports))
    with compiled_programs() as names:
        found = descend(lambda x, key: (x - 1 - 0.01 * jax.random.normal(key)) ** 2, 0.0, key=key)
    assert len(names) == 2, names  # the optimiser's first state, and the step
    assert found.result == close_to(1, abs=0.01)
    assert len(set(found.losses.tolist())) == 200
    assert_allclose(reports, np.arange(1, 201) / 200)
