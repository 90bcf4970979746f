"""Retrospective analysis: the assessment again without its last years, and Mohn's rho."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.assessment.arrays import spread
from jaxfish.assessment.stock import YEARLY_TABLES, Assessment, StockData, assess, in_years
from jaxfish.assessment.tuning import SHRINK_YEARS
from jaxfish.core.errors import require_count
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import precision

LEAST_YEARS = 5  # that a peel must leave


class Retrospective(NamedTuple):
    """The assessments with 1, 2... last years peeled off, and Mohn's rho by quantity."""

    peels: list[Assessment]
    mohns_rho: dict[str, Array]


def retrospective(full: Assessment, peels: int = 5, **options: Any) -> Retrospective:
    """Assess again without the last years. `options` should be those that `full` was made with.

    Mohn's rho is the mean relative gap between a peel's last year and `full` in that year.
    """
    years = len(full.data.years)
    if require_count("peels", peels) > years - LEAST_YEARS:
        raise ValueError(
            f"{years} years are too few for {peels} peels, which must leave {LEAST_YEARS}."
        )
    options = {"mean_f_ages": full.mean_f_ages, **options}
    runs = [_peeled(full.data, peel, options) for peel in range(1, peels + 1)]
    rho = {
        name: _mohns_rho(getattr(full, name), [getattr(run, name) for run in runs])
        for name in ("recruits", "spawning_biomass", "mean_f")
    }
    return Retrospective(runs, rho)


def _peeled(data: StockData, peel: int, options: dict[str, Any]) -> Assessment:
    """The assessment without the last `peel` years, by the program that assessed them all.

    As many empty years go in front, so that the tables keep their shape. A VPA runs backward and
    the taper counts from the last year, so the empty years change nothing after them.
    """
    cut, options = data.until(data.years[-1] - peel), dict(options)
    if options.get("terminal_f") is None:
        # Only the mean F that the tuning shrinks to could reach back into the empty years.
        window = require_count("shrink_years", options.get("shrink_years", SHRINK_YEARS))
        options["shrink_years"] = min(window, len(cut.years) - 1)
    if options.get("oldest_f") is not None:
        dtype = precision(cut.catch_numbers)
        by_year = spread("oldest_f", options["oldest_f"], (len(cut.years),), dtype)
        options["oldest_f"] = _first_repeated(by_year, peel)
    run = assess(_after_empty_years(cut, peel), **options)
    numbers, f, residuals = in_years(
        (run.numbers, run.fishing_mortality, run.residuals), peel, None
    )
    return dataclasses.replace(
        run, data=cut, numbers=numbers, fishing_mortality=f, residuals=residuals
    )


@numpy_unless_traced
def _after_empty_years(xp: ModuleType, data: StockData, count: int) -> StockData:
    """The data after `count` years with the first year's biology, but no catch and no survey."""
    tables = {}
    for name in YEARLY_TABLES:
        table = getattr(data, name)
        empty = xp.repeat(table[..., :1, :], count, axis=-2)
        if name in ("catch_numbers", "index"):
            empty = xp.full_like(empty, np.nan, dtype=xp.result_type(empty, 1.0))
        tables[name] = xp.concatenate([empty, table], axis=-2)
    years = range(data.years.start - count, data.years.stop)
    return dataclasses.replace(data, years=years, **tables)


@numpy_unless_traced
def _first_repeated(xp: ModuleType, series: Array, count: int) -> Array:
    return xp.pad(series, (count, 0), "edge")


@numpy_unless_traced
def _mohns_rho(xp: ModuleType, full: Array, peels: list[Array]) -> Array:
    return xp.mean(xp.stack([peel[-1] / full[len(peel) - 1] - 1 for peel in peels]))
