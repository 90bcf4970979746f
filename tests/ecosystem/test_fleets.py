import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.ecosystem import EffortSteps, link_tol, run_fleets, step_change
from tests.close import close_to
from tests.compiles import compiled_programs

MODEL = link_tol()


def each(by_fleet):
    return np.array([by_fleet[name] for name in MODEL.fleets])


def by_species(run, first_year):
    trawlers, coastal, seiners = each(run.mean_catch(first_year))
    return np.array([trawlers + coastal, seiners])


def test_a_separate_implementations_values():
    run = jax.device_get(run_fleets(MODEL))
    assert_allclose(
        [run.biomass["cod"][:2], run.biomass["capelin"][:2]],
        [[844.126, 1042.1], [3796.705, 4417.026]],
        atol=5e-4,
    )
    assert_allclose(each(run.catch)[:, 0], [64.845, 4.929, 588.586], atol=5e-4)
    assert_allclose(each(run.effort)[:, 1], [0.225, 0.009, 0.45])
    assert_allclose(each(run.mean_catch(30)), [195.62, 80.27, 849.42], atol=5e-3)
    assert_allclose(each(run.mean_catch(70)), [108.71, 174.43, 890.41], atol=5e-3)
    cut = run_fleets(MODEL, productivity=step_change(0.7))
    assert_allclose(each(cut.mean_catch(70)), [77.49, 103.91, 544.24], atol=5e-3)


def test_a_run_and_its_summaries_are_one_program():
    run_fleets(MODEL)
    with compiled_programs() as names:
        run = run_fleets(MODEL.changed({"learning": 0.3}), capacity={"cod": step_change(0.8)})
        summaries = run.mean_catch(30), run.present_value(50), run.profit
    assert not names
    assert all(isinstance(summary["coastal"], jax.Array) for summary in summaries)


def test_against_the_paper():
    idle = MODEL.changed(
        {"predation.rate": 0, **{f"fleets.{name}.effort": 0 for name in MODEL.fleets}}
    )
    unfished, run = jax.device_get((run_fleets(idle).biomass, run_fleets(MODEL)))
    assert_allclose([unfished["cod"][-1], unfished["capelin"][-1]], [6000, 10000], rtol=0.005)
    cod = run.biomass["cod"][20:]
    assert cod.mean() == close_to(1950, rel=0.15)
    assert 12 <= 80 / np.argmax(abs(np.fft.rfft(cod - cod.mean()))) <= 25
    for year, published in {30: (242.8, 1022.3), 50: (262.8, 977.5), 70: (273.9, 949.0)}.items():
        assert_allclose(by_species(run, year), published, rtol=0.25)


@pytest.mark.parametrize("what", ["productivity", "capacity"])
@pytest.mark.parametrize("factor", [0.9, 0.7, 0.5])
def test_cod_suffers_most_in_the_long_term(what, factor):
    reference, cut = run_fleets(MODEL), run_fleets(MODEL, **{what: step_change(factor)})
    soon, late = (by_species(cut, year) / by_species(reference, year) for year in (50, 70))
    assert late[0] < soon[0] < 1
    # For milder cuts in productivity, the check values above have capelin falling slightly more.
    assert (late[0] < late[1]) == (what == "capacity" or factor == 0.5)


def test_capelins_value_is_linear_in_its_price_and_cod_is_unaffected():
    runs = jax.vmap(lambda share: run_fleets(MODEL.changed({"stocks.capelin.share_eaten": share})))(
        np.arange(6) / 10
    )
    values = each(runs.present_value(30))
    assert_allclose(np.diff(values[2]), values[2, 1] - values[2, 0], rtol=0.01)
    assert_allclose(values[:2], np.tile(values[:2, :1], 6), rtol=0.01)
    assert values[0, 0] == close_to(each(runs.profit)[0, 0, 29:44] @ np.exp(-0.07 * np.arange(15)))


def test_any_number_of_fleets_and_any_rule():
    half = MODEL.fleets["trawlers"].replace(vessels=30.0, rule=lambda effort, catch, target: effort)
    split = jax.device_get(run_fleets(MODEL.replace(fleets={"a": half, "b": half})))
    whole = run_fleets(MODEL.replace(fleets={"a": half.replace(vessels=60.0)}))
    assert_allclose(split.catch["a"] + split.catch["b"], whole.catch["a"])
    assert (split.effort["b"] == 0.25).all()


def test_the_smooth_rule_is_differentiable():
    smooth = MODEL.changed(
        {f"fleets.{name}.rule": EffortSteps(smoothing=0.5) for name in MODEL.fleets}
    )

    def value(learning):
        return run_fleets(smooth.changed({"learning": learning})).present_value(30)["trawlers"]

    assert jax.grad(value)(0.5) == close_to(
        (float(value(0.500001)) - float(value(0.499999))) / 2e-6, rel=1e-4
    )


def test_noise_gives_replicates_that_do_not_depend_on_their_number():
    noisy = MODEL.changed({"stocks.cod.recruitment_noise": 0.4})
    few, more = (
        np.asarray(run_fleets(noisy, replicates=n, key=jax.random.key(0)).biomass["cod"])
        for n in (2, 5)
    )
    assert_allclose(few, more[:2])
    assert more[:, -1].std() > 10
    with pytest.raises(ValueError, match="need a key"):
        run_fleets(noisy)


def test_a_step_change_needs_whole_years():
    with pytest.raises(ValueError, match="years must be a whole number"):
        step_change(0.5, years=60.5)
