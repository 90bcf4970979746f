"""Reasons to doubt a state-space fit that has converged."""

import math
from types import ModuleType

import numpy as np
from jaxtyping import Array, Bool

from jaxfish.calibration.fitting import IdentificationWarning
from jaxfish.calibration.state_space.preparing.starting import mean_of_seen
from jaxfish.calibration.state_space.result import ERRORS, StateSpaceFit
from jaxfish.core.errors import plain
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.diagnostics import warn_of

_TENFOLD = math.log(10) / 2 / ERRORS  # the log standard error of an interval that spans that
_LEAST_RANGE = 1.3  # between a stock's highest and lowest estimate
_LEAST_PERSISTENCE = 2.5  # an index's autocorrelation, in standard errors of white noise's
_MOST_CORRECTION = 1.25  # the factor by which noise may move a reference point
_MOST_F_MSY = 1  # few stocks bear more, but a fit to a steady decline often runs off to it
_MOST_ERROR = 1  # a log SD at which a value is often off sevenfold
_POINTS = "msy", "b_msy", "f_msy"
_REMEDY = "Add data, or priors on the growth or the catchability."


def check_result(fit: StateSpaceFit) -> None:
    row = plain(fit.present_year) - fit.years.start
    values = {name: plain(table) for name, table in fit.quantities.items()}
    errors = {name: plain(table)[row] for name, table in fit.log_errors.items()}
    _check_contrast(fit, values["biomass"], errors)
    _check_reference_points(fit, {name: table[row] for name, table in values.items()})
    _check_time_step(fit, values["f"])
    _check_outliers(fit)


def _doubt(fit: StateSpaceFit, flags: Bool[Array, " stock"], message: str) -> None:
    """Where there are several stocks, the flagged ones fill the braces in `message`."""
    warn_of(flags, fit.stocks if len(fit.stocks) > 1 else None, message, IdentificationWarning)


def _check_contrast(fit: StateSpaceFit, biomass: Array, errors: dict[str, Array]) -> None:
    """`errors` are those of the present year."""
    xp = array_module(fit._fit)
    is_flat = biomass.max(axis=0) < _LEAST_RANGE * biomass.min(axis=0)
    is_flat |= _is_white_noise(xp, fit) & (errors["f_msy"] > _TENFOLD / 2)
    _doubt(
        fit,
        is_flat,
        "The data have too little contrast{}. The indices show no lasting change, so they say "
        f"little of the growth. {_REMEDY}",
    )
    _doubt(
        fit,
        xp.maximum(errors["msy"], errors["relative_biomass"]) > _TENFOLD,
        "The data have too little contrast to fix MSY or B/Bmsy{}. An interval spans more than a "
        f"factor of 10. {_REMEDY}",
    )
    _doubt(
        fit,
        errors["biomass"] > 2 * _TENFOLD,
        "The data do not fix the present size of a stock{}. Its interval spans more than a factor "
        f"of 100. {_REMEDY}",
    )


def _check_reference_points(fit: StateSpaceFit, present: dict[str, Array]) -> None:
    xp = array_module(fit._fit)
    is_fished = np.isin(range(len(fit.stocks)), fit._series.start.fishery.fished)
    deterministic = {name: present.get(f"deterministic_{name}", present[name]) for name in _POINTS}
    points = xp.stack([present[name] for name in _POINTS])
    corrections = xp.log(points / xp.stack([deterministic[name] for name in _POINTS]))
    _doubt(
        fit,
        is_fished & xp.isnan(points).any(axis=0),
        "There is no MSY{}. The surplus has no maximum, or the noise is too large for the formulas "
        "that correct for it.",
    )
    _doubt(
        fit,
        abs(corrections).max(axis=0) > math.log(_MOST_CORRECTION),
        "Noise moves a reference point by over a quarter{}. The formulas hold for little noise and "
        "an Fmsy well below 2, so compare the deterministic ones.",
    )
    _doubt(
        fit,
        deterministic["f_msy"] > _MOST_F_MSY,
        f"Fmsy is above {_MOST_F_MSY} a year{{}}. Yearly data hardly tell so fast a stock from a "
        "far larger and slower one: unless it is that fast, put a prior on the growth.",
    )


def _check_time_step(fit: StateSpaceFit, f: Array) -> None:
    steps_per_year = fit._series.inputs.shape[-1] - 1
    _doubt(
        fit,
        f.max(axis=0) > steps_per_year,
        "F is too high for the time step{}. The fit is likely wrong: check the units, or raise "
        "`steps_per_year`.",
    )


def _check_outliers(fit: StateSpaceFit) -> None:
    kinds = fit._series.coordinates.kinds
    is_large = plain(fit._fit.parameters) > math.log(_MOST_ERROR)
    warn_of(
        np.isin(kinds, "fishing_noise") & is_large,
        fit.names,
        f"F changes by a log SD of over {_MOST_ERROR} a year{{}}. Unless the fishery really opened "
        "and closed, look for a catch in another unit, or one for only part of a year.",
        IdentificationWarning,
    )
    warn_of(
        np.isin(kinds, ("index_noise", "catch_noise")) & is_large,
        fit.names,
        f"A series misses the fit by a log SD of over {_MOST_ERROR}{{}}. It then says next to "
        "nothing: look for outliers, such as a tiny catch in a closure or a code for a gap.",
        IdentificationWarning,
    )


def _is_white_noise(xp: ModuleType, fit: StateSpaceFit) -> Bool[Array, " stock"]:
    """Whether no index of the stock is like its own last value."""
    measured = np.array(fit._series.measured)
    indices = plain(fit._series.observed)[:, : len(measured)]
    seen, rows = ~xp.isnan(indices), np.arange(len(indices))[:, None]
    centred = xp.where(seen, indices - mean_of_seen(indices)[None], 0)
    last_seen = xp.maximum.accumulate(xp.where(seen, rows, 0), axis=0)[:-1]
    products = centred[1:] * xp.take_along_axis(centred, last_seen, axis=0)
    scaled_covariance = products.sum(axis=0) * seen.sum(axis=0) ** 0.5
    persistent = scaled_covariance > _LEAST_PERSISTENCE * (centred**2).sum(axis=0)
    of_stock = measured[:, None] == np.arange(len(fit.stocks))[None]
    return ~(persistent[:, None] & of_stock).any(axis=0)
