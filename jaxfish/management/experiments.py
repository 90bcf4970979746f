"""Designs: factors crossed, the report's 43 uncertainty scenarios, and main effects."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfish.management.rules import TargetF
from jaxfish.management.scenario import Scenario

Levels = Mapping[str, Mapping[str, Any]]  # the changes that each level of a factor makes


class Case(NamedTuple):
    """One cell of a design.

    Attributes:
        levels: the name of the level that it has of each factor.
        scenario: the scenario with those levels' changes.
    """

    levels: dict[str, str]
    scenario: Scenario


class Effect(NamedTuple):
    """What a level adds to the response, against its factor's first level."""

    factor: str
    level: str
    effect: float
    error: float


def cross(base: Scenario, factors: Mapping[str, Levels | Sequence[Any]]) -> list[Case]:
    """Every combination of the levels of some factors.

    Args:
        base: the scenario to change.
        factors: each is a path with its values, as in `{"cod.decide.level": [0.2, 0.4]}`, or a name
            with the changes of each level, as in `{"survey": {"exact": {}, "noisy": {...}}}`.

    Returns:
        The cases, with the last factor changing fastest.
    """
    named = {
        factor: levels if isinstance(levels, Mapping) else {str(v): {factor: v} for v in levels}
        for factor, levels in factors.items()
    }
    if empty := [factor for factor, levels in named.items() if not levels]:
        raise ValueError(f"The factor {empty[0]} has no levels.")
    return [_case(base, named, names) for names in itertools.product(*named.values())]


def _case(base: Scenario, factors: Mapping[str, Levels], names: Sequence[str]) -> Case:
    for levels, name in zip(factors.values(), names, strict=True):
        base = base._changed(levels[name])
    return Case(dict(zip(factors, names, strict=True)), base.checked())


# Table 21 of Hagen et al. (1995): a digit for each factor, in the order of `_factors`.
_TABLE_21 = """
0000000000000 1000000000004 0100000000023 0010000000104 0001000000014 0000100000123 0000010000114
0000001000024 0000000100124 0000000010110 0000000001020 0000011111101 0000111100120 0001011010011
0001111001021 0010010111102 0010110100012 0011010010003 0011110001022 0100001111014 0100101100114
0101001010024 0101101001100 0110000111010 0110100100001 0111000010110 0111100001020 1000000001101
1000100010120 1001000100011 1001100111111 1010001001002 1010101010021 1011001100102 1011101111121
1100010001012 1100110010112 1101010100003 1101110111022 1110011001103 1110111010122 1111011100013
1111111111113
"""


def uncertainty_scenarios(base: Scenario) -> list[Case]:
    """The 43 uncertainty scenarios of Hagen et al. (1995, Tables 18-21).

    Args:
        base: a scenario in the sea of 1995, to which the 13 factors are applied.

    Returns:
        The cases, in the report's order.
    """
    if base.world._is_by_age or base["cod.length_groups"]:
        raise ValueError("The report's uncertainty scenarios are for the sea of 1995.")
    factors = _factors(base)
    names = [list(levels) for levels in factors.values()]
    return [
        _case(base, factors, [own[int(digit)] for own, digit in zip(names, row, strict=True)])
        for row in _TABLE_21.split()
    ]


def _factors(base: Scenario) -> dict[str, Levels]:
    """The report's Tables 18-20. Each factor's first level is the reference."""

    def recruitment(species: str, *values: float) -> dict[str, float]:
        paths = (f"{species}.recruitment.{name}" for name in ("maximum", "extreme_maximum", "half"))
        return dict(zip(paths, values, strict=True))

    def doubled(species: str) -> dict[str, float]:
        path = f"{species}.recruitment.sd"
        return {path: 2 * base[path]}

    reporting = [1, 0.095, 0.017, 0.017, 0.455, 1.05, *[1.1] * 5, 1, 1, 1]
    alternatives: dict[str, tuple[str, Mapping[str, object]]] = {
        "cod recruitment": ("low", recruitment("cod", 770, 1310, 140)),
        "herring recruitment": ("low", recruitment("herring", 19890, 210470, 970)),
        **{
            f"{name} variation": ("doubled", doubled(name))
            for name in ("cod", "herring", "capelin")
        },
        "M in the VPA": ("0.1", {"cod.assess.natural_mortality": 0.1}),
        "overfishing": ("50-200%", {"cod.fishery.overfishing": [0.5] * 5 + [2.0]}),
        "discards": ("below 47 cm", {"cod.fishery.discard_length": 47.0}),
        "survey noise": ("on", {"cod.observe.noise": 1.0}),
        "age reporting": ("skewed", {"cod.observe.reporting": reporting}),
    }
    return {
        **{
            factor: {"reference": {}, level: change}
            for factor, (level, change) in alternatives.items()
        },
        "capelin target": {f"{kt} kt": {"capelin.decide.target": kt} for kt in (500, 100)},
        "herring rule": {str(f): {"herring.decide": TargetF(f)} for f in ("F0.3", 0.12, 0.2)},
        "cod rule": {
            str(f): {"cod.decide": TargetF(f)} for f in ("Fmed", "Fhigh", "Flow", "Fmax", 0.26)
        },
    }


def main_effects(cases: Sequence[Case], responses: ArrayLike) -> list[Effect]:
    """Least squares of a response on the levels of a design, with no interactions.

    Args:
        cases: as `cross` or `uncertainty_scenarios` returns them.
        responses: one number for each, `(cases,)`.

    Returns:
        A named tuple `(factor, level, effect, error)` for each level but a factor's first. The
            effect is against that first level, in the responses' unit. Its standard error comes
            from the lack of fit, and is NaN if the design leaves no room for any.
    """
    levels = {
        factor: list(dict.fromkeys(case.levels[factor] for case in cases))
        for factor in cases[0].levels
    }
    terms = [(factor, level) for factor, names in levels.items() for level in names[1:]]
    design = np.array(
        [[1, *(case.levels[f] == level for f, level in terms)] for case in cases], float
    )
    responses = np.asarray(responses, float)
    if responses.shape != (len(cases),):
        raise ValueError(f"responses needs one number for each of the {len(cases)} cases.")
    effects, _, rank, _ = np.linalg.lstsq(design, responses)
    if rank < design.shape[1]:
        raise ValueError("The cases confound some levels, so their effects cannot be told apart.")
    variance = np.sum((responses - design @ effects) ** 2) / (len(cases) - rank or np.nan)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    return [
        Effect(*term, *map(float, pair))
        for term, *pair in zip(terms, effects[1:], errors[1:], strict=True)
    ]
