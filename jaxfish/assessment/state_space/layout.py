"""The couplings as places in one vector of parameters, and the names of those places."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxfish.assessment.checks.doubts import spans
from jaxfish.assessment.data import StockData
from jaxfish.assessment.state_space.couplings import CATCH, UNUSED, Couplings, Keys

SD_KINDS = ("f_sd", "n_sd", "observation_sd")


class Places(NamedTuple):
    """-1 is an unused place. A year's observations are the catch at age, and then each survey's."""

    catchability: Int[np.ndarray, " survey_observation"]
    f_sd: Int[np.ndarray, " f_state"]
    n_sd: Int[np.ndarray, " age"]
    observation_sd: Int[np.ndarray, " observation"]
    f_correlation: Int[np.ndarray, ""]
    catch_scale: Int[np.ndarray, "year age"]


class Layout(NamedTuple):
    """Each parameter's kind, which is a field of `Places`, and its name."""

    places: Places
    kinds: list[str]
    names: list[str]
    f_of_age: Float[np.ndarray, "age f_state"]  # 1 where an age has that state's F


def layout_of(couplings: Couplings, data: StockData) -> Layout:
    kinds: list[str] = []
    names: list[str] = []

    def placed(kind: str, rows: Mapping[str, Keys]) -> np.ndarray:
        """Give each key of `rows` the next place."""
        keys = np.concatenate(list(rows.values()))
        places = np.full(len(keys), UNUSED, np.int32)
        for key in np.unique(keys[keys != UNUSED]):
            places[keys == key] = len(names)
            kinds.append(kind)
            names.append(f"{kind}{_owners(key, rows, data.ages)}")
        return places

    states = np.array(couplings.f_states)
    f_of_age = states[:, None] == np.unique(states[states != UNUSED])[None]
    youngest = f_of_age.argmax(axis=0)  # a state takes its youngest age's variance
    f_variance = np.array(couplings.f_variance)
    f_variance = np.where(np.isin(f_variance, f_variance[youngest]), f_variance, UNUSED)
    is_correlated = couplings.f_correlation != "none" and len(youngest) > 1
    unscaled = [UNUSED] * len(data.ages)
    scales = {str(year): couplings.catch_scale.get(year, unscaled) for year in data.years}
    places = Places(
        placed("catchability", couplings.catchability),
        placed("f_sd", {"": f_variance.tolist()})[youngest],
        placed("n_sd", {"": list(couplings.n_variance or ())}),
        placed("observation_sd", couplings.observation_variance),
        placed("f_correlation", {"": [0 if is_correlated else UNUSED]}).reshape(()),
        placed("catch_scale", scales).reshape(len(data.years), -1),
    )
    return Layout(places, kinds, names, f_of_age.astype(float))


def by_fleet(table: Array, data: StockData) -> dict[str, Array]:
    """A table by year and observation, as each fleet's by year and age, or by year alone."""
    ages, by_age = len(data.ages), (CATCH, *data.fleets)
    tables = {name: table[:, i * ages : (i + 1) * ages] for i, name in enumerate(by_age)}
    first = len(by_age) * ages
    return tables | {name: table[:, first + i] for i, name in enumerate(data.biomass_fleets)}


def _owners(key: int, rows: Mapping[str, Keys], ages: range) -> str:
    """Who has a key, as in " (IBTS, ages 4-5)"."""
    parts: list[str] = []
    for name, row in rows.items():
        if own := [age for age, found in zip(ages, row, strict=False) if found == key]:
            where = f"age{'s' * (len(own) > 1)} {spans(own)}" if len(row) > 1 else ""
            parts += filter(None, (name, where))
    return f" ({', '.join(parts)})" if parts else ""
