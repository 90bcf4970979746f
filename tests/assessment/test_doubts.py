"""An assessment is right, or says that it may not be."""

import collections
import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.assessment import AssessmentWarning, assess, laurec_shepherd, retrospective, vpa
from jaxfish.assessment.catch_at_age.plus_group import lowered_plus_group
from jaxfish.io import read_lowestoft
from tests.assessment.drawn import drawn, outcome
from tests.assessment.truth import TIMING, simulated, stock_data

TRUTH = simulated(0)
DATA = stock_data(TRUTH)
NOISY = DATA.index * np.random.default_rng(0).lognormal(0, 1.5, DATA.index.shape)


def doubts(data, **options):
    with pytest.warns(AssessmentWarning) as said:
        assess(data, **options)
    assert {warning.filename for warning in said} == {__file__}
    return "\n".join(str(warning.message) for warning in said)


@pytest.mark.slow
def test_no_drawn_stock_is_silently_wrong_and_few_sound_ones_are_doubted():
    stocks = [drawn(seed) for seed in range(150)]
    found = [outcome(stock, shrinkage=[None, 0.5][i % 2]) for i, stock in enumerate(stocks)]
    assert "SILENTLY WRONG" not in found
    assert sum(result.startswith("right") for result in found) > 0.8 * len(found)
    sound = collections.Counter(r for r, stock in zip(found, stocks, strict=True) if stock.sound)
    assert sound["right"] >= 0.8 * sound.total() > 5


@pytest.mark.filterwarnings("ignore::jaxfish.assessment.AssessmentWarning")
@pytest.mark.parametrize("shrinkage", [None, 0.5], ids=["function", "command"])
def test_herring_is_near_the_working_groups_in_all_its_periods(shared, shrinkage):
    ours = assess(read_lowestoft(shared / "nss_herring"), shrinkage=shrinkage).to_xarray()
    found = ours["spawning_biomass"].sel(year=[1988, 1993, 2008, 2017])
    assert_allclose(found, [2124, 3336, 7024, 4536], rtol=0.25)


@pytest.mark.parametrize("f", [0.1, 0.2, 0.3])
def test_rising_selection_is_recovered_by_the_link_and_doubted_without_it(f):
    truth = simulated(0, f=f, full_age=11)
    tuned = laurec_shepherd(truth.catch, 0.2, truth.index, TIMING, tol=1e-11)
    assert_allclose(tuned.numbers, truth.numbers, rtol=1e-6)
    assert "poorly determined" in doubts(stock_data(truth), plus_group="separate")


def test_a_tuning_that_runs_off_has_not_converged():
    truth = simulated(0, f=0.05, full_age=11)
    inputs = truth.catch, 0.2, truth.index, TIMING
    assert not laurec_shepherd(*inputs, plus_group="separate", throw=False).converged
    with pytest.raises(jf.ConvergenceError, match="ran off"):
        laurec_shepherd(*inputs, plus_group="separate")


@pytest.mark.parametrize("left", [0, 0.05])
@pytest.mark.parametrize("years", [slice(29, None), slice(27, None), slice(26, 28), slice(9, 12)])
def test_a_closure_keeps_the_stock_under_shrinkage(years, left):
    effort = np.ones(30)
    effort[years] = left
    truth = simulated(0, noise=0.1, f=0.45 * effort)
    tuned = laurec_shepherd(truth.catch, 0.2, truth.index, TIMING, shrinkage=0.5)
    assert_allclose(tuned.numbers[:, 3:].sum(axis=1), truth.numbers[:, 3:].sum(axis=1), rtol=0.15)
    assert (np.asarray(tuned.fishing_mortality)[truth.catch == 0] == 0).all()


@pytest.mark.parametrize("years", [slice(9, 10), slice(9, 15), slice(0, 4)])
def test_the_link_carries_the_oldest_fish_through_a_closure(years):
    effort = np.ones(30)
    effort[years] = 0
    truth = simulated(0, f=0.2 * effort)
    found = vpa(truth.catch, 0.2, truth.f[-1], plus_group="linked").numbers
    assert_allclose(found.sum(axis=1), truth.numbers.sum(axis=1), rtol=1e-9)
    assert_allclose(found[4:], truth.numbers[4:], rtol=1e-9)
    if years.start == 0:
        assert "Nothing was caught in 1990-1993" in doubts(stock_data(truth))


