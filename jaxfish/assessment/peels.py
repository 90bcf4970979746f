"""Retrospective analysis: the assessment again without its last years, and Mohn's rho."""

import dataclasses
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxfish.assessment.arrays import spread
from jaxfish.assessment.checks.doubts import doubt
from jaxfish.assessment.data import YEARLY_TABLES, StockData, in_rows
from jaxfish.assessment.state_space.fitting import peeled
from jaxfish.assessment.state_space.result import StateSpaceAssessment
from jaxfish.assessment.stock import Assessment, unchecked
from jaxfish.core.errors import ConvergenceError, Tree, known, require_count
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import precision

LEAST_YEARS = 5  # that a peel must leave
_LARGE_RHO = 0.2  # in spawning biomass; more is seldom chance


class Retrospective(NamedTuple):
    r"""An assessment or a fit, made again without its last years.

    Mohn's rho of a quantity $Q$ is the mean relative gap between each of the $n$ peels and the full
    result, in that peel's last year:

    $$
    \rho = \frac{1}{n} \sum_{p=1}^{n} \frac{Q_p - Q_{\text{full}}}{Q_{\text{full}}}
    $$

    Attributes:
        peels: the results without the last 1, 2... years, but for any that failed.
        mohns_rho: by name. An assessment has a number for "recruits", "spawning_biomass" and
            "mean_f". A `StateSpaceFit` has `(stocks,)` for "biomass", "f", "relative_biomass" and
            "relative_f".
    """

    peels: list[Any]
    mohns_rho: dict[str, Array]


def retrospective(full: Assessment, peels: int = 5, **options: Any) -> Retrospective:
    """Assess a stock again without its last years.

    A peel that fails is left out, and a large rho is doubted, each with an `AssessmentWarning`.

    Args:
        full: the result of `assess` or `assess_state_space`. The latter keeps its own settings, and
            each fleet loses its own last years.
        peels: the most years to leave out. At least 5 must remain.
        **options: for a VPA, those that `assess` was given.

    Returns:
        The peels, and Mohn's rho of the recruits, the spawning biomass and the mean F.
    """
    if isinstance(full, StateSpaceAssessment):
        if options:
            raise ValueError(f"A state-space assessment's peels take no {', '.join(options)}.")
        runs: list[Any] = each_peel(partial(peeled, full), peels, full.data.years)
    else:
        options = {"mean_f_ages": full.mean_f_ages, **options}
        runs = each_peel(lambda peel: _peeled(full.data, peel, options), peels, full.data.years)
    rho = {
        name: mohns_rho(getattr(full, name), [getattr(run, name) for run in runs])
        for name in ("recruits", "spawning_biomass", "mean_f")
    }
    if (bias := known(rho["spawning_biomass"])) is not None and abs(bias) > _LARGE_RHO:
        cause = "Suspect noisy surveys, a change in catchability or M, or unreported catch"
        if options.get("terminal_f") is not None:
            cause = "The given terminal F does not suit the earlier years"
        doubt(
            f"Mohn's rho of the spawning biomass is {bias:+.2f}: later data have revised each last "
            f"year's estimate {'down' if bias > 0 else 'up'}. {cause}."
        )
    return Retrospective(runs, rho)


def each_peel(without: Callable[[int], Tree], peels: int, years: range) -> list[Tree]:
    """The results `without` the last 1, 2... of `years`, but for those that fail."""
    if require_count("peels", peels) > len(years) - LEAST_YEARS:
        raise ValueError(
            f"{len(years)} years are too few for {peels} peels, which must leave {LEAST_YEARS}."
        )
    runs, failures = [], {}
    for peel in range(1, peels + 1):
        try:
            runs.append(without(peel))
        except (ValueError, ConvergenceError) as error:
            failures[years[-1] - peel] = error
    if not runs:
        raise failures[max(failures)]
    for year, failure in failures.items():
        doubt(f"The peel that ends in {year} failed, and is left out of Mohn's rho. {failure}")
    return runs


def _peeled(data: StockData, peel: int, options: dict[str, Any]) -> Assessment:
    """The assessment without the last `peel` years, by the program that assessed them all.

    As many empty years go in front, so that the tables keep their shape. A VPA runs backward and
    the taper counts from the last year, so the empty years change nothing after them.
    """
    cut, options = data.until(data.years[-1] - peel), dict(options)
    if options.get("oldest_f") is not None:
        dtype = precision(cut.catch_numbers)
        by_year = spread("oldest_f", options["oldest_f"], (len(cut.years),), dtype)
        options["oldest_f"] = _first_repeated(by_year, peel)
    run = unchecked(_after_empty_years(cut, peel), **options)
    numbers, f, residuals = in_rows((run.numbers, run.fishing_mortality, run.residuals), peel, None)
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
            empty = xp.zeros_like(empty)
        tables[name] = xp.concatenate([empty, table], axis=-2)
    years = range(data.years.start - count, data.years.stop)
    return dataclasses.replace(data, years=years, **tables)


@numpy_unless_traced
def _first_repeated(xp: ModuleType, series: Array, count: int) -> Array:
    return xp.pad(series, (count, 0), "edge")


@numpy_unless_traced
def mohns_rho(xp: ModuleType, full: Array, peels: list[Array]) -> Array:
    """A year in which the quantity is zero, as F is in a closure, has no relative gap."""
    then, now = xp.stack([peel[-1] for peel in peels]), xp.stack([full[len(p) - 1] for p in peels])
    gaps = xp.where(now > 0, then / xp.where(now > 0, now, 1) - 1, 0)
    return gaps.sum(axis=0) / xp.sum(now > 0, axis=0, dtype=gaps.dtype)
