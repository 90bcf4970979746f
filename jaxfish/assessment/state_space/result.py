"""A state-space assessment's result."""

import dataclasses
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.assessment.checks.doubts import AssessmentWarning
from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import Couplings
from jaxfish.assessment.state_space.density import YearClasses
from jaxfish.assessment.state_space.layout import Layout, by_fleet
from jaxfish.assessment.state_space.projection import LastState, Projection, last_state, projected
from jaxfish.assessment.stock import Assessment
from jaxfish.core.errors import fail_if, plain, require_choice, require_count
from jaxfish.core.jit.tracing import array_module, on_device
from jaxfish.core.laplace.diagnostics import Refits, refits
from jaxfish.core.laplace.estimate import Estimate, limits
from jaxfish.core.laplace.precision import in_float64
from jaxfish.core.laplace.residuals import one_step_ahead
from jaxfish.core.laplace.series import log_density
from jaxfish.core.model import Scalar, as_array
from jaxfish.core.tables import labelled, tabulated

if TYPE_CHECKING:
    import pandas
    import xarray

_ERRORS = 2  # to each end of an interval, as SAM has it: 95.4%
_MOST_REPLICATES = 1_000_000


class StateSpaceAssessment(Assessment):
    """An `Assessment` with uncertainty. `residuals` are the surveys' plain ones, in logarithms.

    Attributes:
        log_errors: the standard errors of the logarithms of "recruits", "spawning_biomass" and
            "mean_f", by year.
        estimates, standard_errors: of the parameters, in the order of `names`.
        couplings: those that were used, defaults included.
        mode: the parameters and states as `log_density` takes them.
    """

    log_errors: dict[str, Float[Array, " year"]]
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: dict[str, Array]
    standard_errors: dict[str, Array]
    couplings: Couplings = eqx.field(static=True)
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    _fit: Estimate

    @property
    def mode(self) -> tuple[Array, Array]:
        return self._fit.parameters, self._fit.states

    @property
    def _series(self) -> YearClasses:
        return cast(YearClasses, self._fit.series)

    def interval(self, name: str) -> tuple[Array, Array]:
        """The 95% limits of "recruits", "spawning_biomass" or "mean_f", by year."""
        require_choice("name", name, self.log_errors)
        return limits(getattr(self, name), self.log_errors[name], _ERRORS)

    def log_density(self, parameters: Array, states: Array) -> Array:
        """Of data and states together. Parameters are logarithms, but F's correlation is atanh."""
        return log_density(self._series, parameters, states)

    @in_float64
    def one_step_residuals(self) -> dict[str, Array]:
        """For "catch" and each survey, by year and age; standard normal if the model is right."""
        table = plain(one_step_ahead(self._series, *self.mode))[: len(self.data.years)]
        tables = by_fleet(table, self.data)
        return {name: on_device(own) for name, own in tables.items()}  # one by one keeps the order

    @in_float64
    def refits(self, *, key: PRNGKeyArray, count: int = 5) -> Refits:
        """Fit again from scattered starts, with a warning if one finds a higher likelihood."""
        return refits(self._fit, key, count, AssessmentWarning)

    @in_float64
    def project(self, f: ArrayLike, *, key: PRNGKeyArray, replicates: int = 10_000) -> Projection:
        """Draws of the catch in the first year without one, and of the next spawning biomass.

        `f` is the mean F, or several of them. The biology is that of the last three years.
        """
        if require_count("replicates", replicates) > _MOST_REPLICATES:
            raise ValueError(f"A projection takes at most {_MOST_REPLICATES:,} replicates.")
        return self._projected(f, jax.random.normal(key, (replicates, 2, self._series.shared)))

    @in_float64
    def forecast(self, f: Scalar) -> tuple[Array, Array]:
        """`project` from the estimated state, without any noise."""
        catch, spawning_biomass = self._projected(f, np.zeros((1, 2, self._series.shared)))
        return on_device((plain(catch)[..., 0], plain(spawning_biomass)[..., 0]))

    def _projected(self, f: ArrayLike, normals: Array | np.ndarray) -> Projection:
        rate = as_array(f, float)
        rate = fail_if(rate, ~(plain(rate) >= 0), "The mean F must be 0 or more.")
        return projected(self._series, self._last_state(), self.profile(), rate, normals)

    def _last_state(self) -> LastState:
        return last_state(self._fit, self._series, len(self.data.years))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The parameters."""
        rows = {
            name: {"estimate": self.estimates[name], "standard_error": self.standard_errors[name]}
            for name in self.names
        }
        return tabulated(rows, "parameter")

    @in_float64
    def to_xarray(self) -> "xarray.Dataset":
        """With the intervals, and all that a projection needs."""
        data, last, f_of_age = self.data, self._last_state(), np.asarray(self._series.f_of_age)
        tables: dict[str, tuple] = {}
        for name in self.log_errors:
            for end, limit in zip(("lower", "upper"), self.interval(name), strict=True):
                tables[f"{name}_{end}"] = "year", limit, "1/year" if name == "mean_f" else ""
        tables |= {
            "f_of_age": (("age", "state"), np.pad(f_of_age, ((0, 0), (len(data.ages), 0))), ""),
            "last_state_year": ((), data.years.start + int(last.row), ""),
            "last_state": ("state", last.mean, ""),
            "last_state_covariance": (("state", "other_state"), last.covariance, ""),
            "process_covariance": (("state", "other_state"), last.process_covariance, ""),
            "log_likelihood": ((), self.log_likelihood, ""),
        }
        states = [f"log_n_{age}" for age in data.ages]
        states += [f"log_f_{data.ages[youngest]}" for youngest in f_of_age.argmax(axis=0)]
        axes = dict.fromkeys(("state", "other_state"), (states, ""))
        return super().to_xarray().merge(labelled(tables, axes))

    def __repr__(self) -> str:
        years, ages = self.data.years, self.data.ages
        return f"StateSpaceAssessment({years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]})"


def result_of(
    found: Estimate, data: StockData, couplings: Couplings, layout: Layout, ages: tuple[int, int]
) -> StateSpaceAssessment:
    """In the years of `data`, which are fewer than the fit's in a peel."""
    xp, series, years = array_module(found), cast(YearClasses, found.series), len(data.years)
    log_n, log_f = series.split(found.januaries[:years])
    gaps = by_fleet((series.observed - found.predicted)[:years], data)
    is_correlation = np.array(layout.kinds) == "f_correlation"
    values = xp.where(is_correlation, xp.tanh(found.parameters), xp.exp(found.parameters))
    values = xp.where(found.start.lower < found.start.upper, values, np.nan)  # it has no data
    errors = found.standard_errors * xp.where(is_correlation, 1 - values**2, values)
    result = StateSpaceAssessment(
        data,
        xp.exp(log_n),
        xp.exp(log_f) @ layout.f_of_age.T,
        xp.stack([gaps[name] for name in data.fleets]) if data.fleets else None,
        ages,
        True,
        {name: error[:years] for name, error in found.uncertainty.errors.items()},
        tuple(layout.names),
        dict(zip(layout.names, values, strict=True)),
        dict(zip(layout.names, errors, strict=True)),
        couplings,
        found.log_likelihood,
        found.converged,
        cast(Estimate, None),
    )
    return dataclasses.replace(on_device(result), _fit=found)
