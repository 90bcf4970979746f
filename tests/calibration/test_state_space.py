"""Fits to catches and indices, against SPiCT's answers, its equations in NumPy, and simulations."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxfish as jf
from benchmarks.simulated_stocks import production_stock
from examples.effort_fishery import MixedFishery
from jaxfish.calibration import IdentificationWarning, fit_state_space
from jaxfish.calibration.state_space import fitting
from jaxfish.calibration.state_space.dynamics import Dynamics
from jaxfish.calibration.state_space.preparing.observations import measured_stocks, observations
from jaxfish.calibration.state_space.preparing.reading import read
from jaxfish.core.laplace.series import log_density
from jaxfish.io.tables.indices import index_columns
from jaxfish.models import PellaTomlinson, Reed, Schaefer
from tests.close import close_to
from tests.compiles import compiled_programs

STATES = {"B": "biomass", "F": "f", "B_Bmsy": "relative_biomass", "F_Fmsy": "relative_f"}
POINTS = {"MSYs": "msy", "Bmsys": "b_msy", "Fmsys": "f_msy", "catch_next_year": "catch"}
POINTS |= {f"{name[:-1]}d": f"deterministic_{POINTS[name]}" for name in ("MSYs", "Bmsys", "Fmsys")}
PARAMETERS = {"logK": "capacity", "logq": "catchability", "logsdb": "noise", "r": "growth"}
PARAMETERS |= {"logsdf": "fishing_noise", "logsdi": "index_noise", "logsdc": "catch_noise"}
ROWS = 48  # empty years change nothing, and give all the stocks one compiled program


def padded_fit(model, catch, index, **options):
    columns = (np.r_[own, [np.nan] * (ROWS - len(own))] for own in (catch, index))
    return fit_state_space(model, *columns, **options)


def indexed(seed, **options):
    catch, biomass = production_stock(seed, **options)
    return catch, 0.01 * biomass[:, 0] * np.random.default_rng([seed, 1]).lognormal(
        0, 0.1, len(catch)
    )


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["albacore", "hake", "lobster"])
@pytest.mark.parametrize(("variant", "model"), [("n2", Schaefer()), ("default", PellaTomlinson())])
def test_spicts_answers(stock, variant, model, shared):
    def answers(name):
        return pd.read_csv(shared / "answers/spict" / f"{name}.csv", index_col=0)

    data, states = answers(stock), answers(f"{stock}_{variant}_states")
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        fit = padded_fit(model, data["catch"], data["index"])
    is_vague = states["logB_Bmsy_se"].iloc[-2] > np.log(10) / 3.92
    assert ["too little contrast" in str(doubt.message) for doubt in doubts] == [True] * int(
        is_vague
    )
    objective = answers("fits").set_index("variant", append=True)["objective"][stock, variant]
    assert -fit.log_likelihood == close_to(objective, abs=1e-4)

    def check(found, error, expected, expected_error):
        np.testing.assert_allclose(found, expected, 1e-3)
        np.testing.assert_allclose(error, expected_error, 0.01)

    for theirs, name in STATES.items():
        found = (table[name][: len(states), 0] for table in (fit.quantities, fit.log_errors))
        check(*found, states[theirs], states[f"log{theirs}_se"])
    points, parameters = (
        answers(f"{stock}_{variant}_{n}") for n in ("reference_points", "parameters")
    )
    for theirs, name in POINTS.items():
        found = (table[name][len(data), 0] for table in (fit.quantities, fit.log_errors))
        check(*found, *points.loc[theirs, ["estimate", "log_se"]])
    parameters.loc["r"] = points.loc["r", ["log_estimate", "log_se"]].to_numpy()
    for theirs, name in (
        PARAMETERS | {"logn": "shape"} if variant == "default" else PARAMETERS
    ).items():
        value = fit.estimates[name] + (name == "shape")
        log, error = parameters.loc[theirs]
        check(value, fit.standard_errors[name] / value, np.exp(log), error)


@pytest.mark.slow
def test_priors_peels_and_refits_share_the_fits_programs():
    catch, index = indexed(0, years=ROWS)
    fit, key = padded_fit(Schaefer(), catch, index), jax.random.key(0)
    jax.random.normal(key, (2, len(fit.names)))
    with compiled_programs() as compiled:
        firm = padded_fit(
            Schaefer(), catch, index, priors={"growth": (0.3, 0.001), "noise": (0.1, 0)}
        )
        peels, rho = fit.retrospective(2)
        refits = fit.refits(key=key, count=2)
    assert not compiled
    assert (firm.model.growth, firm.model.noise[0, 0]) == close_to((0.3, 0.1), rel=1e-3)
    assert refits.log_likelihood == close_to([fit.log_likelihood] * 2)
    short = padded_fit(Schaefer(), catch[:-2], index[:-2])
    assert peels[1].log_likelihood == close_to(short.log_likelihood)
    assert peels[1].present_stock == close_to(short.present_stock, rel=1e-4)
    assert abs(rho["relative_biomass"]) < 0.1


@pytest.mark.slow
def test_float32_gives_the_same_fit_in_its_own_precision():
    double = padded_fit(Schaefer(), *indexed(0))
    with jax.enable_x64(False):
        single = padded_fit(Schaefer(), *indexed(0))
        assert single.model.growth.dtype == single.retrospective(1).peels[0].covariance.dtype == "f"
    assert single.standard_errors == close_to(double.standard_errors, rel=1e-4)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
def test_data_without_contrast_are_never_just_a_number(seed):
    rng = np.random.default_rng(seed)
    catch, index = rng.lognormal(4, 0.1, 30), rng.lognormal(0, 0.05 * (1 + seed), 30)
    with pytest.raises((IdentificationWarning, jf.ConvergenceError)):
        padded_fit(Schaefer(), catch, index, max_steps=100)


@pytest.mark.slow
def test_a_code_for_a_gap_that_is_fitted_as_data_is_doubted():
    catch, index = indexed(0)
    index[[5, 20]] = 99999
    with pytest.warns(IdentificationWarning) as doubts:
        padded_fit(Schaefer(), catch, index)
    assert "log SD of over 1: index_noise" in str(doubts[-1].message)


@pytest.mark.slow
def test_a_last_catch_in_another_unit_is_doubted():
    catch, index = indexed(0)
    catch[-1] /= 1000
    with pytest.warns(IdentificationWarning) as doubts:
        padded_fit(Schaefer(), catch, index)
    assert any("a catch in another unit" in str(doubt.message) for doubt in doubts)


class OwnLogistic(jf.ControlProblem):
    """Schaefer's model with effort for a control, and a noise of its own."""

    discount: float = 0.05
    rate: float = jf.parameter(0.3, fit="positive")
    size: float = jf.parameter(2000.0, fit="positive")
    sigma: float = 0.0
    efficiency: float = 0.01

    def drift(self, x, u):
        return self.rate * x * (1 - x / self.size) - self.efficiency * u * x

    def diffusion(self, x):
        return self.sigma * x[:, None]

    def reward(self, x, u):
        return self.efficiency * u[0] * x[0] - 0.1 * u[0] ** 2

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, 100.0)


