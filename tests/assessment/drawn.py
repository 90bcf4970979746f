"""Stocks drawn at random and run forward in NumPy, and how their assessments turn out.

python -m tests.assessment.drawn FIRST_SEED COUNT
"""

import collections
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxfish as jf
from jaxfish.assessment import StockData, assess

SHAPES = (15, 6), (25, 9), (40, 13)  # years and ages; few, since each is compiled
FLEETS = 2
RUN_IN = 40  # years before the data start


class Stock(NamedTuple):
    data: StockData
    spawning_biomass: np.ndarray
    usual_f: float
    selection: str
    gaps: bool
    closure: bool

    @property
    def sound(self):
        """What a VPA is made for: complete catches, and an F that depletes a year class."""
        return self.selection == "flat" and self.usual_f >= 0.3 and not self.gaps


def drawn(seed, shapes=SHAPES):
    random = np.random.default_rng(seed)
    years, ages = shapes[random.integers(len(shapes))]
    usual_f, natural = np.exp(random.uniform(np.log(0.05), np.log(1.2))), random.uniform(0.1, 0.35)
    selection = random.choice(["flat", "rising", "domed"])
    gaps, closure = random.random(2) < 0.25

    effort = usual_f * _effort(random, years, closure)
    f = np.outer(effort, _selectivity(random, selection, ages))
    f *= random.lognormal(0, 0.05, f.shape)
    numbers = _numbers(random, f + natural)[RUN_IN:]
    f = f[RUN_IN:]
    catch = numbers * f / (f + natural) * -np.expm1(-f - natural)
    catch *= random.lognormal(0, random.uniform(0, 0.15), catch.shape)
    index, timing = _surveys(random, numbers, f + natural)
    if gaps:
        catch[random.random(catch.shape) < 0.03] = np.nan
        catch[random.integers(1, years - 1), random.integers(ages) :] = np.nan
        index[random.random(index.shape[:2]) < 0.15] = np.nan

    age, one = np.arange(1, ages + 1), np.ones_like(catch)
    weight = one * (1 - np.exp(-2.5 * age / ages)) ** 3
    maturity = one / (1 + np.exp(-2 * (age - random.uniform(0.25, 0.55) * ages)))
    tables = catch, natural * one, weight, weight, maturity, 0 * one, 0 * one, index, timing
    labels = range(1990, 1990 + years), range(1, ages + 1), ("spring", "autumn")
    data = StockData(*map(jax.device_put, tables), *labels)
    truth = np.sum(numbers * weight * maturity, axis=1)
    return Stock(data, truth, usual_f, str(selection), bool(gaps), bool(closure))


def _effort(random, years, closure):
    """A trend and a wandering about 1. A closure leaves no catch, or a little by-catch."""
    wander = np.zeros(RUN_IN + years)
    for year in range(1, len(wander)):
        wander[year] = 0.7 * wander[year - 1] + random.normal(0, 0.12)
    trend = random.uniform(-0.4, 0.4) * np.append(-np.ones(RUN_IN), np.linspace(-1, 1, years))
    effort = np.exp(wander + trend)
    if closure:
        end = len(effort) - random.choice([0, random.integers(1, years - 6)])
        effort[end - random.integers(1, 4) : end] *= random.choice([0, 0.05])
    return effort


def _selectivity(random, kind, ages):
    place = np.linspace(0, 1, ages)
    if kind == "rising":
        return (0.1 + 0.9 * place) ** random.uniform(0.5, 1.5)
    rise = 1 / (1 + np.exp(-15 * (place - random.uniform(0.05, 0.35))))
    if kind == "flat":
        return rise
    dome = rise * random.uniform(0.3, 0.7) ** (np.maximum(2 * place - 1, 0) ** 2)
    return dome / dome.max()


def _numbers(random, total):
    numbers = np.zeros_like(total)
    numbers[:, 0] = random.lognormal(10, random.uniform(0.2, 0.8), len(total))
    for year in range(1, len(total)):
        survivors = numbers[year - 1] * np.exp(-total[year - 1])
        numbers[year, 1:] = survivors[:-1]
        numbers[year, -1] += survivors[-1]
    return numbers


def _surveys(random, numbers, total):
    years, ages = numbers.shape
    moments = random.uniform(0, 1, FLEETS)
    index = numbers * np.exp(-moments[:, None, None] * total)
    index *= random.lognormal(-5, 0.5, (FLEETS, 1, ages))
    for own in index:
        own *= random.lognormal(0, random.uniform(0.05, 0.3), own.shape)
        own[:, random.integers(ages // 2 + 1, ages) :] = np.nan
    index[1, : random.integers(years + 1)] = np.nan  # the second starts later, or never
    return index, np.stack([moments, moments], axis=1)


def outcome(stock, **options):
    """Whether the last spawning biomass is right, loud or silently wrong."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = assess(stock.data, **options).spawning_biomass[-1]
        except (ValueError, jf.ConvergenceError):
            return "error"
    right = 0.5 <= float(found) / stock.spawning_biomass[-1] <= 2
    if said:
        return "right, with a warning" if right else "wrong, with a warning"
    return "right" if right else "SILENTLY WRONG"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first, count = map(int, sys.argv[1:])
    stocks = {seed: drawn(seed) for seed in range(first, first + count)}
    groups = {
        "all": lambda stock: True,
        "sound": lambda stock: stock.sound,
        "F of 0.3 or more, no gaps": lambda stock: stock.usual_f >= 0.3 and not stock.gaps,
        "F under 0.3, no gaps": lambda stock: stock.usual_f < 0.3 and not stock.gaps,
    }
    for shrinkage in (None, 0.5):
        found = {seed: outcome(stock, shrinkage=shrinkage) for seed, stock in stocks.items()}
        print(f"shrinkage {shrinkage}")
        for name, belongs in groups.items():
            counts = collections.Counter(found[seed] for seed in stocks if belongs(stocks[seed]))
            print(f"  {name} ({counts.total()}):", dict(counts))
        print("  silently wrong:", [seed for seed in found if found[seed] == "SILENTLY WRONG"])
