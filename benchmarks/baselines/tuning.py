"""Laurec-Shepherd tuning of many stocks at once. Cases lie along the last axis of every array."""

from typing import NamedTuple

import numpy as np

OLDEST_AGES = 3  # whose mean F the ages above them take
LEAST_VARIANCE = 1e-6  # as in jaxfish


class Cases(NamedTuple):
    """The stocks that have yet to converge."""

    number: np.ndarray
    catch: np.ndarray  # year, age, case
    log_index: np.ndarray  # fleet, year, age, case; zero where there is none
    seen: np.ndarray  # like `log_index`: 1 or 0
    f: np.ndarray  # year, age, case; the latest estimate


def laurec_shepherd(catch, m, index, timing, tol=1e-8):
    """Numbers by case, year and age. Every survey must have the last year at the same ages."""
    tuned = np.isfinite(index[0, 0, -1]).sum()
    catch, index = (np.moveaxis(a, 0, -1).copy() for a in (catch, index[..., :tuned]))
    seen = np.isfinite(index)
    log_index, f = np.log(np.where(seen, index, 1)), np.full_like(catch, np.exp(-1))
    cases = Cases(np.arange(catch.shape[-1]), catch, log_index, seen.astype(float), f)
    result = np.empty_like(catch)
    for count in range(500):
        numbers = _vpa(cases.catch, m, cases.f, cold=count == 0)
        last = cases.f[-1]
        new = np.empty_like(last)
        new[:tuned] = last[:tuned] * np.exp(-_last_residual(cases, numbers, m, timing))
        new[tuned:] = new[tuned - OLDEST_AGES : tuned].mean(axis=0)
        going = abs(new / last - 1).max(axis=0) > tol
        last[:] = new
        if going.mean() < 0.5:  # dropping the finished cases costs a copy of the rest
            result[..., cases.number] = numbers
            cases = Cases(*(array.compress(going, axis=-1) for array in cases))
        if not going.any():
            return np.moveaxis(result, -1, 0)
    raise RuntimeError("The tuning did not converge.")


def _vpa(catch, m, f, cold):
    """Numbers, given the last year's F. The earlier years of `f` are improved in place.

    One Newton step on the catch equation is enough, since it starts from the last round's F.
    """
    numbers = np.empty_like(catch)
    numbers[-1] = catch[-1] / _share_caught(f[-1], m)
    for year in reversed(range(len(catch) - 1)):
        survivors, caught, own = numbers[year + 1, 1:-1], catch[year, :-2], f[year, :-2]
        per_survivor = caught / survivors
        if cold:
            own[:] = np.log1p(per_survivor * np.exp(-m / 2))  # Pope's approximation
        z = own + m
        grown = np.exp(z)
        per_f = (grown - 1) / z
        own -= (own * per_f - per_survivor) * z / (m * per_f + own * grown)
        numbers[year, :-2] = survivors + caught * (1 + m / own)
        f[year, -2:] = oldest = own[-OLDEST_AGES:].mean(axis=0)
        numbers[year, -2:] = catch[year, -2:] / _share_caught(oldest, m)
    return numbers


def _share_caught(f, m):
    return f / (f + m) * (1 - np.exp(-f - m))


def _last_residual(cases, numbers, m, timing):
    """The last year's log catchability less its mean, averaged over fleets by their precision."""
    tuned = cases.seen.shape[2]
    z, numbers = cases.f[:, :tuned] + m, numbers[:, :tuned]
    pull = weights = 0
    for (start, end), log_index, seen in zip(timing, cases.log_index, cases.seen, strict=True):
        present = numbers
        if end > start:
            lost = (start - end) * z
            present = numbers * (np.exp(lost) - 1) / lost
        log_q = (log_index - np.log(present) + start * z) * seen
        past, count = log_q[:-1], seen[:-1].sum(axis=0)
        mean = past.sum(axis=0) / count
        variance = np.einsum("yac,yac->ac", past, past) / count - mean**2
        weight = 1 / (variance * (count + 1) / (count - 1) + LEAST_VARIANCE)
        pull, weights = pull + weight * (log_q[-1] - mean), weights + weight
    return pull / weights
