"""Which ages, fleets and years share a state or a parameter."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Bool

from jaxfish.assessment.checks.doubts import spans
from jaxfish.assessment.data import StockData
from jaxfish.core.errors import known, require_choice, unknown_name

UNUSED = -1
CATCH = "catch"
Keys = Sequence[int]


def _frozen(value: object) -> Hashable:
    """Mappings and sequences as tuples, so that a `Couplings` can be a static field."""
    if isinstance(value, Mapping):
        return tuple((key, _frozen(entry)) for key, entry in value.items())
    if np.iterable(value) and not isinstance(value, str):
        return tuple(map(_frozen, value))
    return value


@dataclasses.dataclass(frozen=True, eq=False)
class Couplings:
    """Which ages, fleets and years share a state or a parameter in `assess_state_space`.

    Keys are whole numbers, `(ages,)`. Equal keys share a value, also between fleets, and -1 means
    unused. Fleets go by name, and an index of biomass has one key. Whatever is left out has SAM's
    default.

    Attributes:
        f_states: keys of F. By default each age that is caught has one, but the two oldest share.
        f_variance: keys of the variance of the yearly steps in log F. By default, one for all.
        n_variance: keys of the variance of log N. By default, one for recruits and one for others.
        catchability: keys by survey. By default each age has one, but a survey's two oldest share.
        observation_variance: keys by survey, and for "catch". By default, one for each fleet.
        catch_scale: keys by year, of factors by which the reported catch is too low. By default
            there are none.
        f_correlation: of the steps in log F. It fades with the distance between two states
            ("ar1"), or is the same for all pairs ("equal"), or there is "none".
        biomass: what each index of biomass measures: the "spawning" stock, which is the default, or
            the "total".
    """

    f_states: Keys | None = None
    f_variance: Keys | None = None
    n_variance: Keys | None = None
    catchability: Mapping[str, Keys] = dataclasses.field(default_factory=dict)
    observation_variance: Mapping[str, Keys] = dataclasses.field(default_factory=dict)
    catch_scale: Mapping[int, Keys] = dataclasses.field(default_factory=dict)
    f_correlation: Literal["ar1", "equal", "none"] = "ar1"
    biomass: Mapping[str, Literal["spawning", "total"]] = dataclasses.field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Couplings) and _frozen(vars(self)) == _frozen(vars(other))

    def __hash__(self) -> int:
        return hash(_frozen(vars(self)))


def completed(given: Couplings, data: StockData) -> Couplings:
    """`given`, checked, with the defaults for `data` in its gaps."""
    _check_names(given, data)
    ages = len(data.ages)
    f_states = given.f_states
    if f_states is None:
        f_states = _oldest_shared((_known(data.catch_numbers) > 0).any(axis=0))
    f_states = _keys("f_states", f_states, ages)
    f_variance = np.minimum(f_states, 0) if given.f_variance is None else given.f_variance
    n_variance = np.minimum(range(ages), 1) if given.n_variance is None else given.n_variance

    def default_catchability(survey: str) -> Keys:
        if survey in data.biomass_fleets:
            return [0]
        listed = ~np.isnan(_known(data.index)[data.fleets.index(survey)]).all(axis=0)
        return _oldest_shared((listed.cumsum() > 0) & (listed[::-1].cumsum()[::-1] > 0))

    widths = dict.fromkeys(data.fleets, ages) | dict.fromkeys(data.biomass_fleets, 1)
    catchability = _by_fleet("catchability", given.catchability, widths, default_catchability)
    observed = {CATCH: f_states, **catchability}
    observation_variance = _by_fleet(
        "observation_variance",
        given.observation_variance,
        {CATCH: ages, **widths},
        lambda fleet: np.minimum(observed[fleet], 0).tolist(),
    )
    couplings = Couplings(
        f_states,
        _keys("f_variance", f_variance, ages),
        _keys("n_variance", n_variance, ages),
        catchability,
        observation_variance,
        {int(y): _keys(f"catch_scale of {y}", row, ages) for y, row in given.catch_scale.items()},
        given.f_correlation,
        {name: given.biomass.get(name, "spawning") for name in data.biomass_fleets},
    )
    _check_unused(couplings, data)
    return couplings


def _known(table: object) -> np.ndarray:
    if (numbers := known(table)) is None:
        raise ValueError(
            "The default couplings depend on which cells hold data, which jit and vmap hide. "
            "Pass the `couplings` of a plain call's result."
        )
    return numbers


def _oldest_shared(used: Bool[np.ndarray, " age"]) -> Keys:
    last = max(int(used.sum()) - 2, 0)
    keys = np.minimum(used.cumsum() - 1, last)
    return np.where(used, keys, UNUSED).tolist()


def _keys(name: str, given: Keys | np.ndarray | int, length: int) -> list[int]:
    entries = list(given) if np.iterable(given) else [given]
    are_whole = all(isinstance(key, int | np.integer) and key >= UNUSED for key in entries)
    if len(entries) != length or not are_whole:
        raise ValueError(
            f"{name} needs {length} whole numbers, from -1 for an unused age, but got {given!r}."
        )
    return list(map(int, entries))


def _by_fleet(
    name: str, given: Mapping[str, Keys], widths: dict[str, int], default: Callable[[str], Keys]
) -> dict[str, Keys]:
    """A row that is left out takes keys that no other row has."""
    rows = {own: _keys(f"{name} of {own!r}", row, widths[own]) for own, row in given.items()}
    for fleet in widths:
        if fleet not in rows:
            first = 1 + max(map(max, rows.values()), default=UNUSED)
            rows[fleet] = [UNUSED if key == UNUSED else first + key for key in default(fleet)]
    return {fleet: rows[fleet] for fleet in widths}


def _check_names(given: Couplings, data: StockData) -> None:
    surveys = *data.fleets, *data.biomass_fleets
    if len({CATCH, *surveys}) <= len(surveys):
        raise ValueError(f"Each survey needs a name of its own, other than {CATCH!r}.")
    allowed: dict[str, Sequence] = {
        "catchability": surveys,
        "observation_variance": (CATCH, *surveys),
        "biomass": data.biomass_fleets,
        "catch_scale": data.years,
    }
    for name, choices in allowed.items():
        if not isinstance(rows := getattr(given, name), Mapping):
            raise ValueError(f"{name} goes by fleet or year, as a mapping, but got {rows!r}.")
        if unknown := [own for own in rows if own not in choices]:
            raise unknown_name(f"entry of {name}", str(unknown[0]), map(str, choices))
    require_choice("f_correlation", given.f_correlation, ("ar1", "equal", "none"))
    for kind in given.biomass.values():
        require_choice("biomass", kind, ("spawning", "total"))


def _check_unused(couplings: Couplings, data: StockData) -> None:
    ages, fished = np.array(data.ages), np.array(couplings.f_states) != UNUSED
    caught = fished if (catch := known(data.catch_numbers)) is None else (catch > 0).any(axis=0)
    needs = {"f_states": caught, "f_variance": fished, "n_variance": True}
    for name, needed in needs.items():
        if (lacking := needed & (np.array(getattr(couplings, name)) == UNUSED)).any():
            raise ValueError(f"{name} needs a key other than -1 at age {spans(ages[lacking])}.")
    if not fished.any():
        raise ValueError("Every catch is missing or zero.")