@pytest.mark.slow
def test_a_users_model_is_fitted_like_the_built_in_one_and_has_a_gradient():
    catch, index = indexed(0, years=ROWS)
    built_in = padded_fit(Schaefer(), catch, index)
    own = padded_fit(OwnLogistic(), catch, index)
    found = own.model.rate, own.model.size, own.model.sigma
    assert found == close_to(
        [built_in.estimates[n] for n in ("growth", "capacity", "noise")], rel=2e-3
    )
    for name in ("msy", "b_msy"):
        for tables in ("quantities", "log_errors"):
            closed_form = getattr(built_in, tables)[f"deterministic_{name}"][-1]
            assert getattr(own, tables)[name][-1] == close_to(closed_form, rel=2e-3)

    def capacity(factor):
        return fit_state_space(Schaefer(), factor * catch, index).model.capacity

    assert jax.grad(capacity)(1.0) == close_to(built_in.model.capacity, rel=1e-4)


@pytest.mark.slow
@pytest.mark.long
def test_a_model_in_years_is_recovered_and_its_quota_has_an_interval():
    truth, rng, stocks = (
        Reed(noise=0.15, growth=2.0, crowding=0.01),
        np.random.default_rng(0),
        [100.0],
    )
    shares = np.exp(np.log(0.3) + 0.8 * np.sin(np.arange(60) / 5) + rng.normal(0, 0.1, 60))
    for share in shares:
        left = stocks[-1] * (1 - share)
        stocks.append(2 * left / (1 + 0.01 * left) * rng.lognormal(-(0.15**2) / 2, 0.15))
    catch, index = shares * stocks[:-1], stocks[:-1] * rng.lognormal(1, 0.1, 60)
    fit = fit_state_space(Reed(), catch * rng.lognormal(0, 0.05, 60), index)
    for name in ("growth", "crowding", "noise"):
        assert abs(fit.estimates[name] - getattr(truth, name)) < 2.5 * fit.standard_errors[name]
    growth = float(fit.model.growth * np.exp(-(fit.model.noise**2) / 2))  # with no shock
    crowding = float(fit.model.crowding)
    escapement = (growth**0.5 - 1) / crowding
    assert fit.quantities["msy"][-1] == close_to([crowding * escapement**2])
    assert fit.quantities["b_msy"][-1] == close_to([growth**0.5 * escapement])

    grid = jf.Grid.uniform([0.0], [600.0], [301])
    found = jf.calibration.quota_intervals(fit, grid=grid, replicates=60)
    best = stocks[-1] - ((0.95 * 2) ** 0.5 - 1) / 0.01
    assert found.lower < best < found.upper
    known_stock = jf.calibration.quota_intervals(fit, fit.present_stock, grid, replicates=60)
    assert known_stock.upper - known_stock.lower < 0.7 * (found.upper - found.lower)


