"""A made-up assessment, whose recruitment curve is known."""

import numpy as np
import xarray as xr

from jaxfish.ecosystem import operating_model

YEARS, MAXIMUM, HALF = np.arange(1980, 2020), 2e5, 4e4  # thousands and tonnes
SELECTION = np.array([0.1, 0.5, 1.0, 1.0, 1.0, 1.0])


def tables(first_age=1, noise=0.4, varied=True, seed=0):
    """Six ages under a rising and falling F. The mean F is over the third to the fifth."""
    random, shape = np.random.default_rng(seed), (len(YEARS), 6)

    def about(values, sd):
        return np.array(values) * random.lognormal(0, sd * varied, shape)

    biology = {
        "natural_mortality": about([0.5, 0.3, 0.2, 0.2, 0.2, 0.2], 0.05),
        "stock_weight": about([0.1, 0.4, 0.9, 1.5, 2.1, 3.0], 0.1),
        "catch_weight": about([0.3, 0.6, 1.2, 1.8, 2.4, 3.2], 0.1),
        "maturity": about([0, 0.2, 0.7, 1, 1, 1], 0),
        "f_before_spawning": about(0.2, 0),
        "m_before_spawning": about(0.3, 0),
    }
    f = (0.7 - 0.5 * np.cos(np.linspace(0, 5.5, len(YEARS))))[:, None] * about(SELECTION, 0.05)
    numbers, spawners = np.zeros(shape), []
    numbers[0] = 1.5e5 * np.exp(-0.5 * np.arange(6))
    for year in range(len(YEARS)):
        if year:
            left = numbers[year - 1] * np.exp(-f - biology["natural_mortality"])[year - 1]
            numbers[year, 1:] = left[:-1]
            numbers[year, -1] += left[-1]
        mature = np.exp(-0.2 * f - 0.3 * biology["natural_mortality"]) * biology["maturity"]
        spawners.append(numbers[year] @ (mature * biology["stock_weight"])[year])
        parents = spawners[max(year - first_age, 0)]
        numbers[year, 0] = MAXIMUM * parents / (HALF + parents) * random.lognormal(0, noise)
    found = {"numbers": numbers, "fishing_mortality": f, **biology}
    ages = first_age + np.arange(6)
    dataset = xr.Dataset(
        {name: (("year", "age"), table) for name, table in found.items()},
        {"year": YEARS, "age": ages},
    )
    return dataset.assign(in_mean_f=("age", [0, 0, 1, 1, 1, 0]))


def stock(first_age=1, **options):
    return operating_model(tables(first_age), **{"recruitment": "beverton-holt", **options})


def steady_stock(first_age=1):
    """One without any noise, so that its equilibria have a closed form."""
    given = tables(first_age, noise=0, varied=False)
    return operating_model(given, recruitment="beverton-holt", resamples=0)


def equilibrium(f):
    """The steady stock's catch and spawning biomass in thousand tonnes, from its curve."""
    one = tables(noise=0, varied=False).isel(year=0)
    fishing, natural = f * SELECTION, one["natural_mortality"].values
    total = fishing + natural
    alive = np.exp(total - np.cumsum(total))
    alive[-1] /= 1 - np.exp(-total[-1])
    spawning = (
        alive
        * np.exp(-0.2 * fishing - 0.3 * natural)
        @ (one["stock_weight"] * one["maturity"]).values
    )
    landed = alive * fishing / total * (1 - np.exp(-total)) @ one["catch_weight"].values
    recruits = max(MAXIMUM - HALF / spawning, 0)
    return recruits * landed / 1000, recruits * spawning / 1000
