"""The state-space assessment, against SAM's answers, its equations in NumPy, and simulations."""

import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxfish as jf
from benchmarks.simulated_stocks import aged_stock
from jaxfish.assessment import AssessmentWarning, Couplings, StockData, assess_state_space
from jaxfish.assessment.state_space.couplings import completed
from jaxfish.assessment.state_space.layout import layout_of
from jaxfish.assessment.state_space.starting import series_of
from jaxfish.core.laplace.series import log_density
from jaxfish.io.couplings import read_couplings, write_couplings
from tests.close import close_to
from tests.compiles import compiled_programs

SUMMARY = {"R": "recruits", "SSB": "spawning_biomass", "Fbar": "mean_f"}


def sams_couplings(answers, fleets):
    keys = pd.read_csv(answers / "keys.csv", index_col=["key", "fleet"])

    def rows(name):
        return keys.loc[name].to_numpy().tolist()

    scales = answers / "catch_scale_keys.csv"
    return Couplings(
        rows("keyLogFsta")[0],
        rows("keyVarF")[0],
        rows("keyVarLogN")[0],
        dict(zip(fleets, rows("keyLogFpar")[1:], strict=True)),
        dict(zip(["catch", *fleets], rows("keyVarObs"), strict=True)),
        pd.read_csv(scales, index_col=0).T.to_dict("list") if scales.exists() else {},
    )


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["nscod", "nea_cod", "nss_herring"])
def test_sams_answers(stock, shared):
    answers = shared / "answers/sam" / stock
    data = jf.io.read_lowestoft(answers / "lowestoft" if stock == "nscod" else shared / stock)
    settings = pd.read_csv(answers / "settings.csv", index_col=0)["value"]
    ages = int(settings["fbar_first_age"]), int(settings["fbar_last_age"])
    couplings = sams_couplings(answers, data["fleet"].values.tolist())
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        own = couplings if stock == "nscod" else None
        result = assess_state_space(data, couplings=own, mean_f_ages=ages)
    assert result.couplings == couplings
    assert -result.log_likelihood == close_to(pd.read_csv(answers / "fit.csv")["nll"][0], abs=1e-4)
    if stock == "nss_herring":
        assert "variance has run to zero: observation_sd (catch" in str(doubts.pop().message)
        return
    assert not doubts

    parameters, summary = (pd.read_csv(answers / f"{n}.csv") for n in ("parameters", "summary"))
    np.testing.assert_allclose(result.mode[0], parameters["estimate"], atol=1e-3)
    np.testing.assert_allclose(result._fit.standard_errors, parameters["se"], 0.01)
    for theirs, name in SUMMARY.items():
        found = np.array([getattr(result, name), *result.interval(name)]).T
        np.testing.assert_allclose(
            found, summary[[theirs, f"{theirs}_low", f"{theirs}_high"]], 1e-3
        )
        np.testing.assert_allclose(result.log_errors[name], summary[f"log{theirs}_se"], 0.01)
    for file, found in (("n.csv", result.numbers), ("f.csv", result.fishing_mortality)):
        np.testing.assert_allclose(found, pd.read_csv(answers / file, index_col=0), 1e-3)

    with compiled_programs() as compiled:
        peels, rho = jf.assessment.retrospective(result)
    assert not compiled
    theirs, mohn = (pd.read_csv(answers / f"{name}.csv") for name in ("retro", "mohn"))
    assert [-peel.log_likelihood for peel in peels] == close_to(theirs["nll"].values, abs=1e-4)
    assert rho == close_to({name: mohn[own][0] for own, name in SUMMARY.items()}, abs=0.005)


