"""Other people's results on real stocks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxfish.assessment import AgeProfile, assess, vpa
from jaxfish.io import read_age_table, read_lowestoft


@pytest.mark.parametrize(("stock", "natural"), [("cod", [0.1] * 2 + [0.3] * 8), ("haddock", 0.2)])
def test_popes_cohort_analysis(shared, stock, natural):
    catch, expected = (
        read_age_table(shared / f"answers/pope/{stock}_{n}.csv") for n in ("catch", "expected_F")
    )
    ours = vpa(catch, natural, 0.1, method="pope", plus_group="none")
    assert_allclose(ours.fishing_mortality, expected, rtol=0, atol=0.0005)


@pytest.fixture
def plaice(shared):
    return lambda name: read_age_table(shared / f"answers/plaice/{name}.csv")


def test_flrs_vpa(plaice):
    ours = vpa(plaice("in_catch_n"), plaice("in_m"), 1.0, plus_group="linked")
    assert_allclose(ours.fishing_mortality[-5:], plaice("expected_vpa_F"), rtol=0, atol=1e-5)
    assert_allclose(ours.numbers[-4:], plaice("expected_vpa_N"), rtol=1e-4)


def test_flrs_reference_points(plaice, shared):
    def recent(name):
        return plaice(f"in_{name}").loc[2006:]

    harvest = recent("harvest")
    selectivity = harvest.div(harvest.loc[:, 2:6].mean(axis=1), axis=0).mean()
    landed = (recent("landings_n") / recent("catch_n")).mean() * recent("landings_wt").mean()
    profile = AgeProfile(selectivity, 0.1, recent("stock_wt").mean(), landed, recent("mat").mean())
    ours = [profile.f_slope(0.1).f, profile.f_max().f, profile.f_spr(0.3).f]
    expected = pd.read_csv(shared / "answers/plaice/expected_refpts.csv")["fbar_2_6"]
    assert_allclose(ours, expected, rtol=0, atol=5e-4)


@pytest.mark.parametrize("terminal_f", [0.2, 0.8])
def test_northeast_arctic_cod_is_near_the_working_groups(shared, terminal_f):
    ours = assess(
        read_lowestoft(shared / "nea_cod"),
        terminal_f=terminal_f,
        method="pope",
        mean_f_ages=(5, 10),
    )
    for name, series in (("SSB", ours.spawning_biomass), ("fbar", ours.mean_f)):
        theirs = pd.read_csv(shared / f"nea_cod_afwg2018_csv/{name}.csv", index_col=0).iloc[:60, 0]
        assert np.median(abs(series[:60] / theirs.to_numpy() - 1)) < 0.08


@pytest.mark.slow
def test_reference_points_move_with_natural_mortality_as_in_table_6(shared):
    cod, rows = read_lowestoft(shared / "nea_cod").sel(year=slice(1946, 1992)), []
    for natural in (0.1, 0.2, 0.3, 0.4):
        data = cod.assign(natural_mortality=cod["natural_mortality"] * 0 + natural)
        points = assess(data, mean_f_ages=(5, 10), shrinkage=0.5).reference_points()
        rows.append([points[name].f for name in ("Fhigh", "Fmed", "Flow", "Fmax", "F0.1")])
    assert (np.sign(np.diff(jnp.array(rows), axis=0)) == [-1, -1, -1, 1, 1]).all()
