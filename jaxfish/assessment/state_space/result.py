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
from jaxfish.core.ranges import RATE
from jaxfish.core.tables import labelled, tabulated

if TYPE_CHECKING:
    import pandas
    import xarray

_ERRORS = 2  # to each end of an interval, as SAM has it: 95.4%
_MOST_REPLICATES = 1_000_000


class StateSpaceAssessment(Assessment):
    """An `Assessment` with uncertainty, as `assess_state_space` returns it.

    Attributes:
        residuals: each survey's log index less the fitted one, `(fleets, years, ages)`. To check
            the model, use `one_step_residuals`.
        log_errors: the standard errors of the logarithms of "recruits", "spawning_biomass" and
            "mean_f", each `(years,)`.
        names: of the parameters, in order.
        estimates: the parameters by name, in their own units; NaN for one that no data bear on.
        standard_errors: of those, by name.
        couplings: those that were used, defaults included.
        log_likelihood: with the states integrated out.
        converged: whether the search for the parameters did.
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
        """The estimated parameters and states, as `log_density` takes them."""
        return self._fit.parameters, self._fit.states

    @property
    def _series(self) -> YearClasses:
        return cast(YearClasses, self._fit.series)

    def interval(self, name: str) -> tuple[Array, Array]:
        """A 95% interval: as in SAM, 2 standard errors of the logarithm to each side.

        Args:
            name: "recruits", "spawning_biomass" or "mean_f".

        Returns:
            The lower and the upper limit, each `(years,)` and in the quantity's unit.
        """
        require_choice("name", name, self.log_errors)
        return limits(getattr(self, name), self.log_errors[name], _ERRORS)

    def log_density(self, parameters: Array, states: Array) -> Array:
        """The joint density of the data and the states, as a plain JAX function for a sampler.

        Args:
            parameters: `(parameters,)`, in the order of `names`. They are logarithms, but the
                correlation of F is an inverse hyperbolic tangent.
            states: one vector, with log N at each age and then each distinct log F, for every
                1 January up to the one after the data.

        Returns:
            The logarithm of the density.
        """
        return log_density(self._series, parameters, states)

    @in_float64
    def one_step_residuals(self) -> dict[str, Array]:
        """Residuals that are independent standard normals if the model is right.

        Returns:
            For "catch" and each survey by name, `(years, ages)`, or `(years,)` for an index of
                biomass. They are NaN where there is no observation, or nothing forecasts it.
        """
        table = plain(one_step_ahead(self._series, *self.mode))[: len(self.data.years)]
        tables = by_fleet(table, self.data)
        return {name: on_device(own) for name, own in tables.items()}  # one by one keeps the order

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
        return refits(self._fit, key, count, AssessmentWarning)

    @in_float64
    def project(self, f: ArrayLike, *, key: PRNGKeyArray, replicates: int = 10_000) -> Projection:
        """Draw catch options for the first year without a catch.

        Each replicate draws that year's stock and selectivity from their uncertainty, and then a
        year's noise. The biology is the mean of the last three years.

        Args:
            f: the mean F a year, as one number or an array of options.
            key: for the draws, which all the options share.
            replicates: how many to draw.

        Returns:
            A named pair of masses, each of the shape of `f` with a last axis of replicates. They
                are that year's `catch`, and the `spawning_biomass` a year later.
        """
        if require_count("replicates", replicates) > _MOST_REPLICATES:
            raise ValueError(f"A projection takes at most {_MOST_REPLICATES:,} replicates.")
        return self._projected(f, jax.random.normal(key, (replicates, 2, self._series.shared)))

    @in_float64
    def forecast(self, f: Scalar) -> tuple[Array, Array]:
        """What `project` gives from the estimated state, without any noise.

        Args:
            f: the mean F a year, as one number or an array of options.

        Returns:
            The mass of the catch, and the spawning biomass a year later, each of the shape of `f`.
        """
        catch, spawning_biomass = self._projected(f, np.zeros((1, 2, self._series.shared)))
        return on_device((plain(catch)[..., 0], plain(spawning_biomass)[..., 0]))

    def _projected(self, f: ArrayLike, normals: Array | np.ndarray) -> Projection:
        rate = as_array(f, float)
        rate = fail_if(rate, ~(plain(rate) >= 0), "The mean F must be 0 or more.")
        RATE.require("f", rate)
        return projected(self._series, self._last_state(), self.profile(), rate, normals)

    def _last_state(self) -> LastState:
        return last_state(self._fit, self._series, len(self.data.years))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The parameters as a table.

        Returns:
            A row for each parameter, with its `estimate` and `standard_error`.
        """
        rows = {
            name: {"estimate": self.estimates[name], "standard_error": self.standard_errors[name]}
            for name in self.names
        }
        return tabulated(rows, "parameter")

    @in_float64
    def to_xarray(self) -> "xarray.Dataset":
        """The assessment as labelled tables.

        Returns:
            Those of an `Assessment`, with the intervals and the log-likelihood. The last state, its
                covariance and that of a year's noise come too, so that a projection can be made.
        """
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
        data=data,
        numbers=xp.exp(log_n),
        fishing_mortality=xp.exp(log_f) @ layout.f_of_age.T,
        residuals=xp.stack([gaps[name] for name in data.fleets]) if data.fleets else None,
        mean_f_ages=ages,
        plus_group=True,
        log_errors={name: error[:years] for name, error in found.uncertainty.errors.items()},
        names=tuple(layout.names),
        estimates=dict(zip(layout.names, values, strict=True)),
        standard_errors=dict(zip(layout.names, errors, strict=True)),
        couplings=couplings,
        log_likelihood=found.log_likelihood,
        converged=found.converged,
        _fit=cast(Estimate, None),  # put in below, since a device might round it to float32
    )
    return dataclasses.replace(on_device(result), _fit=found)
