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
    xp, series = array_module(fit._fit), fit._series
    row = plain(fit.present_year) - fit.years.start
    values = {name: plain(table) for name, table in fit.quantities.items()}
    errors = {name: plain(table)[row] for name, table in fit.log_errors.items()}
    is_flat = values["biomass"].max(axis=0) < _LEAST_RANGE * values["biomass"].min(axis=0)
    is_flat |= _is_white_noise(xp, fit) & (errors["f_msy"] > _TENFOLD / 2)

    is_fished = np.isin(range(len(fit.stocks)), series.start.fishery.fished)
    points = xp.stack([values[name][row] for name in _POINTS])
    plain_points = xp.stack([values.get(f"deterministic_{n}", values[n])[row] for n in _POINTS])
    steps = series.inputs.shape[-1] - 1
    doubts = {
        "The data have too little contrast{}. The indices show no lasting change, so they say "
        f"little of the growth. {_REMEDY}": is_flat,
        "The data have too little contrast to fix MSY or B/Bmsy{}. An interval spans more than a "
        f"factor of 10. {_REMEDY}": xp.maximum(errors["msy"], errors["relative_biomass"])
        > _TENFOLD,
        "The data do not fix the present size of a stock{}. Its interval spans more than a factor "
        f"of 100. {_REMEDY}": errors["biomass"] > 2 * _TENFOLD,
        "There is no MSY{}. The surplus has no maximum, or the noise is too large for the formulas "
        "that correct for it.": is_fished & xp.isnan(points).any(axis=0),
        "Noise moves a reference point by over a quarter{}. The formulas hold for little noise and "
        "an Fmsy well below 2, so compare the deterministic ones.": (
            abs(xp.log(points / plain_points)).max(axis=0) > math.log(_MOST_CORRECTION)
        ),
        f"Fmsy is above {_MOST_F_MSY} a year{{}}. Yearly data hardly tell so fast a stock from a "
        "far larger and slower one: unless it is that fast, put a prior on the growth.": (
            plain_points[2] > _MOST_F_MSY
        ),
        "F is too high for the time step{}. The fit is likely wrong: check the units, or raise "
        "`steps_per_year`.": values["f"].max(axis=0) > steps,
    }
    for message, flags in doubts.items():
        warn_of(flags, fit.stocks if fit.stocks[1:] else None, message, IdentificationWarning)

    is_error = np.isin(series.coordinates.kinds, ("index_noise", "catch_noise"))
    warn_of(
        is_error & (plain(fit.mode[0]) > math.log(_MOST_ERROR)),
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
    persistent = products.sum(axis=0) * seen.sum(axis=0) ** 0.5 > _LEAST_PERSISTENCE * (
        centred**2
    ).sum(axis=0)
    return ~(persistent[:, None] & (measured[:, None] == np.arange(len(fit.stocks))[None])).any(
        axis=0
    )