@pytest.mark.slow
@pytest.mark.long
def test_the_intervals_cover_the_last_spawning_biomass_of_200_stocks_in_one_batch():
    stocks = [aged_stock(seed) for seed in range(200)]
    couplings = completed(Couplings(), stocks[0].data)

    def last_interval(data):
        result = assess_state_space(data, couplings=couplings, mean_f_ages=(2, 4), throw=False)
        lower, upper = result.interval("spawning_biomass")
        return lower[-1], upper[-1], result.converged

    batch, truth = jax.tree.map(lambda *tables: np.stack(tables), *stocks)
    lower, upper, converged = jax.device_get(jax.jit(jax.vmap(last_interval))(batch))
    assert converged.all()
    assert 0.90 <= np.mean((lower < truth[:, -1]) & (truth[:, -1] < upper)) <= 0.98


def with_biomass_indices(seed):
    data, spawning = aged_stock(seed)
    index = spawning * np.random.default_rng(seed).lognormal(-3, 0.2, (2, 30))
    index[0, :6] = np.nan
    return dataclasses.replace(
        data,
        f_before_spawning=data.f_before_spawning + 0.1,
        m_before_spawning=data.m_before_spawning + 0.3,
        biomass_index=index[..., None],
        biomass_timing=np.array([[0.0, 0.2], [0.6, 0.8]]),
        biomass_fleets=("eggs", "trawl"),
    )


@pytest.mark.parametrize("correlation", ["ar1", "equal", "none"])
def test_the_density_with_indices_of_biomass_is_that_of_its_equations(correlation):
    data, rng = with_biomass_indices(0), np.random.default_rng(1)
    given = Couplings(f_correlation=correlation, biomass={"trawl": "total"})
    layout = layout_of(couplings := completed(given, data), data)
    parameters, states = rng.normal(-0.5, 0.2, len(layout.names)), rng.normal(-1, 0.3, (31, 9))
    states[:, :5] += 10
    parameters[13:] = 0.7
    series = series_of(data, couplings, layout, (2, 4))

    log_q, (sd_f, sd_recruits, sd_n, *sds) = parameters[:6], np.exp(parameters[6:13])
    n, f, m = np.exp(states[:, :5]), np.exp(states[:-1, [5, 6, 7, 8, 8]]), data.natural_mortality
    distance = abs(np.subtract.outer(range(4), range(4)))
    rho = 0 if correlation == "none" else np.tanh(parameters[13])
    covariance = sd_f**2 * rho ** (distance if correlation == "ar1" else np.sign(distance))
    left = n[:-1] * np.exp(-f - m)
    expected = np.c_[n[:-1, 0], left[:, :3], left[:, 3:].sum(axis=1)]
    mass = n[:-1] * data.stock_weight
    predicted = (
        n[:-1] * f / (f + m) * (1 - np.exp(-f - m)),
        np.exp(log_q[[0, 1, 2, 3, 3]]) * n[:-1] * np.exp(-0.5 * (f + m)),
        np.exp(log_q[4]) * (mass * data.maturity * np.exp(-0.1 * f - 0.3 * m)).sum(axis=1),
        np.exp(log_q[5]) * (mass * np.exp(-0.7 * (f + m))).sum(axis=1),
    )
    observed = data.catch_numbers, data.index[0], *data.biomass_index[..., 0]
    terms = [
        stats.multivariate_normal.logpdf(np.diff(states[:, 5:], axis=0), cov=covariance),
        stats.norm.logpdf(np.log(n[1:] / expected), 0, [sd_recruits, *[sd_n] * 4]),
        *(
            stats.norm.logpdf(np.log(o / p), 0, s)
            for o, p, s in zip(observed, predicted, sds, strict=True)
        ),
    ]
    found = jax.jit(log_density)(series, parameters, states.ravel())
    assert found == close_to(sum(map(np.nansum, terms)), rel=1e-12)


