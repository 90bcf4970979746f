"""A plus group that starts at a lower age in some years than in others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfish.assessment.arrays import usual_ratio

Table = Float[np.ndarray, "year age"]

_YEARS_OF_GAPS = 2  # in a row; one is enough only as the last year
_YEARS_OF_ZEROS = 3  # in a row; fewer are ordinary where old fish are scarce
_CLEAR_GAIN = 1.3  # what the older ages must add to a catch before zeros count as evidence


class Lowered(NamedTuple):
    """The column that holds all older fish too, and the years in which it does."""

    column: int
    years: Bool[np.ndarray, " year"]


def lowered_plus_group(catch: Table) -> Lowered | None:
    """The youngest age that ends some rows, with a catch large enough to include the older ages.

    A catch is measured against its own year class a year earlier. In the complete years, that
    gives one ratio for the age alone, and a larger one for the age with all above it.
    """
    caught = catch > 0
    last = np.where(caught, np.arange(catch.shape[1]), -1).max(axis=1)
    is_last_year = np.arange(len(catch)) == len(catch) - 1
    for column in range(2, catch.shape[1] - 1):
        own, summed = catch[:, column], np.nansum(catch[:, column:], axis=1)
        before = np.concatenate([[np.nan], catch[:-1, column - 1]])
        alone, together = (_ratio_in(c, before, last > column) for c in (own, summed))

        ends_here = last == column
        empty_above = ends_here & np.isnan(catch[:, column + 1 :]).all(axis=1)
        with_gaps = _in_runs(empty_above, _YEARS_OF_GAPS) | (empty_above & is_last_year)
        with_zeros = _in_runs(ends_here, _YEARS_OF_ZEROS)
        for years, gain in ((with_gaps, 1), (with_zeros, _CLEAR_GAIN)):
            found = _ratio_in(own, before, years)
            if together > gain * alone and found > np.sqrt(alone * together):
                return Lowered(column, years)
    return None


def pooled(table: Table, catch: Table, column: int) -> Table:
    """`table` up to `column`, which takes the mean of the older ages too, weighted by the catch."""
    weight = np.nan_to_num(catch[:, column:])
    weight[:, 0] += weight.sum(axis=1) == 0
    mean = np.sum(weight * table[:, column:], axis=1) / weight.sum(axis=1)
    return np.column_stack([table[:, :column], mean])


def summed_from(counts: np.ndarray, column: int) -> np.ndarray:
    """Counts by age up to `column`, which takes the older ages too unless it is missing itself."""
    total = counts[..., column] + np.nansum(counts[..., column + 1 :], axis=-1)
    return np.concatenate([counts[..., :column], total[..., None]], axis=-1)


def _ratio_in(catch: np.ndarray, before: np.ndarray, years: np.ndarray) -> float:
    return usual_ratio(catch[years], before[years], np.nan)


def _in_runs(marked: np.ndarray, least: int) -> np.ndarray:
    """The marks that stand in a row of `least` or more."""
    run = np.cumsum(~marked)
    return marked & (np.bincount(run, marked)[run] >= least)
