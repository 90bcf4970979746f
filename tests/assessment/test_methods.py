import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxfish as jf
from jaxfish.assessment import (
    AgeProfile,
    AssessmentWarning,
    acoustic_vpa,
    assess,
    fit_beverton_holt,
    laurec_shepherd,
    retrospective,
    separable_vpa,
    vpa,
)
from tests.assessment.truth import TIMING, simulated, stock_data
from tests.close import close_to
from tests.compiles import compiled_programs

TRUTH = simulated(0)
LONGER = simulated(1, 0.3, years=32)  # two peels leave the shape of TRUTH, and so its programs


@pytest.mark.parametrize("options", [{}, {"plus_group": "linked"}, {"oldest_f": TRUTH.f[:, -1]}])
def test_vpa_inverts_the_forward_model(options):
    assert_allclose(
        vpa(TRUTH.catch, 0.2, TRUTH.f[-1], **options).numbers, TRUTH.numbers, rtol=1e-10
    )


def test_the_exact_vpa_solves_baranov_from_no_mortality_to_extremes():
    f, m = (table.ravel() for table in np.meshgrid([1e-9, 0.01, 0.5, 3, 10], [0, 1e-6, 0.2, 3]))
    catch = np.ones((2, len(f) + 1))
    catch[0, :-1] = f * np.expm1(f + m) / (f + m) / -np.expm1(-1)
    found = vpa(catch, [np.append(m, 0), np.zeros(len(f) + 1)], 1.0, plus_group="none")
    assert_allclose(found.fishing_mortality[0, :-1], f, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:Missing catches")
def test_zero_and_missing_catches():
    catch = TRUTH.catch.copy()
    catch[5, 2], catch[9, 11], catch[-1, 4], catch[15, 3], catch[20, 11] = 0, 0, 0, np.nan, np.nan
    numbers, f, _ = vpa(catch, 0.2, TRUTH.f[-1])
    assert (f[5, 2], f[-1, 4]) == (0, 0)
    assert f[15, 3] == close_to(TRUTH.f[15, 3], rel=0.15)
    assert numbers[-1, 4] == close_to(numbers[-2, 3] * np.exp(-f[-2, 3] - 0.2))
    assert 0.1 < f[8, 10] < 1
    assert np.isfinite(numbers).all()
    assert np.isfinite(jax.grad(lambda m: vpa(catch, m, 0.4).numbers.sum())(0.2))


@pytest.mark.parametrize("options", [{}, {"taper": 20.0}])
def test_tuning_recovers_the_truth_from_exact_surveys(options):
    tuned = laurec_shepherd(TRUTH.catch, 0.2, TRUTH.index, TIMING, tol=1e-11, **options)
    assert_allclose(tuned.numbers, TRUTH.numbers, rtol=1e-7)
    assert_allclose(tuned.catchability[:, :7], 0.01, rtol=1e-7)
    assert np.nanmax(abs(tuned.residuals)) < 1e-7


@pytest.mark.slow
def test_tuning_is_unbiased_with_noisy_surveys():
    stocks = jax.tree.map(
        lambda *parts: np.stack(parts), *(simulated(seed, 0.3) for seed in range(300))
    )
    tune = jax.vmap(lambda c, i: laurec_shepherd(c, 0.2, i, TIMING, throw=False))
    tuned = jax.device_get(tune(stocks.catch, stocks.index))
    assert tuned.converged.all()
    assert abs(np.log(tuned.numbers[:, -1] / stocks.numbers[:, -1]).mean(axis=0)).max() < 0.03
    assert np.nanstd(tuned.residuals) == close_to(0.3, rel=0.05)


def test_strong_shrinkage_gives_the_recent_mean():
    f = laurec_shepherd(
        TRUTH.catch, 0.2, simulated(0, 0.3).index, TIMING, shrinkage=1e-5
    ).fishing_mortality
    assert_allclose(f[-1, :7], f[-6:-1, :7].mean(axis=0), rtol=1e-5)


@pytest.mark.slow
def test_tuning_and_reference_points_are_differentiable():
    index, weight = simulated(0, 0.3).index, np.arange(1.0, 14) ** 1.5

    def advice(natural):
        numbers, f = laurec_shepherd(TRUTH.catch, natural, index, TIMING, tol=1e-12)[:2]
        profile = AgeProfile(f[-1] / f[-1, -1], natural, weight, weight, weight > 9)
        medium = profile.f_replacement(numbers[:-1] @ weight, numbers[1:, 0]).f
        return jnp.array(
            [profile.catch(numbers[-1], profile.f_slope(0.1).f), profile.f_spr(0.3).f, medium]
        )

    @jax.jit
    def with_slopes(natural):
        return jax.jacrev(lambda m: (advice(m),) * 2, has_aux=True)(natural)

    (slopes, _), (_, above), (_, below) = map(with_slopes, (0.2, 0.200001, 0.199999))
    assert_allclose(slopes, np.subtract(above, below) / 2e-6, rtol=1e-5)


def test_separable_vpa_recovers_both_effects():
    fitted = separable_vpa(TRUTH.catch[:, :-1], 0.2, reference_age=4, terminal_f=TRUTH.f[-1, 4])
    assert_allclose(fitted.fishing_mortality, TRUTH.f[:, :-1], rtol=1e-5)


def test_an_acoustic_estimate_anchors_the_stock_and_reveals_unreported_catch():
    assert_allclose(
        acoustic_vpa(TRUTH.catch[:-1], 0.2, TRUTH.numbers[-1]).numbers, TRUTH.numbers[:-1]
    )
    found = acoustic_vpa(0.5 * TRUTH.catch[:-1], 0.2, TRUTH.numbers)
    assert_allclose(found.natural_mortality, 0.2 + 0.5 * TRUTH.f[:-1])


def test_the_plus_ratio_holds_in_an_acoustic_vpas_last_year_too():
    f = acoustic_vpa(TRUTH.catch[:-1], 0.2, TRUTH.numbers[-1], plus_ratio=0.5).fishing_mortality
    assert_allclose(f[:, -1], 0.5 * f[:, -2])


def test_a_given_oldest_f_holds_in_the_last_year_too():
    given = np.linspace(0.2, 0.7, len(TRUTH.catch))
    options = {"oldest_f": given, "plus_ratio": 0.5}
    for found in (
        acoustic_vpa(TRUTH.catch, 0.2, TRUTH.numbers[-1], **options),
        laurec_shepherd(TRUTH.catch, 0.2, TRUTH.index, TIMING, **options),
    ):
        assert_allclose(found.fishing_mortality[:, -2:], np.outer(given, [1, 0.5]))


def test_data_are_cut_only_within_their_years():
    data = stock_data(TRUTH)
    assert data.until(2050).years == data.years
    with pytest.raises(ValueError, match="begin in 1990"):
        data.until(1985)


def test_per_recruit_quantities_match_closed_forms():
    flat = AgeProfile(np.ones(5), 0.2, 2.0, 2.0, 1.0)
    assert flat.yield_per_recruit(0.3) == close_to(2 * 0.3 / 0.5)
    assert flat.f_slope(0.1).f == close_to(0.2 * (10**0.5 - 1))
    assert not flat.f_max().exists
    assert flat.f_spr(0.4).f == close_to(-np.log(1 + np.expm1(-0.2) / 0.4) - 0.2)
    spawners, recruits = [1.0, 2.0, 4.0, np.nan], [0.1, 0.3, 1.6, 5.0]
    assert flat.f_replacement(spawners, recruits).f == close_to(-np.log(1 - 0.3) - 0.2)
    assert flat.f_replacement(spawners, recruits, cap=1.0).f == close_to(-np.log(1 - 0.6) - 0.2)


@pytest.mark.parametrize("f", [0.0, 0.3, 4.0])
def test_a_forecast_goes_from_f_to_quota_and_back(f):
    profile, numbers = AgeProfile(TRUTH.f[0], 0.2, 1.0, np.arange(13.0), 1.0), TRUTH.numbers[0]

    def there_and_back(f):
        return profile.f_for_catch(numbers, profile.catch(numbers, f)).f

    assert jax.value_and_grad(there_and_back)(f) == close_to((f, 1))
    assert not profile.f_for_catch(numbers, 1e9).exists


def test_beverton_holt_matches_scipy():
    random = np.random.default_rng(0)
    spawners = random.uniform(1e4, 1e6, 40)
    recruits = 800 * spawners / (2e5 + spawners) * random.lognormal(0, 0.3, 40)
    theirs, _ = curve_fit(
        lambda s, a, h: np.log(a * s / (h + s)), spawners, np.log(recruits), (800, 2e5)
    )
    assert_allclose(fit_beverton_holt(spawners, recruits)[:2], theirs, rtol=1e-4)


def test_mohns_rho_is_the_known_error_of_a_wrong_terminal_f():
    full = assess(stock_data(TRUTH), mean_f_ages=(4, 8))
    with pytest.warns(AssessmentWarning, match="terminal F does not suit"):
        rho = retrospective(full, 2, terminal_f=0.5).mohns_rho
    assert rho["mean_f"] == close_to(np.mean(0.5 / TRUTH.f[-3:-1, 5] - 1), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"taper": 12.0},
        {"shrinkage": 0.2},
        {"taper": 40.0, "shrinkage": 0.2, "shrink_years": 31},  # both reach past the first year
        {"terminal_f": 0.4},
        {"terminal_f": 0.4, "oldest_f": 0.3},
    ],
)
@pytest.mark.filterwarnings("ignore::jaxfish.assessment.AssessmentWarning")
def test_a_peel_is_the_assessment_of_the_data_without_its_last_years(options):
    catch = LONGER.catch.copy()
    catch[-3, 2], catch[-3, 5], catch[0, 11] = 0, np.nan, np.nan
    data, ages = stock_data(LONGER._replace(catch=catch)), {"mean_f_ages": (4, 8)}
    peel = retrospective(assess(data, **ages), 2, **options).peels[-1]
    cut = stock_data(LONGER._replace(catch=catch[:-2], index=LONGER.index[:, :-2]))
    expected = assess(cut, **ages, **options)
    assert jax.tree.structure(peel) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(peel), jax.tree.leaves(expected), strict=True):
        assert isinstance(ours, jax.Array)
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


