"""A stock run forward in NumPy, with the data that it would give."""

from typing import NamedTuple

import jax
import numpy as np

from jaxfish.assessment import StockData

TIMING = np.array([[0.1, 0.2], [0.75, 0.75], [0.0, 1.0]])


class Truth(NamedTuple):
    numbers: np.ndarray
    f: np.ndarray
    catch: np.ndarray
    index: np.ndarray


def simulated(seed, noise=0.0, years=30, ages=13, natural=0.2, f=0.45, full_age=4):
    random = np.random.default_rng(seed)
    selection = np.minimum((1 + np.arange(ages)) / full_age, 1)
    f = np.outer(f * random.lognormal(0, 0.25, years), selection)
    total, numbers = f + natural, np.empty((years, ages))
    numbers[0], numbers[:, 0] = (
        1e3 * np.exp(-0.5 * np.arange(ages)),
        random.lognormal(7, 0.6, years),
    )
    for year in range(1, years):
        survivors = numbers[year - 1] * np.exp(-total[year - 1])
        numbers[year, 1:] = survivors[:-1]
        numbers[year, -1] += survivors[-1]
    moments = TIMING[:, :1] + np.diff(TIMING) * (0.5 + np.polynomial.legendre.leggauss(8)[0] / 2)
    weights = np.polynomial.legendre.leggauss(8)[1] / 2
    index = 0.01 * numbers * (np.exp(-moments[:, None, None] * total[..., None]) @ weights)
    index *= random.lognormal(0, noise, index.shape)
    index[:, :, 7:] = index[0, :8] = index[1, 20] = np.nan
    return Truth(numbers, f, numbers * f / total * -np.expm1(-total), index)


def stock_data(truth):
    one = np.ones_like(truth.catch)
    tables = truth.catch, 0.2 * one, one, one, one, 0 * one, 0 * one, truth.index, TIMING
    years = range(1990, 1990 + len(one))
    return StockData(*map(jax.device_put, tables), years, range(1, 14), ("a", "b", "c"))
