"""A state-space fit's result."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfish.assessment.peels import Retrospective, each_peel, mohns_rho
from jaxfish.calibration.fitting import IdentificationWarning, parameter_table, shown
from jaxfish.calibration.state_space.coordinates import numbered
from jaxfish.calibration.state_space.density import Production
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import plain, require_choice
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.laplace.diagnostics import Refits, converged, refits, refitted
from jaxfish.core.laplace.estimate import Estimate, limits
from jaxfish.core.laplace.precision import in_float64
from jaxfish.core.laplace.residuals import one_step_ahead
from jaxfish.core.laplace.series import log_density
from jaxfish.core.model import as_array
from jaxfish.models.economics import NOISE_UNIT

if TYPE_CHECKING:
    import pandas

ERRORS = 1.959964  # to each end of a 95% interval
_ON_1_JANUARY = ("biomass", "f", "relative_biomass", "relative_f")
BY_YEAR = (*_ON_1_JANUARY, "catch")
_UNITS = {"catchability": "index/stock", "index_noise": "1", "catch_noise": "1"}


class Calendar(NamedTuple):
    """`years` end with the one after the data. `present` is a row of them."""

    years: range
    present: Int[Array, ""]


class StateSpaceFit(eqx.Module):
    """A model fitted to catches and indices, as `fit_state_space` returns it.

    Attributes:
        model: with the fitted growth and noise, for `solve` or `simulate`.
        names: of the fitted parameters, in order: the model's, and then the catchabilities and the
            noises of the indices, the catches and F.
        estimates: by name, each in its parameter's unit.
        standard_errors: by name. One is infinite where its parameter is not identified, and NaN
            where it is fixed or on a bound.
        identified: by name, whether the data and the priors fix the parameter.
        covariance: of the estimates, `(parameters, parameters)` in the order of `names`.
        log_likelihood: with the states integrated out, and with the priors.
        converged: whether the search for the parameters did.
        years: those of the data, and one more.
        stocks: their names.
        quantities: by name, each `(years, stocks)`. On 1 January there are "biomass" and "b_msy" in
            the stocks' unit, "msy" in that unit a year, "f" and "f_msy" a year, and the ratios
            "relative_biomass" and "relative_f". "catch" is that year's. An unfished stock has only
            a biomass. `PellaTomlinson` also has "deterministic_msy", and so on for Bmsy and Fmsy.
        log_errors: the standard errors of their logarithms, by name and of the same shape.
        present_year: the first 1 January that no observation follows, for which quotas are given.
        present_stock: the biomass then, `(stocks,)`.
    """

    model: Problem
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: dict[str, Array]
    standard_errors: dict[str, Array]
    identified: dict[str, Array]
    covariance: Float[Array, "parameter parameter"]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    years: range = eqx.field(static=True)
    stocks: tuple[str, ...] = eqx.field(static=True)
    quantities: dict[str, Float[Array, "year stock"]]
    log_errors: dict[str, Float[Array, "year stock"]]
    present_year: Int[Array, ""]
    present_stock: Float[Array, " stock"]
    _fit: Estimate

    @property
    def mode(self) -> tuple[Array, Array]:
        """The estimated parameters and states, as `log_density` takes them."""
        return self._fit.parameters, self._fit.states

    @property
    def _series(self) -> Production:
        return cast(Production, self._fit.series)

    def interval(self, name: str) -> tuple[Array, Array]:
        """A 95% interval, which is symmetric in logarithms.

        Args:
            name: one of the `quantities`.

        Returns:
            The lower and the upper limit, each `(years, stocks)` and in the quantity's unit.
        """
        require_choice("name", name, self.quantities)
        return limits(self.quantities[name], self.log_errors[name], ERRORS)

    def log_density(self, parameters: Array, states: Array) -> Array:
        """The joint density of the data and the states, as a plain JAX function for a sampler.

        It includes the priors, and is flat in a parameter that has none.

        Args:
            parameters: `(parameters,)`, in the order of `names`. They are logarithms, or multiples
                of their start; `natural` gives their values.
            states: one vector, with the log stocks and then each log F, for every step in time.

        Returns:
            The logarithm of the density.
        """
        return log_density(self._series, parameters, states)

    def natural(self, parameters: Array) -> dict[str, Array]:
        """The parameters in their own units.

        Args:
            parameters: as `log_density` takes them, `(parameters,)` or `(draws, parameters)`.

        Returns:
            Each by name, as one number or `(draws,)`.
        """
        return dict(zip(self.names, self._series.coordinates.natural(parameters).T, strict=True))

    @in_float64
    def one_step_residuals(self) -> dict[str, Float[Array, " year"]]:
        """Residuals that are independent standard normals if the model is right.

        Returns:
            `(years,)` for "index" and "catch", or for "index_1", "index_2"... if there are several.
                They are NaN where there is no observation, or nothing forecasts it.
        """
        series = self._series
        indices, catches = len(series.measured), len(series.start.fishery.caught_from)
        names = numbered("index", range(1, indices + 1)) + numbered("catch", range(1, catches + 1))
        table = plain(one_step_ahead(series, *self.mode))[: len(self.years)]
        return dict(zip(names, on_device(list(table.T)), strict=True))

    @in_float64
    def refits(self, *, key: PRNGKeyArray, count: int = 5) -> Refits:
        """Fit again from scattered starts, with a warning if one finds a higher likelihood.

        Args:
            key: for the starts.
            count: how many fits to make.

        Returns:
            A named tuple of `log_likelihood`, `largest_change` and `converged`, each `(count,)`.
                The change is that of any parameter or state from this fit's, in logarithms.
        """
        return refits(self._fit, key, count, IdentificationWarning)

    def retrospective(self, peels: int = 5) -> Retrospective:
        """Fit again without the last years. A peel that fails is left out, with a warning.

        Args:
            peels: the most years to leave out. At least 5 must remain.

        Returns:
            The peels, and Mohn's rho in each peel's last year of data.
        """
        runs = each_peel(self._peeled, peels, self.years[:-1])
        rho = {
            name: mohns_rho(
                plain(self.quantities[name]), [plain(run.quantities[name])[:-1] for run in runs]
            )
            for name in _ON_1_JANUARY
        }
        return Retrospective(runs, rho)

    @in_float64
    def _peeled(self, peel: int) -> "StateSpaceFit":
        years, series = self.years[:-peel], self._series
        kept = np.arange(len(series.observed)) < len(years) - 1
        observed = array_module(series).where(kept[:, None], series.observed, np.nan)
        cut = dataclasses.replace(series, observed=observed)
        found = converged(refitted(self._fit, cut, self._fit.start))
        return result_of(found, self.stocks, Calendar(years, as_array(len(years) - 1, int)))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The parameters as a table.

        Returns:
            A row for each parameter, with its `estimate`, `standard_error` and `unit`.
        """
        of_model = {f.name: f.metadata.get("unit", "") for f in dataclasses.fields(self.model)}
        units = [
            of_model[name] if kind == "model" else _UNITS.get(kind, NOISE_UNIT)
            for name, kind in zip(self.names, self._series.coordinates.kinds, strict=True)
        ]
        return parameter_table(self, units)

    def summary(self) -> "pandas.DataFrame":
        """The `quantities` as a table.

        Returns:
            A row for each stock and year. Each quantity has a column, and two more for its 95%
                interval, as in `biomass_lower` and `biomass_upper`.
        """
        import pandas

        columns: dict[str, Array] = {}
        for name in dict.fromkeys([*BY_YEAR, "msy", "b_msy", "f_msy", *self.quantities]):
            lower, upper = self.interval(name)
            columns |= {name: self.quantities[name], f"{name}_lower": lower, f"{name}_upper": upper}
        rows = pandas.MultiIndex.from_product([self.stocks, self.years], names=["stock", "year"])
        return pandas.DataFrame({k: np.asarray(v).T.ravel() for k, v in columns.items()}, rows)

    def __repr__(self) -> str:
        return shown(self)


