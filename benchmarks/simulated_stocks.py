"""Stocks drawn in NumPy from the two state-space models, with the truth behind their data."""

from typing import NamedTuple

import numpy as np

from jaxfish.assessment import StockData


class AgedStock(NamedTuple):
    data: StockData
    spawning_biomass: np.ndarray


class ProductionStock(NamedTuple):
    """`biomass` has a row for each year and a column for each of its steps."""

    catch: np.ndarray
    biomass: np.ndarray


def aged_stock(seed, years=30, ages=5, drift_back=0.0):
    """SAM's model with one survey by age. `drift_back` keeps a very long series in bounds."""
    rng, age = np.random.default_rng(seed), np.arange(ages)
    natural, weight, maturity = np.full(ages, 0.2), 0.5 + age, np.minimum(age / 2, 1)
    state = np.minimum(age, ages - 2)
    covariance = 0.15**2 * 0.8 ** abs(age[:-1, None] - age[None, :-1])
    usual_f, usual_n = np.log(np.linspace(0.3, 0.6, ages - 1)), np.log(1e5) - 0.6 * age
    log_f, log_n = [usual_f], [usual_n]
    for _ in range(years - 1):
        left = np.exp(log_n[-1] - np.exp(log_f[-1][state]) - natural)
        recruits = log_n[-1][0] + drift_back * (usual_n[0] - log_n[-1][0])
        expected = np.r_[recruits, np.log(left[:-2]), np.log(left[-2:].sum())]
        log_n.append(rng.normal(expected, np.where(age == 0, 0.4, 0.15)))
        log_f.append(
            rng.multivariate_normal(log_f[-1] + drift_back * (usual_f - log_f[-1]), covariance)
        )
    numbers, f = np.exp(log_n), np.exp(log_f)[:, state]
    total = f + natural
    catch = numbers * f / total * -np.expm1(-total) * rng.lognormal(0, 0.2, f.shape)
    index = 1e-3 * (1 + state) * numbers * np.exp(-total / 2) * rng.lognormal(0, 0.25, f.shape)
    biology = (np.tile(row, (years, 1)) for row in (natural, weight, weight, maturity))
    labels = range(1990, 1990 + years), range(1, ages + 1), ("survey",)
    data = StockData(catch, *biology, 0 * f, 0 * f, index[None], np.array([[0.4, 0.6]]), *labels)
    return AgedStock(data, numbers @ (weight * maturity))


def production_stock(seed, years=40, growth=0.5, capacity=1000.0, noise=0.08, steps=16, wander=0.0):
    """Logistic growth, under an F that rises past that of MSY and falls back every 30 years.

    With `wander`, log F is instead a random walk of that SD, as the model itself has it.
    """
    rng, biomass = np.random.default_rng(seed), [0.9 * capacity]
    time = np.arange(years * steps) / steps
    f = growth * (0.42 - 0.34 * np.cos(2 * np.pi * time / 30))
    f *= np.repeat(rng.lognormal(0, 0.1, years), steps)
    if wander:
        f = 0.3 * growth * rng.lognormal(0, wander / steps**0.5, len(time)).cumprod()
    for rate in f[:-1]:
        change = growth * (1 - biomass[-1] / capacity) - rate - noise**2 / 2
        biomass.append(biomass[-1] * rng.lognormal(change / steps, noise / steps**0.5))
    by_year = np.reshape(biomass, (years, steps))
    catch = (f.reshape(years, steps) * by_year).mean(axis=1) * rng.lognormal(0, 0.08, years)
    return ProductionStock(catch, by_year)
