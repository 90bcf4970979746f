"""A state-space fit's result."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxfish.assessment.peels import Retrospective, each_peel, mohns_rho
from jaxfish.calibration.fitting import IdentificationWarning, shown
from jaxfish.calibration.state_space.coordinates import numbered
from jaxfish.calibration.state_space.density import Production
from jaxfish.core.errors import plain, require_choice
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.laplace.diagnostics import Refits, converged, refits, refitted
from jaxfish.core.laplace.estimate import Estimate, limits
from jaxfish.core.laplace.precision import in_float64
from jaxfish.core.laplace.residuals import one_step_ahead
from jaxfish.core.laplace.series import log_density
from jaxfish.core.model import as_array
from jaxfish.core.tables import tabulated

if TYPE_CHECKING:
    import pandas

ERRORS = 1.959964  # to each end of a 95% interval
BY_YEAR = ("biomass", "f", "relative_biomass", "relative_f", "catch")
_UNITS = {"catchability": "index/stock", "index_noise": "1", "catch_noise": "1"}


class Calendar(NamedTuple):
    """`years` end with the one after the data. `present` is a row of them."""

    years: range
    present: Int[Array, ""]


class StateSpaceFit(eqx.Module):
    """A model fitted to catches and indices.

    Attributes:
        model: with the fitted growth and noise, for `solve` or `simulate`.
        estimates, standard_errors, identified: by name. An error is infinite where the parameter
            is not identified, and NaN where it is fixed or on a bound.
        covariance: of the estimates, in the order of `names`.
        log_likelihood: with the states integrated out, and with the priors.
        quantities: by year and stock, on 1 January of each of `years`: "biomass", "f", "b_msy",
            "f_msy", "msy", "relative_biomass" and "relative_f", and that year's "catch".
        log_errors: the standard errors of their logarithms.
        present_year: the first 1 January that no observation follows, for which quotas are given.
        mode: the parameters and states as `log_density` takes them.
    """

    model: Any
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
        return self._fit.parameters, self._fit.states

    @property
    def _series(self) -> Production:
        return cast(Production, self._fit.series)

    def interval(self, name: str) -> tuple[Array, Array]:
        """The 95% limits of one of the `quantities`."""
        require_choice("name", name, self.quantities)
        return limits(self.quantities[name], self.log_errors[name], ERRORS)

    def log_density(self, parameters: Array, states: Array) -> Array:
        """Of data and states together, with the priors. It is flat in a parameter that has none.

        `parameters` are logarithms, or multiples of their start; `natural` gives their values.
        """
        return log_density(self._series, parameters, states)

    def natural(self, parameters: Array) -> dict[str, Array]:
        """The values by name of a vector of parameters, or of rows of them."""
        return dict(zip(self.names, self._series.coordinates.natural(parameters).T, strict=True))

    @in_float64
    def one_step_residuals(self) -> dict[str, Float[Array, " year"]]:
        """Of each index and catch. If the model is right, they are independent standard normals."""
        series = self._series
        indices, catches = len(series.measured), len(series.start.fishery.caught_from)
        names = numbered("index", range(1, indices + 1)) + numbered("catch", range(1, catches + 1))
        table = plain(one_step_ahead(series, *self.mode))[: len(self.years)]
        return dict(zip(names, on_device(list(table.T)), strict=True))

    @in_float64
    def refits(self, *, key: PRNGKeyArray, count: int = 5) -> Refits:
        """Fit again from scattered starts, with a warning if one finds a higher likelihood."""
        return refits(self._fit, key, count, IdentificationWarning)

    def retrospective(self, peels: int = 5) -> Retrospective:
        """Fit again without the last years. Mohn's rho compares each peel's last year of data."""
        runs = each_peel(self._peeled, peels, self.years[:-1])
        rho = {
            name: mohns_rho(
                plain(self.quantities[name]), [plain(run.quantities[name])[:-1] for run in runs]
            )
            for name in BY_YEAR[:-1]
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
        """The parameters."""
        units = {f.name: f.metadata.get("unit", "") for f in dataclasses.fields(self.model)}
        rows = {
            name: {
                "estimate": self.estimates[name],
                "standard_error": self.standard_errors[name],
                "unit": units[name] if kind == "model" else _UNITS.get(kind, "1/sqrt(year)"),
            }
            for name, kind in zip(self.names, self._series.coordinates.kinds, strict=True)
        }
        return tabulated(rows, "parameter")

    def summary(self) -> "pandas.DataFrame":
        """The `quantities` with their intervals, in a row for each stock and year."""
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
        series.start.model.replace(**coordinates.changes(series.start.model, values)),
        coordinates.names,
        by_name(values),
        by_name(slopes * found.standard_errors),
        by_name(found.identified),
        slopes[:, None] * found.covariance * slopes[None, :],
        found.log_likelihood,
        found.converged,
        calendar.years,
        stocks,
        quantities,
        jax.tree.map(by_stock, found.uncertainty.errors),
        calendar.years.start + calendar.present,
        quantities["biomass"][calendar.present],
        cast(Estimate, None),
    )
    return dataclasses.replace(on_device(result), _fit=found)