@pytest.mark.slow
@pytest.mark.long
def test_the_three_species_model_is_fitted_to_its_history():
    history, stocks = jf.io.barents_sea_history(), ["capelin", "cod", "herring"]
    catches = history[["capelin_catch", "cod_catch"]].clip(lower=1)
    model, exact = jf.models.CapelinCodHerring(), {"catchability": (1.0, 0.0)}
    with (
        pytest.warns(IdentificationWarning, match="opened and closed"),  # as capelin's did
        pytest.warns(IdentificationWarning, match="MSY or B/Bmsy: capelin"),
    ):
        fit = fit_state_space(model, catches, history[stocks[::-1]], priors=exact, steps_per_year=4)
    cod = fit.summary().loc["cod"]
    np.testing.assert_allclose(cod["biomass"][:-1], history["cod"], 0.25)
    assert abs(fit.model.cod_growth - model.cod_growth) < 0.15
    assert fit.model.noise.shape == (3, 3)
    assert fit.summary().loc["herring", "f"].isna().all()


@pytest.mark.slow
@pytest.mark.long
def test_a_model_without_noise_gains_it_through_the_commands(run, tmp_path):
    cod, haddock = indexed(0, capacity=4000), indexed(1, growth=0.6)
    columns = ["cod_catch", "cod index", "haddock_catch", "haddock index"]
    table = pd.DataFrame(
        np.array([*cod, *haddock]).T, pd.RangeIndex(1980, 2020, name="year"), columns
    )
    table.to_csv(tmp_path / "data.csv")
    name = "examples/effort_fishery.py:MixedFishery"
    flags = "--method state-space --steps-per-year 2 --peels 0 --refits 0 --json --out".split()
    found = run("fit", name, tmp_path / "data.csv", *flags, tmp_path)
    points = pd.DataFrame(found["reference_points"]).set_index(["quantity", "stock"])["estimate"]
    assert points["msy"].to_dict() == close_to({"cod": 500, "haddock": 150})
    model = jf.io.load_parameters(MixedFishery(), tmp_path / "parameters.json")
    noise = np.asarray(pickle.loads(pickle.dumps(model)).diffusion(jnp.ones(2)))
    estimates = pd.DataFrame(found["estimates"])[:2]
    np.testing.assert_allclose(noise, np.diag(estimates["estimate"]))
    assert (abs(estimates["estimate"] - 0.08) < 2.5 * estimates["standard_error"]).all()