def test_every_peel_recovers_the_truth_from_exact_surveys():
    peels, rho = retrospective(assess(stock_data(TRUTH), tol=1e-11), 25, tol=1e-11)
    assert [len(peel.data.years) for peel in peels] == list(range(29, 4, -1))
    for peel in peels:
        assert_allclose(peel.numbers, TRUTH.numbers[: len(peel.numbers)], rtol=1e-7)
    assert_allclose(list(rho.values()), 0, atol=1e-7)


def test_peels_and_other_settings_compile_nothing_more():
    def advice(result, cap):
        points = result.reference_points(cap)
        return result.to_xarray(), result.forecast(points["Fmed"].f), result.forecast(0)

    data = stock_data(TRUTH)
    advice(assess(data), np.inf)
    with compiled_programs() as names:
        options = {"taper": 15, "shrinkage": 0.3, "shrink_years": 3, "tol": 1e-6, "max_steps": 99}
        full = assess(data, **options)
        for result in (full, *retrospective(full, 3, **options).peels):
            advice(result, 900)
    assert names == []


def test_the_summary_and_forecast_follow_the_truth_and_are_differentiable():
    result = assess(stock_data(TRUTH), terminal_f=TRUTH.f[-1], mean_f_ages=(4, 8))
    series = result.recruits, result.spawning_biomass, result.mean_f, result.catch
    truth = TRUTH.numbers[:, 0], TRUTH.numbers.sum(axis=1), TRUTH.f[:, 5], TRUTH.catch.sum(axis=1)
    assert all(isinstance(values, jax.Array) for values in series)
    assert_allclose(series, truth, rtol=1e-9)
    assert list(result.reference_points()) == ["F0.1", "Fmax", "F35%SPR", "Flow", "Fmed", "Fhigh"]

    recruits = np.exp(np.log(TRUTH.numbers[-12:-2, 0]).mean())
    start = recruits + TRUTH.numbers[-1] @ np.exp(-TRUTH.f[-1] - 0.2)
    unfished = recruits + start * np.exp(-0.2)
    assert_allclose(result.forecast(0.0), (0, unfished), rtol=1e-9)

    def later_biomass(scale):
        scaled = dataclasses.replace(result, numbers=scale * result.numbers)
        return scaled.forecast(0.0)[1] + scaled.spawning_biomass[-1]

    expected = unfished + TRUTH.numbers[-1].sum()
    assert_allclose(jax.jit(jax.value_and_grad(later_biomass))(1.0), expected, rtol=1e-9)


def test_optimisers_are_imported_only_when_they_are_used():
    code = "import sys, jaxfish.assessment, jaxfish.calibration; print(*sys.modules)"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"lineax", "optax", "optimistix"} & set(found.stdout.split())


def test_failures_are_named():
    with pytest.raises(ValueError, match="No survey has the last year"):
        laurec_shepherd(TRUTH.catch, 0.2, TRUTH.index * np.nan, TIMING)
    with pytest.raises(jf.ConvergenceError, match="max_steps"):
        laurec_shepherd(TRUTH.catch, 0.2, TRUTH.index, TIMING, max_steps=1)
    with pytest.raises(ValueError, match="catch is negative"):
        vpa(-TRUTH.catch, 0.2, 0.5)
    with pytest.raises(ValueError, match="terminal_f must be greater"):
        vpa(TRUTH.catch, 0.2, 0.0)
    with pytest.raises(ValueError, match=r"natural_mortality has shape \(2,\)"):
        vpa(TRUTH.catch, [0.2, 0.2], 0.5)