def test_missing_catches_follow_their_year_class_also_under_jit():
    catch = TRUTH.catch.copy()
    catch[np.random.default_rng(0).random(catch.shape) < 0.05] = np.nan
    with pytest.warns(AssessmentWarning, match=r"filled .*: columns? \d+.* in row"):
        numbers = vpa(catch, 0.2, TRUTH.f[-1]).numbers
    errors = abs(np.log(numbers / TRUTH.numbers))[:, :-1]
    assert np.median(errors) < 0.01
    assert np.quantile(errors, 0.95) < 0.15

    def under_jit():
        found = jax.block_until_ready(jax.jit(lambda c: vpa(c, 0.2, TRUTH.f[-1]).numbers)(catch))
        jax.effects_barrier()
        return found

    with pytest.warns(AssessmentWarning, match=f"Up to {np.isnan(catch).sum()} missing catches"):
        assert_allclose(under_jit(), numbers)


@pytest.mark.parametrize("filler", [np.nan, 0])
@pytest.mark.parametrize("years", [slice(0, 8), slice(20, None)], ids=["raised", "lowered"])
def test_a_lower_plus_group_is_told_from_missing_catches(years, filler):
    for seed in range(20):
        whole = simulated(seed).catch
        catch = whole.copy()
        catch[years, 9:] = filler
        assert lowered_plus_group(catch) is None
        catch[years, 8] = whole[years, 8:].sum(axis=1)
        assert lowered_plus_group(catch).column == 8


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"natural_mortality": DATA.natural_mortality / 20}, "median of 0.01"),
        ({"natural_mortality": DATA.maturity * np.linspace(0.1, 1, 13)[None]}, "rises with age"),
        ({"maturity": 0.3 * DATA.maturity}, "Only 30% of the oldest"),
        ({"stock_weight": DATA.stock_weight.at[4].set(0)}, "stock_weight is 0 .* in 1994"),
        (
            {"catch_numbers": DATA.catch_numbers.at[-1, 3:].set(0)},
            "0 at main ages .*: ages 4-.* 2019",
        ),
        ({"index": DATA.index * 1.9 ** np.arange(13)[None, None]}, "catchability of 'a' rises"),
        ({"stock_weight": 1000 * DATA.stock_weight}, "different units"),
        ({"index": NOISY}, "too noisy"),
    ],
)
def test_each_doubt_names_its_cause(changes, message):
    terminal_f = None if "index" in changes else TRUTH.f[-1]
    assert re.search(message, doubts(dataclasses.replace(DATA, **changes), terminal_f=terminal_f))


@pytest.mark.parametrize("f", [0.05, 0.2])
def test_a_last_age_that_is_no_plus_group_is_noticed(f):
    truth = simulated(0, ages=14, f=f)
    data = stock_data(truth._replace(catch=truth.catch[:, :-1], index=truth.index[..., :-1]))
    assert "set the plus group to none" in doubts(data)


def test_a_given_oldest_f_that_sets_the_stock_is_doubted():
    light = simulated(0, f=0.05)
    assert "fishing removes too little" in doubts(stock_data(light), oldest_f=light.f[:, -2])


def test_a_survey_of_an_unfished_age_alone_is_doubted():
    catch, index = TRUTH.catch.copy(), TRUTH.index.copy()
    catch[:, 0], index[..., 1:] = 0, np.nan
    assert "only 0% of the catch" in doubts(stock_data(TRUTH._replace(catch=catch, index=index)))


def test_years_of_high_catchability_give_a_large_mohns_rho():
    drift = np.repeat([1, 1.6, 1], [24, 5, 1])[None, :, None]
    full = assess(dataclasses.replace(DATA, index=DATA.index * drift))
    with pytest.warns(AssessmentWarning, match=r"Mohn's rho .* is \+0\.\d+: .* down"):
        retrospective(full)
