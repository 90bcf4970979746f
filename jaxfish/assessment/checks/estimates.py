"""Checks of an assessment's result: whether it is in reason, and how firmly the data hold it."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxfish.assessment.arrays import usual_ratio
from jaxfish.assessment.checks.doubts import doubt, spans
from jaxfish.assessment.data import catch_mass, column_at_share

if TYPE_CHECKING:
    from jaxfish.assessment.stock import Assessment

Rerun: TypeAlias = Callable[..., "Assessment"]  # of the data, and options to change

_MOST_MEAN_F = 2.5  # a year: nine fish in ten are caught
_CATCH_PER_SPAWNER = 0.01, 50  # by mass; an F above 1 on immature fish gives up to about 20
_STEP_IN_F = 1.35  # at the oldest age; a missing plus group gives 1.5 where selection is flat
_STEP_OF_ONE_CLASS = 1.12  # the same, where the last age's catch follows a single year class
# These three were set on simulated stocks: see the manual.
_LESS_SELECTED = 0.8  # the least fall in F at the oldest fish that the estimate should bear
_LEAST_SELECTED = 0.3  # and the most
_MOST_DOUBT = 0.25  # in log SSB: the effect of that fall, plus a standard error
_LEAST_SURVEYED = 0.05  # of the last catch's mass
_RISE_IN_Q = 5  # above the middle age of the catch; six real stocks' surveys stay under 2.5
_MOST_SHRINKAGE = 1.5  # the factor by which shrinkage may move the SSB without a word
_RESAMPLES = 16  # enough for a standard error to a fifth
_LEAST_PAIRS = 3  # of years, from which the scatter of a ratio is judged
_TINY = 1e-30  # in place of a mass of zero, under a division or a logarithm


def check_result(result: "Assessment") -> None:
    """F and the spawning biomass against the catch."""
    years = np.array(result.data.years)
    f, spawners, catch = map(np.asarray, (result.mean_f, result.spawning_biomass, result.catch))
    if (high := f > _MOST_MEAN_F).any():
        doubt(
            f"Mean F reaches {f.max():.2g}, and is above {_MOST_MEAN_F} in {spans(years[high])}: "
            "check the catches and surveys of those years and the next."
        )
    least, most = _CATCH_PER_SPAWNER
    if catch.sum() < least * spawners.sum():
        doubt(
            f"The spawning biomass is {spawners.sum() / max(catch.sum(), _TINY):.3g} times the "
            "yearly catch. So light a fishery cannot show the size of a stock: check F and units."
        )
    elif (high := catch > most * spawners).any():
        doubt(
            f"The catch is over {most} times the spawning biomass in {spans(years[high])}: check "
            "the units of the weights, the maturity and F."
        )
    if (unseen := np.asarray(result.recruits) == 0).any():
        doubt(
            f"The recruits of {spans(years[unseen])} are in no catch and no survey. They count as "
            "0, in the forecast too."
        )


def check_closures(result: "Assessment", linked: bool) -> None:
    """Old fish that live through a closure are never caught. Only the link can count them."""
    closed = (np.asarray(result.data.catch_numbers) == 0).all(axis=1)
    if closed[0] or (closed.any() and not linked):
        doubt(
            f"Nothing was caught in {spans(np.array(result.data.years)[closed])}, so the numbers "
            "of old fish in and before those years are assumed, and may be far off."
        )


def check_plus_group(result: "Assessment") -> None:
    """Linking a last age that is no plus group makes F rise at the ages before it."""
    step = _step_at_oldest_age(result)
    before, last = np.asarray(result.data.catch_numbers)[:, -2:].T
    both = (last[1:] > 0) & (before[:-1] > 0) & (last[:-1] > 0)
    if both.sum() < _LEAST_PAIRS or np.median(last[1:][both] / before[:-1][both]) > 1:
        return  # more fish than one year class could supply
    sources = before[:-1][both], (before + last)[:-1][both]
    alone, joined = (np.log(last[1:][both] / source).std() for source in sources)
    if step > (_STEP_OF_ONE_CLASS if alone < joined else _STEP_IN_F):
        age = result.data.ages[-1]
        doubt(
            f"F at age {age - 1} comes out {step:.1f} times that at age {age - 2}, since the "
            f"catch at age {age} is small for a plus group. The stock may be too small: if that "
            "is an ordinary age, set the plus group to none."
        )


def check_tuning(result: "Assessment", rerun: Rerun, options: dict[str, Any]) -> None:
    """How far the last spawning biomass rests on the assumptions, and on the surveys' noise."""
    _check_coverage(result)
    _check_catchability(result)
    if options.get("shrinkage") is not None:
        _check_shrinkage(result, rerun)
    _check_firmness(result, rerun, options)