def result_of(found: Estimate, stocks: tuple[str, ...], calendar: Calendar) -> StateSpaceFit:
    xp, series = array_module(found), cast(Production, found.series)
    coordinates, fished = series.coordinates, series.start.fishery.fished
    values = coordinates.natural(found.parameters)
    slopes = xp.where(np.array(coordinates.in_logs), values - coordinates.shift, coordinates.unit)
    column = [fished.index(i) if i in fished else -1 for i in range(len(stocks))]

    def by_stock(table: Array) -> Array:
        """With NaN for a stock that is not fished."""
        table = table[: len(calendar.years)]
        if table.shape[1] == len(stocks):
            return table
        return xp.pad(table, ((0, 0), (0, 1)), constant_values=np.nan)[:, np.array(column)]

    def by_name(vector: Array) -> dict[str, Array]:
        return dict(zip(coordinates.names, vector, strict=True))

    with np.errstate(over="ignore"):
        quantities = {name: by_stock(xp.exp(logs)) for name, logs in found.derived.items()}
    result = StateSpaceFit(
        model=series.start.model.replace(**coordinates.changes(series.start.model, values)),
        names=coordinates.names,
        estimates=by_name(values),
        standard_errors=by_name(slopes * found.standard_errors),
        identified=by_name(found.identified),
        covariance=slopes[:, None] * found.covariance * slopes[None, :],
        log_likelihood=found.log_likelihood,
        converged=found.converged,
        years=calendar.years,
        stocks=stocks,
        quantities=quantities,
        log_errors=jax.tree.map(by_stock, found.uncertainty.errors),
        present_year=calendar.years.start + calendar.present,
        present_stock=quantities["biomass"][calendar.present],
        _fit=cast(Estimate, None),  # put in below, since a device might round it to float32
    )
    return dataclasses.replace(on_device(result), _fit=found)
