"""Essay III's question: what is capelin worth as cod food?"""

from typing import Any

import pandas as pd

from jaxfish.management import SpawningTarget, TargetF, barents_scenario, performance
from jaxfish.studies.observed_sea.details import details_of
from jaxfish.studies.observed_sea.realism import SETTLED
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section

_UNFISHED = {"capelin.implement.ceiling": 0.0}
_POLICIES: dict[str, dict[str, Any]] = {
    "unfished": _UNFISHED,
    "today's rule": {},
    "all but 50 kt of spawners fished": {"capelin.decide": SpawningTarget(50.0, 0.03, 2e-4)},
    "absent": _UNFISHED | {"capelin.initial_biomass": 0.0},
}
_AGE_7 = 4  # its column


def worth_of_capelin(runs: Runs) -> Section:
    base = barents_scenario("today", sea="observed").changed({"cod.decide": TargetF(0.4)})
    rows, unfished = [], None
    for name, changes in runs.in_turn("Capelin as food", _POLICIES.items()):
        outcome = runs.closed_loop(scenario := base.changed(changes))
        unfished = unfished or outcome
        details = details_of(scenario, outcome)
        own, change = (
            performance(outcome, skip=SETTLED.start, baseline=other) for other in (None, unfished)
        )
        rows.append(
            {
                "capelin": name,
                "capelin catch": float(own["capelin_mean_catch"].value),
                "capelin eaten": details["capelin"].eaten[:, SETTLED].mean(),
                "cod at age 7 (kg)": details["cod"].weight[:, SETTLED, _AGE_7].mean(),
                "cod catch": float(own["cod_mean_catch"].value),
                "change in cod catch": float(change["cod_mean_catch"].value),
                "its error": float(change["cod_mean_catch"].error),
            }
        )
    table = pd.DataFrame(rows)
    by_policy = table.set_index("capelin")
    lost = by_policy["cod catch"]["unfished"] - by_policy["cod catch"]
    eaten = lost["absent"] / by_policy["capelin eaten"]["unfished"]
    caught = lost["today's rule"] / by_policy["capelin catch"]["today's rule"]
    note = (
        "Cod are fished at an F of 0.4. Changes are from unfished capelin, with paired standard "
        f"errors. A tonne of capelin that cod eat gives {eaten:.2f} tonnes of cod catch, and a "
        f"tonne that is caught under today's rule costs {caught:.3f}."
    )
    return Section("Capelin's worth as cod food (thousand tonnes a year)", table, note)