def as_dataset(data):
    axes = {"year": list(data.years), "age": list(data.ages)}
    names = "catch_numbers natural_mortality stock_weight catch_weight maturity".split()
    dataset = xr.Dataset({name: xr.DataArray(getattr(data, name), axes) for name in names})
    by_fleet = {"fleet": ["survey"]}
    return dataset.assign(
        survey_catch=xr.DataArray(data.index, by_fleet | axes),
        survey_effort=xr.DataArray(np.ones((1, 30)), by_fleet | {"year": axes["year"]}),
        survey_start=("fleet", [0.4]),
        survey_end=("fleet", [0.6]),
        biomass_index=(("biomass_fleet", "year"), data.biomass_index[:1, :, 0]),
        biomass_start=("biomass_fleet", [0.0]),
        biomass_end=("biomass_fleet", [0.2]),
    ).assign_coords(biomass_fleet=["eggs"])


def projected_from_file(saved, f, replicates=200_000):
    """The catch and the next spawning biomass, from nothing but the file."""
    rng, ages = np.random.default_rng(0), saved.sizes["age"]
    recent = saved.isel(year=slice(-3, None)).mean("year")
    state = rng.multivariate_normal(saved["last_state"], saved["last_state_covariance"], replicates)
    shocks = rng.multivariate_normal(0 * state[0], saved["process_covariance"], replicates)
    fishing = np.exp(state) @ saved["f_of_age"].values.T
    fishing *= f / fishing[:, saved["in_mean_f"] == 1].mean(axis=1, keepdims=True)
    numbers, total = np.exp(state[:, :ages]), fishing + recent["natural_mortality"].values
    left = numbers * np.exp(-total)
    later = np.c_[numbers[:, 0], left[:, :-2], left[:, -2:].sum(axis=1)] * np.exp(shocks[:, :ages])
    catch = (numbers - left) * fishing / total @ recent["catch_weight"].values
    return catch, later @ (recent["stock_weight"] * recent["maturity"]).values


@pytest.mark.slow
def test_the_command_finds_the_truth_and_saves_all_that_its_catch_options_need(run, tmp_path):
    jf.io.write_lowestoft(as_dataset(with_biomass_indices(2)), tmp_path / "stock")
    (tmp_path / "own.toml").write_text('f_correlation = "none"\ncatchability.survey = [0,1,2,3,-1]')
    flags = "--method state-space --peels 1 --refits 1 --json --out".split()
    found = run(
        "assess", tmp_path / "stock", "--couplings", tmp_path / "own.toml", *flags, tmp_path
    )
    assert found["warnings"] == []
    assert found["refits"][0]["log_likelihood"] == close_to(found["log_likelihood"])
    summary, truth = pd.DataFrame(found["summary"]), aged_stock(2).spawning_biomass
    inside = (summary["spawning_biomass_lower"] < truth) & (
        truth < summary["spawning_biomass_upper"]
    )
    assert inside.mean() > 0.8
    residuals = pd.DataFrame(found["residuals"])
    assert set(residuals["series"]) == {"catch", "survey", "eggs"}
    assert residuals["residual"].std() == close_to(1, abs=0.1)

    saved = jf.io.load_dataset(tmp_path / "assessment.nc", "assessment")
    assert saved["last_state_year"] == 2020
    assert found["catch_options"][0]["catch_upper"] == 0
    for option in found["catch_options"][:2]:
        for name, draws in zip(
            ("catch", "spawning_biomass"), projected_from_file(saved, option["f"]), strict=True
        ):
            ours = [option[f"{name}_lower"], option[name], option[f"{name}_upper"]]
            assert ours == close_to(np.quantile(draws, [0.025, 0.5, 0.975]), rel=0.03)


@pytest.mark.slow
def test_first_cohorts_that_are_never_seen_get_a_prior_and_a_warning():
    data, truth = aged_stock(2)
    catch, index = data.catch_numbers.copy(), data.index.copy()
    catch[:2, 2:] = index[0, :2, 2:] = np.nan
    catch[1:4, -1] /= 5  # so that the unseen fish seem to have been fewer than none
    index[0, 1:4, -1] /= 5
    with pytest.warns(AssessmentWarning, match="age 3-5 in 1990 are never seen"):
        result = assess_state_space(dataclasses.replace(data, catch_numbers=catch, index=index))
    lower, upper = result.interval("spawning_biomass")
    assert lower[-1] < truth[-1] < upper[-1]


