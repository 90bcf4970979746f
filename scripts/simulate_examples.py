"""Make the simulated data in examples/: `python -m scripts.simulate_examples`.

Both stocks are run in plain NumPy, so that their truth owes nothing to the estimators.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import jaxfish as jf

EXAMPLES = Path(__file__).parents[1] / "examples"
YEARS, AGES = np.arange(1990, 2025), np.arange(1, 9)
# Both fisheries grow, overfish for a decade, and are then cut back. F is 1 at the peak.
HISTORY = np.interp(YEARS, [1990, 2003, 2010, 2017, 2024], [0.3, 1.0, 1.0, 0.4, 0.4])

# The stock by age, in thousands and kg.
NATURAL_MORTALITY = 0.2
WEIGHT = np.array([0.25, 0.8, 1.7, 2.9, 4.2, 5.5, 6.7, 8.5])
MATURITY = np.array([0.0, 0.1, 0.4, 0.8, 1.0, 1.0, 1.0, 1.0])
SELECTION = np.array([0.08, 0.45, 0.95, 1.0, 1.0, 1.05, 1.05, 1.05])
MOST_RECRUITS, HALF_SPAWNERS = 300_000, 90_000  # Beverton and Holt's curve; spawners in tonnes
SURVEYS = {"Simulated spring survey": (0.15, 6), "Simulated autumn survey": (0.75, 5)}  # time, ages

# The stock by mass follows Schaefer's model, in thousand tonnes.
GROWTH, CAPACITY, STEPS_A_YEAR = 0.5, 1000.0, 50


def stock_by_age(random: np.random.Generator) -> tuple[xr.Dataset, pd.DataFrame]:
    """A Lowestoft set, and the truth behind it."""
    shape = len(YEARS), len(AGES)
    f = 0.85 * np.outer(HISTORY * random.lognormal(0, 0.08, len(YEARS)), SELECTION)
    f *= random.lognormal(0, 0.06, shape)
    total = f + NATURAL_MORTALITY
    numbers = np.empty(shape)
    numbers[0] = 250_000 * np.exp(total[0, 0] - np.cumsum(total[0]))
    for year in range(1, len(YEARS)):
        spawners = numbers[year - 1] @ (WEIGHT * MATURITY)
        recruits = MOST_RECRUITS * spawners / (HALF_SPAWNERS + spawners)
        survivors = numbers[year - 1] * np.exp(-total[year - 1])
        older = np.append(survivors[:-2], survivors[-2:].sum())
        numbers[year, 0] = recruits * random.lognormal(0, 0.35)
        numbers[year, 1:] = older * random.lognormal(0, 0.1, len(older))
    catch = numbers * f / total * -np.expm1(-total) * random.lognormal(0, 0.1, shape)

    indices = []
    for time, oldest in SURVEYS.values():
        index = 0.01 * numbers * np.exp(-time * total) * random.lognormal(0, 0.25, shape)
        indices.append(np.where(oldest >= AGES, index, np.nan))
    times = [time for time, _ in SURVEYS.values()]

    tables = {
        "catch_numbers": catch.round(),
        "catch_weight": WEIGHT,
        "stock_weight": WEIGHT,
        "natural_mortality": NATURAL_MORTALITY,
        "maturity": MATURITY,
        "f_before_spawning": 0.0,
        "m_before_spawning": 0.0,
    }
    data = xr.Dataset(
        {name: (("year", "age"), np.broadcast_to(table, shape)) for name, table in tables.items()},
        {"year": YEARS, "age": AGES, "fleet": list(SURVEYS)},
    ).assign(
        landings=("year", (catch @ WEIGHT).round()),
        survey_catch=(("fleet", "year", "age"), np.round(indices, 2)),
        survey_effort=(("fleet", "year"), np.ones((len(SURVEYS), len(YEARS)))),
        survey_start=("fleet", times),
        survey_end=("fleet", times),
    )
    truth = {
        "cod_spawning_biomass": (numbers @ (WEIGHT * MATURITY)).round(),
        "cod_mean_f": f[:, 2:6].mean(axis=1).round(3),
    }
    return data, pd.DataFrame(truth, pd.Index(YEARS, name="year"))


def stock_by_mass(random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Catches and two indices of 1 January, and the true biomass then."""
    stock, biomass, catch = 0.8 * CAPACITY, np.empty(len(YEARS)), np.zeros(len(YEARS))
    step, noise = 1 / STEPS_A_YEAR, 0.08
    for year, f in enumerate(0.4 * HISTORY * random.lognormal(0, 0.08, len(YEARS))):
        biomass[year] = stock
        for shock in random.normal(0, noise * np.sqrt(step), STEPS_A_YEAR):
            catch[year] += f * stock * step
            stock *= np.exp((GROWTH * (1 - stock / CAPACITY) - f - noise**2 / 2) * step + shock)
    errors = random.lognormal(0, [[0.08], [0.12], [0.2]], (3, len(YEARS)))
    table = pd.DataFrame(
        {"catch": catch, "index": 0.01 * biomass, "index_2": 0.2 * biomass},
        pd.Index(YEARS, name="year"),
    )
    table *= errors.T
    table.loc[:1999, "index_2"] = np.nan  # the second survey starts later
    return table.round(2), biomass.round(1)


def write_table(table: pd.DataFrame, name: str, title: str) -> None:
    (EXAMPLES / name).write_text(f"# {title}\n{table.to_csv()}")


def main() -> None:
    by_age, by_mass = np.random.default_rng(0).spawn(2)
    data, truth = stock_by_age(by_age)
    jf.io.write_lowestoft(data, EXAMPLES / "simulated_cod")
    for path in (EXAMPLES / "simulated_cod").iterdir():
        path.write_text(f"Simulated data of no real stock: {path.read_text()}")
    table, biomass = stock_by_mass(by_mass)
    write_table(
        table, "simulated_catches.csv", "Simulated data of no real stock. See README.md for units."
    )
    write_table(
        truth.assign(biomass=biomass), "simulated_truth.csv", "The truth behind the simulated data."
    )


if __name__ == "__main__":
    main()
