import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.close import close_to
from tests.problems import Geometric, Logistic, order

KEY = jax.random.key(0)


def test_deterministic_paths_are_fourth_order():
    steps = [0.5, 0.25, 0.125]
    exact = 1 / (1 + 9 * np.exp(-0.8 * 4))
    ends = [jf.simulate(Logistic(), None, [0.1], years=4, step=h).final_state[0, 0] for h in steps]
    assert order(steps, np.array(ends) - exact) == close_to(4, abs=0.2)


@pytest.mark.slow
def test_noisy_paths_are_of_weak_order_one():
    steps, problem = [0.25, 0.125, 0.0625], Geometric(growth=1.0, volatility=0.2)
    moments = []
    for step in steps:
        paths = jf.simulate(
            problem, None, [1.0], years=1, replicates=400_000, key=KEY, step=step, keep_paths=False
        )
        moments.append([np.mean(paths.final_state**power) for power in (1, 2)])
    errors = np.array(moments) - np.exp([1, 2 + 0.2**2])
    assert_allclose([order(steps, error) for error in errors.T], 1, atol=0.2)


def test_present_value_matches_its_closed_form():
    paths = jf.simulate(Geometric(volatility=0.0), lambda x: 0.6 * x, [1.0], years=30, key=KEY)
    assert paths.present_value[0] == close_to(0.6 / 0.8, rel=0.005)


def test_replicates_do_not_depend_on_batches_or_their_number():
    def run(**options):
        starts = [[1.0], [2.0], [3.0]]
        return jf.simulate(Geometric(), lambda x: x / 3, starts, years=3, key=KEY, **options)

    whole, batched = run(replicates=50), run(replicates=23, batch_size=7)
    assert whole.state.shape == (3, 50, 4, 1)
    assert_allclose(batched.state, whole.state[:, :23], rtol=1e-13)
    summary = run(replicates=50, batch_size=16, keep_paths=False)
    assert summary.state is None
    assert_allclose(summary.state_mean, whole.state.mean(axis=1))
    assert_allclose(summary.control_sd, whole.control.std(axis=1, ddof=1), atol=1e-12)


@pytest.mark.parametrize("quotas", ["continuous", "yearly"])
def test_no_one_catches_fish_that_are_not_there(quotas):
    problem = Geometric(growth=0.0, volatility=0.0, discount=1e-12)
    paths = jf.simulate(problem, lambda x: 70.0, [1.0], years=2, key=KEY, quotas=quotas)
    assert paths.present_value[0] == close_to(1)
    assert paths.lowest_state == paths.final_state == paths.final_control == 0


def test_yearly_quotas_rest_on_an_unbiased_noisy_estimate():
    options = {"quotas": "yearly", "observation_noise": 0.3, "saves_per_year": 4, "key": KEY}
    paths = jf.simulate(Logistic(), lambda x: x / 10, [0.5], years=2, replicates=5000, **options)
    quota = np.asarray(paths.control[..., 0])
    assert (quota[:, :4] == quota[:, :1]).all()
    assert quota[:, 0].mean() == close_to(0.05, rel=0.015)
    assert np.log(quota[:, 0]).std() == close_to(0.3, rel=0.03)
    assert abs(np.corrcoef(quota[:, 0], quota[:, 4] / paths.state[:, 4, 0])[0, 1]) < 0.05


@pytest.mark.slow
def test_gradients_through_noisy_paths_match_differences():
    def value(numbers):
        problem = Geometric(*numbers[:3])
        paths = jf.simulate(
            problem, lambda x: numbers[3] * x, [1.0], years=3, replicates=9, key=KEY
        )
        return paths.present_value.mean() + paths.state_sd.sum()

    at, steps = np.array([0.3, 0.3, 0.5, 0.6]), 1e-6 * np.eye(4)
    above, below = np.reshape(jax.vmap(value)(at[None] + np.vstack([steps, -steps])), (2, 4))
    assert_allclose(jax.grad(value)(at), (above - below) / 2e-6, rtol=1e-6)


def test_long_term_states_split_the_paths_by_basin():
    paths = jf.simulate(Logistic(), None, [[0.0], [0.3], [0.6], [0.9]], years=40)
    alive, gone = jf.long_term_states(paths)
    assert (alive.collapsed, alive.share, gone.collapsed) == ((), 0.75, ("x1",))
    assert alive.share_error == close_to(np.sqrt(0.75 * 0.25 / 4))
    assert_allclose(alive.state_mean, 1)
    assert paths.to_xarray()["x1"].dims == ("start", "replicate", "time")


def test_leaving_the_policys_grid_is_reported():
    policy = jf.GridFunction(jf.Grid([[0.0, 0.5]]), jnp.zeros((2, 1)))
    with pytest.warns(jf.GridWarning, match="off the policy's grid"):
        jf.simulate(Logistic(), policy, [0.4], years=5)
    with pytest.raises(ValueError, match="outside the grid"):
        jf.simulate(Logistic(), policy, [0.7], years=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": None}, "pass a key"),
        ({"years": 2.5}, "years must be a whole number"),
        ({"replicates": 0}, "replicates must be"),
        ({"quotas": "annual"}, "Choose from: continuous, yearly"),
        ({"policy": lambda x: jnp.zeros(2)}, r"must return shape \(1,\)"),
        ({"policy": lambda x: x * jnp.nan}, "became NaN"),
        ({"x0": [np.nan]}, "x0 holds NaN"),
        ({"replicates": 10**9, "years": 1000}, "keep_paths=False"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jf.simulate(Geometric(), **{"policy": None, "x0": [1.0], "years": 1, "key": KEY, **options})


@pytest.mark.parametrize(("rate", "start"), [(150.0, 0.6), (150.0, 0.001), (1000.0, 1.3)])
def test_fast_growth_settles_on_the_true_state(rate, start):
    assert jf.simulate(Logistic(rate), None, [start], years=2).final_state[0, 0] == close_to(1)


def test_fast_growth_keeps_the_variance_of_a_noisy_stock():
    class Noisy(Logistic):
        def diffusion(self, x):
            return 0.3 * x[:, None]

    paths = jf.simulate(Noisy(95.0), None, [1.0], years=2, replicates=2000, key=KEY)
    assert paths.final_state.var() == close_to(0.3**2 / (2 * 95), rel=0.4)


def test_a_step_that_cannot_be_shortened_is_named():
    with pytest.raises(ValueError, match="changes too fast"):
        jf.simulate(Logistic(1e6), None, [0.6], years=1)
    compiled = jax.jit(lambda rate: jf.simulate(Logistic(rate), None, [0.6], years=5).final_state)
    with pytest.warns(RuntimeWarning, match="make `step` about 6 times shorter"):
        compiled(150.0).block_until_ready()
    assert compiled(20.0) == close_to(1)
