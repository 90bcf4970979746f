"""Capelin and cod, and how their optimal policies fare in a year-class simulator."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from jaxfish import plot, steady_states
from jaxfish.ecosystem.barents.seas import Sea
from jaxfish.management import Outcome, Scenario, TargetF, barents_scenario, optimal_rules
from jaxfish.models import CapelinCod
from jaxfish.studies.runs import Runs, quick_grid
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay III: capelin and cod"
QUICK = f"The policies are solved on {quick_grid(2)}. Left out: Tables 4.4-4.7."
_STEADY = {0.01: [(8727, 2887), (0, 2552)], 0.05: [(8678, 2885), (0, 2550)]}
_AUTUMN = {"capelin.census_month": 10}
_STRATEGIES = "A1", "A2", "B1", "B2", "C1", "C2"
_DISCOUNTS = {"1": 0.01, "2": 0.05}  # of strategies A and B
_HERRING_F = 0.02, 2.0  # the range that is searched
_BISECTIONS = 8  # which leave F within 2%
_QUANTITIES = "capelin stock", "cod stock", "capelin quota", "cod quota"


class _Table(NamedTuple):
    number: str
    is_constant: bool  # whether the herring is
    herring: float  # thousand tonnes in the Barents Sea


# Means in million tonnes, with a row for each strategy.
_BIFROST = {
    _Table("4.4", True, 500): (
        (3.092, 1.209, 0.005, 0.410), (0.144, 2.616, 0.024, 0.601), (3.090, 1.208, 0.005, 0.411),
        (1.150, 3.379, 0, 0.702), (1.946, 1.967, 0.052, 0.587), (4.105, 0.497, 0.965, 0.193),
    ),
    _Table("4.5", True, 800): (
        (2.215, 0.892, 0, 0.318), (0.085, 2.491, 0.019, 0.576), (2.220, 0.892, 0, 0.317),
        (0.868, 2.997, 0, 0.658), (1.509, 1.629, 0.044, 0.487), (2.594, 0.485, 0.424, 0.188),
    ),
    _Table("4.6", False, 500): (
        (0.105, 2.601, 0.024, 0.590), (0.105, 2.498, 0.025, 0.578), (2.710, 1.639, 0.051, 0.493),
        (1.311, 2.871, 0, 0.637), (2.194, 1.906, 0.133, 0.570), (4.571, 0.485, 1.232, 0.188),
    ),
    _Table("4.7", False, 800): (
        (0.105, 2.630, 0.024, 0.596), (0.106, 2.518, 0.025, 0.580), (2.426, 1.977, 0.041, 0.530),
        (1.115, 3.196, 0, 0.683), (2.170, 1.806, 0.151, 0.540), (4.373, 0.467, 1.157, 0.181),
    ),
}  # fmt: skip
_BIFROST_SD = {
    "4.4": (
        (0.662, 0.174, 0.024, 0.248), (0.407, 0.541, 0.006, 0.092), (0.662, 0.175, 0.023, 0.249),
        (0.452, 0.730, 0, 0.077), (0.756, 0.647, 0.158, 0.249), (0.899, 0.446, 0.474, 0.184),
    ),
    "4.5": (
        (0.420, 0.147, 0, 0.220), (0.234, 0.458, 0.016, 0.091), (0.422, 0.148, 0, 0.223),
        (0.273, 0.635, 0, 0.083), (0.570, 0.661, 0.122, 0.235), (0.572, 0.426, 0.277, 0.177),
    ),
    "4.6": (
        (0.211, 0.531, 0.011, 0.098), (1.125, 0.471, 0.243, 0.099), (1.953, 0.973, 0.121, 0.318),
        (0.764, 0.659, 0, 0.098), (1.605, 0.601, 0.364, 0.231), (2.818, 0.426, 1.074, 0.178),
    ),
    "4.7": (
        (0.212, 0.534, 0.011, 0.098), (0.212, 0.454, 0.013, 0.088), (1.917, 1.180, 0.109, 0.321),
        (0.684, 0.640, 0, 0.085), (1.595, 0.625, 0.407, 0.232), (2.522, 0.409, 0.993, 0.169),
    ),
}  # fmt: skip
_SEAS = {"1995": "Scenario Barents Sea", "observed": "the observed sea"}


def sections(runs: Runs) -> list[Section | None]:
    return [_steady_states(runs), *strategies(runs, "1995")]


def _steady_states(runs: Runs) -> Section:
    rows = []
    for discount, published in runs.in_turn("Table 4.3", _STEADY.items()):
        model = CapelinCod(discount=discount)
        solution = runs.solution(model)
        rest = steady_states(model, solution)
        for kind, found, theirs in zip(
            ("both stocks", "no capelin"), rest, published, strict=False
        ):
            rows += beside(f"discount {discount}, {kind}", ("capelin", "cod"), found.state, theirs)
    note = (
        "Cod growth is 0.000296, and not the printed 0.00022. Ours meet Pontryagin's conditions, "
        "while the published ones were read from a grid. The figures are for a discount of 0.05."
    )
    figures = [partial(plot.policy, solution, j) for j in (0, 1)] + [
        partial(plot.phase_portrait, model, solution, rest)
    ]
    return Section("Table 4.3: steady states (thousand tonnes)", compared(rows), note, figures)


def strategies(runs: Runs, sea: Sea) -> list[Section | None]:
    """Tables 4.4-4.7, of which a quick run has none."""
    if runs.quick:
        return [None] * len(_BIFROST)
    scenario = cache(partial(_scenario, runs, sea))

    @cache  # the searches of Tables 4.6 and 4.7 begin alike
    def with_herring_f(name: str, f: float) -> Outcome:
        return runs.closed_loop(scenario(name).changed({"herring.decide": TargetF(f)}))

    def outcome(name: str, table: _Table) -> Outcome:
        if table.is_constant:
            present = {"herring.constant_presence": table.herring}
            return runs.closed_loop(scenario(name).changed(present))
        return _with_herring_fished_to(table.herring, partial(with_herring_f, name))

    found: list[Section | None] = []
    for table in _BIFROST:
        names = runs.in_turn(f"Table {table.number}", _STRATEGIES)
        found.append(_beside_bifrost(table, {name: outcome(name, table) for name in names}, sea))
    return found


def _scenario(runs: Runs, sea: Sea, name: str) -> Scenario:
    """That of `barents_scenario`, which would solve a policy anew for each strategy and sea."""
    letter, digit = name[0], name[1]
    if letter == "C":
        return barents_scenario(name, sea=sea).changed(_AUTUMN)
    solution = runs.solution(CapelinCod(discount=_DISCOUNTS[digit]))
    rules = optimal_rules(solution, remove_ridge=letter == "B")
    return barents_scenario(sea=sea).changed(rules | _AUTUMN)


def _with_herring_fished_to(biomass: float, outcome_at: Callable[[float], Outcome]) -> Outcome:
    """Bisect for the herring F that leaves this mean biomass in the Barents Sea."""
    low, high = _HERRING_F
    for _ in range(_BISECTIONS):
        f = (low * high) ** 0.5
        outcome = outcome_at(f)
        low, high = (f, high) if outcome["herring"].local_biomass.mean() > biomass else (low, f)
    return outcome


def _beside_bifrost(table: _Table, outcomes: dict[str, Outcome], sea: Sea) -> Section:
    rows, spreads = [], [f"SD of {quantity}" for quantity in _QUANTITIES]
    published = _BIFROST[table], _BIFROST_SD[table.number]
    for (name, outcome), means, sds in zip(outcomes.items(), *published, strict=True):
        capelin, cod = outcome["capelin"], outcome["cod"]
        ours = [mass / 1000 for mass in (capelin.biomass, cod.biomass, capelin.quota, cod.quota)]
        rows += beside(name, _QUANTITIES, [series.mean() for series in ours], means)
        rows += beside(name, spreads, [series.std() for series in ours], sds)
    ranking = sorted(outcomes, key=lambda name: -float(outcomes[name]["cod"].quota.mean()))
    herring = np.mean([outcome["herring"].local_biomass.mean() for outcome in outcomes.values()])
    note = (
        "The published figures are Bifrost's, which is not public, and ours are from "
        f"{_SEAS[sea]}, so they need not agree. Our SDs are over all years and replicates. "
        f"Our mean herring is {herring:.0f}, and our ranking by cod quota is {', '.join(ranking)}."
    )
    kind = "constant" if table.is_constant else "dynamic"
    title = f"Table {table.number}: {kind} herring of {table.herring / 1000} (million tonnes)"
    return Section(title, compared(rows), note, [partial(plot.trajectories, outcomes, "cod")])