@pytest.mark.slow
@pytest.mark.long
def test_two_commands_take_hake_to_a_quota(run, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hake = shared / "answers/spict/hake.csv"
    fitted = run("fit", "pella-tomlinson", hake, "--method=state-space", "--out=hake", "--json")
    economics = "--set=demand_slope=0.01", "--set=cost=2000"
    solved = run(
        "solve", "pella-tomlinson", "--parameters=hake/parameters.json", *economics, "--json"
    )
    assert fitted["log_likelihood"] == close_to(-4.444089499, abs=1e-4)
    assert fitted["warnings"] == solved["warnings"] == []
    assert (tmp_path / "hake/kobe.png").exists()
    stock, quota = ([row[end] for end in ("estimate", "lower", "upper")] for row in solved["quota"])
    assert stock == close_to(1846.4 * np.exp([0, -1.96 * 0.33568, 1.96 * 0.33568]), rel=1e-3)
    assert quota == close_to([326, 207, 387], rel=0.07)  # another JAX may draw otherwise


@pytest.mark.slow
@pytest.mark.long
def test_sampling_the_joint_density_agrees_with_laplaces_method():
    from examples.sample_posterior import cod_fit, sample

    fit = cod_fit()
    for name, draws in sample(fit, jax.random.key(0)).items():
        assert abs(np.median(draws) - fit.estimates[name]) < 0.7 * fit.standard_errors[name]
        assert np.std(np.log(draws)) == close_to(
            fit.standard_errors[name] / fit.estimates[name], rel=0.35
        )


def series_of(monkeypatch, *arguments, **options):
    """What `fit_state_space` would fit."""

    class Reached(Exception):
        pass

    def stop(series, start):
        raise Reached(series, start)

    monkeypatch.setattr(fitting, "estimate", stop)
    with pytest.raises(Reached) as reached:
        fit_state_space(*arguments, **options)
    return reached.value.args


def test_the_density_with_two_indices_in_mid_year_is_spicts(monkeypatch):
    rng = np.random.default_rng(0)
    catch, indices = rng.lognormal(4, 0.3, 12), rng.lognormal(0, 0.3, (12, 2))
    catch[3] = indices[:4, 1] = np.nan
    series, start = series_of(monkeypatch, PellaTomlinson(), catch, indices, timing=[0.3, 0.99])
    parameters, states = (own + rng.normal(0, 0.1, own.shape) for own in start[:2])

    growth, size, n, sd_b, *q, sd_1, sd_2, sd_catch, sd_f = np.exp(parameters)
    b, f = states.reshape(-1, 2).T
    change = growth / (n - 1) * (1 - (np.exp(b) / size) ** (n - 1)) - np.exp(f) - sd_b**2 / 2
    terms = [
        (np.diff(b), change[:-1] / 16, sd_b / 4),
        (np.diff(f), 0, sd_f / 4),
        (np.log(catch), np.log(np.exp(b + f)[: 12 * 16].reshape(12, 16).mean(axis=1)), sd_catch),
        (np.log(indices[:, 0] / q[0]), b[5::16][:12], sd_1),
        (np.log(indices[:, 1] / q[1]), b[16::16][:12], sd_2),
        (np.log([n / 2, sd_1 / sd_b, sd_2 / sd_b, sd_catch / sd_f]), 0, 2),
        ([b[0] - np.log(size), f[0]], -0.2234, 10),
        (np.log(0.2), -0.9162907, 10),
    ]
    expected = sum(np.nansum(stats.norm.logpdf(*term)) for term in terms)
    assert jax.jit(log_density)(series, parameters, states) == close_to(expected, rel=1e-10)


def test_a_prior_may_be_an_array(monkeypatch):
    priors = {"growth": np.array([0.4, 0.3])}
    series, _ = series_of(monkeypatch, Schaefer(), np.ones(20), np.ones(20), priors=priors)
    at = series.coordinates.names.index("growth")
    assert (series.priors.mean[at], series.priors.sd[at]) == close_to((np.log(0.4), 0.3))


def test_series_are_aligned_by_their_years():
    catch = pd.Series([1.0, 2, 3], [2002, 2000, 2001])
    spring, autumn = pd.Series([4.0, 5], [1999.25, 2001.25]), pd.Series([6.0], [2003.75])
    data = observations(catch, {"spring": spring, "autumn": autumn}, None, None)
    assert data.years == range(1999, 2005)
    found = np.nan_to_num(np.exp(np.c_[data.catches, data.indices]))
    np.testing.assert_allclose(
        found.T, [[0, 2, 3, 1, 0, 0], [4, 0, 5, 0, 0, 0], [0, 0, 0, 0, 6, 0]]
    )
    assert (data.timing[2, 0], data.timing[4, 1]) == (0.25, 0.75)
    assert fitting._present(data) == 5

    rows = observations([1, 2, 3], [[1, 2], [3, 4], [5, 6]], [2000, 2001, 2003], [0, 0.5])
    series = observations([1, 2, 3], [[1, 3, 5], [2, 4, 6]], [2000, 2001, 2003], [0, 0.5])
    np.testing.assert_array_equal(rows.indices, series.indices)
    assert np.isnan(rows.catches[:, 0]).tolist() == [False, False, True, False, True]


class Growing(Schaefer):
    def drift(self, x, u, time=0.0):
        return (1 + time) * super().drift(x, u)


class Effort(Reed):
    def transition(self, x, u, shock):
        return super().transition(x, x * -jnp.expm1(-0.1 * u), shock)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"catches": np.ones(19)}, "one row for each year"),
        ({"catches": np.ones((20, 2))}, "a column for each of the 1 fished"),
        ({"catches": ["a"] * 20}, "must hold numbers"),
        ({"indices": [1.0] * 4 + [np.nan] * 16}, "Too few data"),
        ({"indices": [np.inf] * 20}, "infinite"),
        ({"years": [2000] * 20}, "two values in one year"),
        ({"years": np.arange(20) * 1000}, "the limit is 2,000 years"),
        ({"timing": 6}, "share of the year"),
        ({"timing": [0.1, 0.2]}, "timing needs one number"),
        ({"index_of": "cod"}, "Unknown stock"),
        ({"priors": {"grwth": (1, 1)}}, "Did you mean 'growth'"),
        ({"priors": {"growth": (-1, 1)}}, "positive median"),
        ({"priors": {"n": (2, 0)}}, "set the model's shape"),
        ({"bounds": {"noise": (0.5, 0.1)}}, "leave no room"),
        ({"bounds": {"noise": (None, 0)}}, "leave no room"),
        ({"fixed": "noise"}, "first set it in the model"),
        ({"model": Growing()}, "do not read the time"),
        ({"model": Effort()}, "not a stock's catch, the share"),
        ({"model": jf.models.Investment()}, "needs a fishery"),
        (
            {"model": jf.models.CapelinCod(noise=[[0.2], [0.2]]), "catches": np.ones((20, 2))},
            "rank 1",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, message):
    arguments = {"model": Schaefer(), "catches": np.ones(20), "indices": np.ones(20)} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        fit_state_space(**arguments)