def _check_coverage(result: "Assessment") -> None:
    data, surveyed = result.data, np.isfinite(np.asarray(result.residuals)[:, -1]).any(axis=0)
    mass = catch_mass(data)[-1]
    if mass[surveyed].sum() < _LEAST_SURVEYED * mass.sum():
        doubt(
            f"The surveyed ages make up only {mass[surveyed].sum() / mass.sum():.0%} of the catch "
            f"in {data.years[-1]}, so they say little of that year's F and spawning biomass."
        )


def _check_catchability(result: "Assessment") -> None:
    """Old fish that the fishery misses are missing from a VPA, but the surveys still see them."""
    data, numbers = result.data, np.asarray(result.numbers)
    middle = column_at_share(data, 0.5)
    for name, index, residuals in zip(
        data.fleets, np.asarray(data.index), np.asarray(result.residuals), strict=True
    ):
        used = np.isfinite(residuals)
        ages = [age for age in range(middle, len(data.ages)) if used[:, age].any()]
        log_q = [np.median(np.log(index[used[:, a], a] / numbers[used[:, a], a])) for a in ages]
        if len(ages) > 2 and (rise := np.exp(np.mean(log_q[-2:]) - log_q[0])) > _RISE_IN_Q:
            doubt(
                f"The catchability of {name!r} rises {rise:.0f}-fold from age {data.ages[ages[0]]} "
                "to its oldest ages. If the fishery misses the old fish, the stock is far larger."
            )


def _check_shrinkage(result: "Assessment", rerun: Rerun) -> None:
    factor = np.exp(_log_ssb(rerun(result.data, shrinkage=None)) - _log_ssb(result))
    if not 1 / _MOST_SHRINKAGE < factor < _MOST_SHRINKAGE:
        doubt(
            f"The spawning biomass in {result.data.years[-1]} rests on the shrinkage to recent F. "
            f"By the surveys alone it would be {_described(factor)}."
        )


def _check_firmness(result: "Assessment", rerun: Rerun, options: dict[str, Any]) -> None:
    year, found, linked = result.data.years[-1], _log_ssb(result), options["plus_group"] == "linked"
    # Where F already falls with age, it may well fall faster from there.
    fall = _LESS_SELECTED ** (1 if linked else 2)  # the rule reaches over about two ages
    fall = max(fall * min(_step_at_oldest_age(result), 1) ** 2, _LEAST_SELECTED)
    of_oldest = "oldest_ratio" if options.get("oldest_f") is None else "oldest_f"
    names = [of_oldest, "plus_ratio"] if linked else [of_oldest]
    changes = {name: fall * np.asarray(options.get(name, 1.0)) for name in names}
    shift = _log_ssb(rerun(result.data, **changes)) - found
    error = _standard_error(result, rerun)
    if abs(shift) + error <= _MOST_DOUBT:
        return
    if abs(shift) < error:
        cause = "the surveys are too noisy or too few"
    else:
        cause = "fishing removes too little of a year class to show its size"
    noise = f"a factor of {np.exp(2 * error):.2f}" if error < 1 else "a factor of 7 or more"
    doubt(
        f"The spawning biomass in {year} is poorly determined, because {cause}. With the assumed F "
        f"of the oldest fish lower by {1 - fall:.0%}, it would be {_described(np.exp(shift))}. The "
        f"surveys' noise leaves {noise} either way, at two standard errors."
    )


def _standard_error(result: "Assessment", rerun: Rerun) -> float:
    """Of the last log SSB, from surveys with new errors as large as their residuals."""
    residuals = np.asarray(result.residuals)[:, :-1]
    count = np.isfinite(residuals).sum(axis=1, keepdims=True)
    spread = np.sqrt(np.nansum(residuals**2, axis=1, keepdims=True) / np.maximum(count - 1, 1))
    index = np.asarray(result.data.index)
    errors = np.random.default_rng(0).standard_normal((_RESAMPLES, *index.shape))
    surveys = (index * np.exp(spread * errors)).astype(residuals.dtype)
    found = [_log_ssb(rerun(dataclasses.replace(result.data, index=own))) for own in surveys]
    return float(np.std(found, ddof=1))


def _step_at_oldest_age(result: "Assessment") -> float:
    """The usual ratio of F at the oldest true age to F at the age before."""
    f = np.asarray(result.fishing_mortality)[:, : -1 if result.plus_group else None]
    return usual_ratio(f[:, -1], f[:, -2], 1.0)


def _log_ssb(result: "Assessment") -> float:
    return float(np.log(max(np.asarray(result.spawning_biomass)[-1], _TINY)))


def _described(factor: float) -> str:
    return f"{factor:.2f} times as large" if factor < 10 else "more than 10 times as large"
