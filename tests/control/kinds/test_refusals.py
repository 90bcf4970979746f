"""Mistakes in the new kinds of problem get one message that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish as jf
from jaxfish.control.hjb.horizon.times import times_up_to
from jaxfish.control.problems.inspection import prepared
from tests.control.kinds.reference import with_regimes
from tests.field_problems import FishWar, Regimes, Regulator, Ruin, WarmingRegulator, line

GRID = line(0.05, 2, 241)


def changed(base, **methods):
    return type(base.__name__, (base,), methods)()


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (FishWar(discount_factor=1.0), {}, "below 1 unless there is a horizon"),
        (FishWar(discount_factor=1.1), {"horizon": 3}, "at most 1"),
        (FishWar(), {"horizon": 2.5}, "whole number"),
        (FishWar(), {"horizon": -1}, "above zero"),
        (FishWar(), {"horizon": 3, "time_steps": 9}, "one step a year"),
        (FishWar(), {"scheme": jf.SemiLagrangian()}, "takes Quadrature"),
        (Ruin(), {"scheme": jf.Quadrature()}, "takes Quadrature"),
        (Regulator(discount=0.0), {}, "unless there is a horizon"),
        (WarmingRegulator(), {}, "reward depends on time, so pass a horizon"),
        (changed(FishWar, transition=lambda _, x, u, z: x * z[1]), {}, "more shocks than its 1"),
        (changed(FishWar, transition=lambda _, x, u: x - u), {}, "even with no shocks"),
        (changed(FishWar, transition=lambda _, x, u, z: x - u[1]), {}, "more controls than"),
        (changed(FishWar, reward=lambda _, x, u: x[1] * u[0]), {}, "reward reads more states"),
        (changed(Ruin, stopped=lambda _, x: x[1] < 0), {}, "stopped reads more states"),
        (changed(FishWar, jumps=lambda _, x: None), {}, "has no jumps"),
        (changed(Ruin, stopped=lambda _, x: x[0] - 1), {}, "True or False"),
        (changed(Ruin, jumps=lambda _, x: (x, x)), {}, r"states of shape \(k, 1\)"),
        (changed(Ruin, jumps=lambda _, x, u: (x, x)), {}, "the state alone"),
    ],
)
def test_a_mistake_is_refused_before_solving(problem, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jf.solve(problem, GRID, **options)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (jf.models.Schaefer, {"growth": 0.2}, "growth has no type"),
        (jf.management.Limits, {"max_rise": 0.2}, "max_rise has no type"),
        (jf.models.Schaefer, {"difusion": lambda _, x: None}, "Did you mean 'diffusion'"),
        (Ruin, {"jump": lambda _, x: None}, "Did you mean 'jumps'"),
        (FishWar, {"final_values": lambda _, x: 1.0}, "Did you mean 'final_value'"),
    ],
)
def test_what_a_subclass_would_silently_lose_is_named(base, members, message):
    with pytest.warns(UserWarning, match=message):
        changed(base, **members)


def test_a_typed_default_and_a_helper_are_no_slips():
    class Slow(jf.models.Schaefer):
        growth: float = 0.2

        def net_reward(self):
            return self.growth

    assert Slow().net_reward() == 0.2


def test_a_horizon_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="at 1,000,001 times needs about 9,6"):
        jf.solve(FishWar(), line(0.05, 2, 100_000), horizon=10**6)


def test_a_grid_that_cuts_off_next_years_stock_warns():
    with pytest.warns(jf.GridWarning, match="lands on or beyond an edge"):
        jf.solve(jf.models.Reed(), line(0, 50, 241))


@pytest.mark.slow
def test_a_jump_between_regimes_is_named():
    with pytest.raises(ValueError, match="jumps must end on its nodes"):
        jf.solve(Regimes(), with_regimes(0.05, 2, 3601, (0.5, 1.4)))


def test_a_solution_has_no_policy_past_its_horizon():
    solution = jf.solve(jf.models.Reed(), line(0, 120, 241), horizon=3)
    assert solution.at(2).policy([100.0]) == 100
    for time in (4, 0.5):
        with pytest.raises(ValueError, match="from 0 to the horizon, in whole years"):
            solution.at(time)
    with pytest.raises(ValueError, match="past the horizon"):
        jf.collapse_risk(jf.models.Reed(), solution.at(1), limits=[5.0], years=3)


def test_a_paths_derivative_warns_that_it_misses_the_stops():
    def value(income):
        paths = jf.simulate(Ruin(income=income), None, [1.0], years=1, key=jax.random.key(0))
        return paths.present_value.sum()

    with pytest.warns(RuntimeWarning, match="misses how the chance"):
        jax.eval_shape(jax.grad(value), jnp.array(0.2))


@pytest.mark.slow
def test_the_derivative_by_a_threshold_without_noise_warns():
    class Cliff(jf.models.Reed):
        limit: float = 80.0

        def stopped(self, x):
            return x[0] <= self.limit

    def value(limit):
        return jf.solve(Cliff(limit=limit), line(0, 120, 241)).value([100.0])

    with pytest.raises(RuntimeWarning, match="moves node by node"):
        jax.grad(value)(80.0)


@pytest.mark.parametrize("horizon", [2, 50, 100, 200, 333])
def test_the_default_time_steps_meet_every_season_alike(horizon):
    point = prepared(WarmingRegulator(), 1)[0]
    times = times_up_to(point, horizon, None, np.float64)[:-1]
    assert np.mean(times % 1 < 0.25) == pytest.approx(0.25, abs=0.01)