def test_zeros_and_short_series_are_doubted():
    with pytest.raises(UserWarning, match="catch is zero or negative in 3, which is read as miss"):
        fit_state_space(Schaefer(), np.arange(20) != 3, np.ones(20))
    with pytest.raises(IdentificationWarning, match="only 8 values"):
        fit_state_space(Schaefer(), np.ones(8), np.ones(8))


def test_shares_caught_before_growth_are_told_from_the_code():
    reading = read(jf.models.ThreeSpecies(), [None, None])
    assert reading.fishery[2:] == ((0, 1), ("share", "share"), (True, True))
    assert reading.noise_scales == ["noise"]
    assert "threshold" not in reading.growth
    with pytest.raises(ValueError, match="in this order: prey_x, prey_y"):
        read(jf.models.ThreeSpecies(), ["prey_y_catch", "prey_x_catch"])


class Instantaneous(Reed):
    def transition(self, x, u, shock):
        return super().transition(x, x * -jnp.expm1(-u), shock)


class CaughtLast(Reed):
    def transition(self, x, u, shock):
        return super().transition(x, 0 * u, shock) - u


@pytest.mark.parametrize(
    ("model", "form", "before"),
    [(Reed(), "catch", True), (Instantaneous(), "f", True), (CaughtLast(), "catch", False)],
)
def test_each_form_of_yearly_control_takes_the_same_share(model, form, before):
    reading = read(model.replace(noise=1e-6), [None])
    assert reading.fishery[3:] == ((form,), (before,))
    change = Dynamics(reading.model, reading.fishery).change(np.log([20.0]), np.array([0.5]))[0]
    assert 20 * np.exp(change) == close_to([40 if before else 50])


