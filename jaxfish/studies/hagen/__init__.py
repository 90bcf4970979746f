"""Scenario Barents Sea: the probing scenarios, the uncertainty experiment, and Tables 2-6."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from jaxfish import plot
from jaxfish.management import (
    Outcome,
    Scenario,
    TargetF,
    barents_scenario,
    main_effects,
    performance,
    uncertainty_scenarios,
)
from jaxfish.studies.hagen.claims import of_probing, of_sudden_cheating
from jaxfish.studies.hagen.reference_points import tables_2_to_6
from jaxfish.studies.hagen_scenarios import BASE, CALIBRATION, PREDICTIONS, Row, statistics
from jaxfish.studies.runs import QUICK_REPLICATES, Runs
from jaxfish.studies.section import Section, beside, compared, findings

TITLE = "Hagen et al. (1995): Scenario Barents Sea"
QUICK = (
    f"Each scenario has at most {QUICK_REPLICATES} replicates. Left out: the finding on sudden "
    "under-reporting, and the 43 scenarios of Table 21."
)
_RESPONSES = "cod_mean_catch", "cod_mean_biomass", "cod_min_biomass", "capelin_mean_catch"


def sections(runs: Runs) -> list[Section | None]:
    base = barents_scenario().changed(BASE)
    calibration, outcomes = _probed(runs, "Calibration rows", base, CALIBRATION)
    predictions, predicted = _probed(runs, "Tables 7-17", base, PREDICTIONS)
    outcomes |= predicted
    with runs.step("Findings"):
        outcomes["cod Fhigh"] = runs.closed_loop(base.changed({"cod.decide": TargetF("Fhigh")}))
        found = of_probing(outcomes)
        if not runs.quick:
            found.append(of_sudden_cheating(runs, base, honest=outcomes["cod Fmax"]))
    effects = None if runs.quick else _effects(runs)
    with runs.step("Tables 2-6"):
        reference_points = tables_2_to_6()
    rules = {rule: outcomes[f"cod {rule}"] for rule in ("Flow", "Fmed", "Fhigh", "Fmax")}
    near = abs(predictions["difference_percent"]) <= 20
    return [
        Section(
            "The calibration rows (million tonnes, billions of recruits)",
            calibration,
            "The unpublished parameters were fitted to these rows, so agreement here reproduces "
            "nothing.",
        ),
        Section(
            "Tables 7 and 9-17: predictions",
            predictions,
            f"{near.sum()} of {len(near)} are within 20%. The published figures are single runs "
            "of a model whose growth, predation and capelin recruitment were not published.",
            [partial(plot.trajectories, rules, "cod"), partial(plot.trade_off, rules, "cod")],
        ),
        Section("The report's findings", findings(found)),
        effects,
        *reference_points,
    ]


def _probed(
    runs: Runs, step: str, base: Scenario, rows: Sequence[Row]
) -> tuple[pd.DataFrame, dict[str, Outcome]]:
    """These rows beside ours, and their outcomes by species and label."""
    lines, outcomes = [], {}
    for row in runs.in_turn(step, rows):
        label = f"{row.species} {row.label}"
        outcomes[label] = runs.closed_loop(base.changed(row.changes))
        found = statistics(outcomes[label], row.species)
        ours = [found[name] for name in row.published]
        lines += beside(f"Table {row.table}: {label}", row.published, ours, row.published.values())
    return compared(lines), outcomes


def _effects(runs: Runs) -> Section:
    cases = uncertainty_scenarios(barents_scenario())
    measures = [
        performance(runs.closed_loop(case.scenario)) for case in runs.in_turn("Table 21", cases)
    ]
    columns = {}
    for name in _RESPONSES:
        effects = main_effects(cases, [own[name].value for own in measures])
        columns[name] = [f"{own.effect:+.0f} ± {own.error:.0f}" for own in effects]
    levels = pd.DataFrame(effects)[["factor", "level"]]
    return Section(
        "Main effects in the 43 scenarios of Table 21 (thousand tonnes)",
        levels.assign(**columns),
        "The report ends before these results, so there is nothing to compare with.",
    )
