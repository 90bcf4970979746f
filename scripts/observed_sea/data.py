"""The observations, in the simulator's units: millions, kg and thousand tonnes."""

import numpy as np
import pandas as pd

import jaxfish as jf

YEARS = pd.RangeIndex(1972, 2018)
LAST_FITTED = 2009
CAPELIN_EDGES = np.array([10.0, 12.0, 14.0, 16.0])  # cm, between the classes that are compared
MATURING_LENGTH = 14.0  # cm, as in the advice


def read(folder):
    """Each table by year, from a folder with the sources that the manual lists."""
    return _cod(folder) | _capelin(folder) | _herring(folder) | _summaries(folder)


def _cod(folder):
    def table(name):
        return jf.io.read_age_table(folder / "nea_cod_afwg2018_csv" / f"{name}.csv")

    numbers, weight, maturity = table("natage") / 1000, table("wstock"), table("maturity")
    eaten = pd.read_csv(folder / "cod_consumption" / "Cco.csv", index_col=0).rename(columns=int)
    return {
        "cod numbers": numbers,
        "cod weight": weight,
        "cod maturity": maturity,
        "cod spawners": (numbers * weight * maturity).sum(axis=1),
        "cod F at age": table("fatage"),
        "cod F": table("fatage").loc[:, 5:10].mean(axis=1),
        "cannibalism": table("natmort") - 0.2,
        "capelin in winter diet": eaten.loc[:2009],  # kg a cod. The later rows repeat one another.
    }


def _capelin(folder):
    survey = pd.read_csv(folder / "capelin" / "cap.dat", sep=r"\s+").set_index("year")
    length = 4.75 + 0.5 * survey["length.group"]  # some years leave their column of lengths empty
    numbers = 1000 * survey[list("12345")].rename(columns=int)
    by_age = numbers.groupby("year").sum()
    mean_length = numbers.mul(length, axis=0).groupby("year").sum() / by_age.where(by_age > 1000)
    mass = survey["biomass(10e3t)"]
    classes = np.searchsorted(CAPELIN_EDGES, length)
    return {
        "capelin numbers": by_age,
        "capelin length": mean_length,
        "capelin by length": numbers.sum(axis=1).groupby(["year", classes]).sum().unstack(),
        "capelin biomass": mass.groupby("year").sum(),
        "capelin maturing": mass[length > MATURING_LENGTH].groupby("year").sum(),
    }


def _herring(folder):
    files = {"weight": "sw", "maturity": "mo", "catch numbers": "cn"}
    return {
        f"herring {name}": jf.io.read_lowestoft_table(folder / "nss_herring" / f"{file}.dat")
        for name, file in files.items()
    }


def _summaries(folder):
    table = pd.read_csv(folder / "ices_summaries" / "barents_sea_2021.csv")
    capelin, cod, herring = (own.set_index("Year") for _, own in table.groupby("fishstock"))
    return {
        "capelin catch": capelin["catches"] / 1000,
        "cod catch": cod["catches"] / 1000,
        "herring catch": herring["catches"] / 1000,
        "herring spawners": herring["SSB"] / 1000,
        "herring of age 2": herring["recruitment"] / 1000,
        "herring F": herring["F"],
    }