def test_one_unnamed_stock_takes_two_indices_and_no_parameter_of_its_effort(monkeypatch):
    series, _ = series_of(monkeypatch, OwnLogistic(), np.ones(20), np.ones((20, 2)))
    assert series.measured == (0, 0)
    assert series.coordinates.names[:4] == ("rate", "size", "sigma", "catchability_1")


def test_masks_year_columns_and_a_series_own_years_are_kept():
    masked = np.ma.masked_equal([1, 999, 3], 999)
    table = pd.DataFrame({"Year": [1998, 1999, 2000], "index": [1.0, 2, 3]})
    data = observations(masked, table, [2000, 2001, 2002], None)
    found = np.nan_to_num(np.exp(np.c_[data.catches, data.indices]))
    np.testing.assert_allclose(found.T, [[0, 0, 1, 0, 3, 0], [1, 2, 3, 0, 0, 0]])
    cut = pd.Series([1.0, 2], [7, 8])
    assert observations(cut, [1, 2], [2000, 2001], None).years == range(2000, 2003)
    dated = pd.Series([1.0, 2], pd.to_datetime(["2000-07-02", "2001-01-01"]))
    assert observations(dated, dated, None, None).timing[:2, 0] == close_to([0.5, 0], abs=0.01)


def test_row_numbers_with_gaps_are_aligned_and_unclear_indices_refused():
    table = pd.DataFrame({"catch": [1, np.nan, 3], "index": [1, 2, np.nan]})
    data = observations(table["catch"].dropna(), table["index"].dropna(), None, None)
    np.testing.assert_allclose(np.exp(np.c_[data.catches, data.indices])[:3], table)
    with pytest.raises(ValueError, match="say in `index_of`"):
        measured_stocks(["cod", "acoustic"], None, ["capelin", "cod"])
    with pytest.raises(ValueError, match="timing cannot be traced"):
        jax.jit(lambda timing: observations([1, 2], [1, 2], None, timing))(0.5)


def test_a_files_indices_are_found_by_their_headers(tmp_path):
    (path := tmp_path / "data.csv").write_text(
        "Year,Index 2,Catch,Index (kg/h),Trawl survey\n2000,1,2,3,4\n"
    )
    with pytest.warns(
        jf.io.FileWarning, match=r"'Trawl survey' was not read.*--column index_3=HEADER"
    ):
        found = index_columns(path, ["biomass"], {}, None)
    assert list(found.items()) == [("index", "Index (kg/h)"), ("index_2", "Index 2")]
    assert len(index_columns(path, ["biomass"], {"index_3": "Trawl survey"}, None)) == 3
    with pytest.raises(jf.io.FileError, match="no column is called 'cod_index'"):
        index_columns(path, ["cod", "capelin"], {}, None)
    path.write_text("year,capelin_index,cod_index_10,cod index 2\n2000,1,2,3\n")
    found = index_columns(path, ["cod", "capelin"], {}, None)
    assert list(found) == ["cod_index_2", "cod_index_10", "capelin_index"]


@pytest.mark.parametrize(
    "line",
    [
        "fit schaefer data.csv --prior growth=1,1",
        "fit schaefer data.csv --method state-space --bootstrap 9",
        "assess stock --refits 2",
        "assess stock --method state-space --terminal-f 0.3",
    ],
)
def test_a_flag_of_the_other_method_is_refused(line, run):
    assert line.split()[-2] in run(*line.split(), refused=True)
