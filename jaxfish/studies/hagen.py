"""Scenario Barents Sea: the probing scenarios, their findings, and the uncertainty experiment."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from jaxfish import plot
from jaxfish.ecosystem import ByYear
from jaxfish.management import (
    Outcome,
    Scenario,
    TargetF,
    barents_scenario,
    main_effects,
    performance,
    uncertainty_scenarios,
)
from jaxfish.studies.hagen_scenarios import BASE, CALIBRATION, PREDICTIONS, statistics
from jaxfish.studies.runs import closed_loop, in_turn
from jaxfish.studies.section import Section, beside, compared, findings, listed

TITLE = "Hagen et al. (1995): Scenario Barents Sea"
_CHEATING_STARTS = 50  # the year
_RESPONSES = "cod_mean_catch", "cod_mean_biomass", "cod_min_biomass", "capelin_mean_catch"


def sections(replicates: int) -> list[Section]:
    run = partial(closed_loop, replicates=replicates)
    base = barents_scenario().changed(BASE)
    outcomes, ours, tables = {}, {}, []
    for rows in (CALIBRATION, PREDICTIONS):
        lines = []
        for row in in_turn("Probing scenarios", rows):
            label = f"{row.species} {row.label}"
            outcomes[label] = run(base.changed(row.changes))
            ours[label] = found = _statistics(outcomes[label], row.species)
            lines += beside(
                f"Table {row.table}: {label}",
                row.published,
                [found[name] for name in row.published],
                row.published.values(),
            )
        tables.append(compared(lines))
    outcomes["cod Fhigh"] = run(base.changed({"cod.decide": TargetF("Fhigh")}))
    ours["cod Fhigh"] = _statistics(outcomes["cod Fhigh"], "cod")
    rules = {rule: outcomes[f"cod {rule}"] for rule in ("Flow", "Fmed", "Fhigh", "Fmax")}
    cheating = {"cod.fishery.overfishing": ByYear({1: 0.0, _CHEATING_STARTS: 0.4})}
    sudden = _sudden_rise(run(base.changed(cheating)), rules["Fmax"])
    near = abs(tables[1]["difference_percent"]) <= 20
    return [
        Section(
            "The calibration rows (million tonnes, billions of recruits)",
            tables[0],
            "The unpublished parameters were fitted to these rows, so agreement here reproduces "
            "nothing.",
        ),
        Section(
            "Tables 7 and 9-17: predictions",
            tables[1],
            f"{near.sum()} of {len(near)} are within 20%. The published figures are single runs "
            "of a model whose growth, predation and capelin recruitment were not published.",
            [partial(plot.trajectories, rules, "cod"), partial(plot.trade_off, rules, "cod")],
        ),
        Section("The report's findings", _findings(ours, rules, sudden)),
        Section(
            "Main effects in the 43 scenarios of Table 21 (thousand tonnes)",
            _effects(run),
            "The report ends before these results, so there is nothing to compare with.",
        ),
    ]


def _statistics(outcome: Outcome, species: str) -> dict[str, float]:
    return {name: float(value) for name, value in statistics(outcome, species).items()}


def _findings(
    ours: dict[str, dict[str, float]], rules: dict[str, Outcome], sudden: tuple
) -> pd.DataFrame:
    def falling(claim: str, *labels: str) -> tuple[str, object, str]:
        stocks = [ours[label]["stock"] for label in labels]
        return claim, (np.diff(stocks) < 0).all(), listed(stocks, ".2f")

    spread = [
        np.mean(own["cod"].biomass.std(axis=1) / own["cod"].biomass.mean(axis=1))
        for own in rules.values()
    ][:3]
    moved = [
        abs(np.log(ours[f"cod {r}, VPA M 0.1"]["stock"] / ours[f"cod {r}, VPA M 0.3"]["stock"]))
        for r in ("Fmax", "Fmed")
    ]
    rows = [
        falling("the cod stock is larger under F0.1 than Fmax", "cod F0.1", "cod Fmax"),
        falling("and falls from Flow over Fmed to Fhigh", "cod Flow", "cod Fmed", "cod Fhigh"),
        ("of which Fhigh is the most variable (CV)", np.argmax(spread) == 2, listed(spread, ".2f")),
        (
            "a wrong M moves the stock far more under Fmax than Fmed (log range)",
            moved[0] > 2 * moved[1],
            listed(moved, ".2f"),
        ),
        falling("the herring stock is larger under F0.3 than F0.1", "herring F0.3", "herring F0.1"),
    ]
    for rule in ("Fmax", "Fmed"):
        ratios = [
            ours[f"cod {rule}, 40% overfishing"][name] / ours[f"cod {rule}"][name]
            for name in ("stock", "catch", "quota")
        ]
        claim = f"40% overfishing under {rule} keeps stock and catch, on a quota 30% lower"
        rows.append((claim, np.allclose(ratios, [1, 1, 0.7], atol=0.1), listed(ratios, ".2f")))
    for rule in ("F0.1", "F0.3"):
        rows.append(
            falling(
                f"overfishing lowers herring under {rule}",
                f"herring {rule}",
                f"herring {rule}, 40% overfishing",
            )
        )
    return findings([*rows, sudden])


def _sudden_rise(cheated: Outcome, honest: Outcome) -> tuple[str, object, str]:
    def share(field: str, later: int) -> float:
        ours, usual = (getattr(own["cod"], field).mean(axis=0) for own in (cheated, honest))
        return (ours / usual)[_CHEATING_STARTS - 1 + later]

    shares = share("biomass", 2), share("quota", 1), share("quota", 15)
    claim = (
        "a sudden 40% of under-reporting lowers the stock before the quota (stock 2 years on, and "
        "quota 1 and 15 years on, as shares)"
    )
    return claim, shares[0] < 0.9 < shares[1] and shares[2] < 0.8, listed(shares, ".2f")


def _effects(run: Callable[[Scenario], Outcome]) -> pd.DataFrame:
    cases = uncertainty_scenarios(barents_scenario())
    measures = [performance(run(case.scenario)) for case in in_turn("Table 21", cases)]
    effects = {
        name: main_effects(cases, [own[name].value for own in measures]) for name in _RESPONSES
    }
    table = pd.DataFrame(
        [effect[:2] for effect in effects[_RESPONSES[0]]], columns=["factor", "level"]
    )
    return table.assign(
        **{name: [f"{e.effect:+.0f} ± {e.error:.0f}" for e in own] for name, own in effects.items()}
    )