def test_all_surveys_keeps_a_later_year_and_an_index_of_biomass():
    dataset = as_dataset(with_biomass_indices(0))
    dataset["catch_numbers"][-1] = dataset["stock_weight"][-1] = np.nan
    with pytest.warns(AssessmentWarning, match="stock_weight were taken from the years beside"):
        data = StockData.from_xarray(dataset, all_surveys=True)
    assert (data.years[-1], data.biomass_fleets) == (2019, ("eggs",))
    assert data.until(2000).biomass_index.shape == (1, 11, 1)


def test_plus_age_pools_the_catch_and_the_survey():
    whole = with_biomass_indices(0)
    data = StockData.from_xarray(as_dataset(whole), all_surveys=True, plus_age=3)
    np.testing.assert_allclose(data.catch_numbers[:, 2], whole.catch_numbers[:, 2:].sum(axis=1))
    np.testing.assert_allclose(data.index[0, :, 2], whole.index[0, :, 2:].sum(axis=1))
    mass = (own.catch_numbers * own.catch_weight for own in (data, whole))
    np.testing.assert_allclose(*(np.sum(own, axis=1) for own in mass))


def test_couplings_are_written_and_read_back(tmp_path):
    data = dataclasses.replace(with_biomass_indices(0), fleets=('Vår "Q1"\\',))
    given = Couplings(catchability={"eggs": [0]}, catch_scale={1995: [0, 0, 1, 1, -1]})
    write_couplings(couplings := completed(given, data), data.ages, tmp_path / "c.toml")
    assert read_couplings(tmp_path / "c.toml", data) == couplings
    assert couplings.catchability[data.fleets[0]] == [1, 2, 3, 4, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f_state = [0]", "Did you mean 'f_states'"),
        ("f_states = [0, 1, 2]", "f_states needs 5 whole numbers"),
        ("f_states = [-1, 0, 1, 2, 2]", "other than -1 at age 1"),
        ("n_variance = [0, 1, 1, 1, 0.5]", "whole numbers"),
        ("catchability = [0, 1, 2, 3, 3]", "by fleet or year"),
        ("catchability.surveys = [0, 1, 2, 3, 3]", "Did you mean 'survey'"),
        ("catch_scale.1890 = [0, 0, 0, 0, 0]", "'1890'"),
        ('f_correlation = "AR"', "Choose from: ar1"),
        ("f_states = [0,", "not valid TOML"),
    ],
)
def test_wrong_couplings_are_refused(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(jf.io.FileError, match=message):
        read_couplings(tmp_path / "c.toml", aged_stock(0).data)


def test_data_that_cannot_be_assessed_are_refused():
    data = aged_stock(0).data
    without_survey = {"index": data.index[:0], "timing": data.timing[:0], "fleets": ()}
    for wrong, message in (
        (data.until(1993), "takes 5 to"),
        (dataclasses.replace(data, **without_survey), "needs a survey"),
        (dataclasses.replace(data, index=0 * data.index), "Every survey value"),
        (dataclasses.replace(data, index=np.inf * data.index), "infinite"),
    ):
        with pytest.raises(ValueError, match=message):
            assess_state_space(wrong)
    with pytest.raises(ValueError, match="Pass the `couplings`"):
        jax.jit(assess_state_space)(data)
    with jax.enable_x64(False), pytest.raises(ValueError, match="cannot run in float32 under jit"):
        jax.jit(assess_state_space)(data)
    closed = dataclasses.replace(
        data, catch_numbers=data.catch_numbers * (np.arange(30) != 9)[:, None]
    )
    with pytest.raises(AssessmentWarning, match="Nothing was caught in 1999"):
        assess_state_space(closed)
