"""Essay III's question: what is capelin worth as cod food?"""

from typing import Any

import pandas as pd

from jaxfish.management import SpawningTarget, TargetF, barents_scenario, performance
from jaxfish.studies.observed_sea.details import details_of
from jaxfish.studies.observed_sea.realism import SETTLED
from jaxfish.studies.runs import closed_loop, in_turn
from jaxfish.studies.section import Section

_UNFISHED = {"capelin.implement.ceiling": 0.0}
_POLICIES: dict[str, dict[str, Any]] = {
    "unfished": _UNFISHED,
    "today's rule": {},
    "all but 50 kt of spawners fished": {"capelin.decide": SpawningTarget(50.0, 0.03, 2e-4)},
    "absent": _UNFISHED | {"capelin.initial_biomass": 0.0},
}
_AGE_7 = 4  # its column


def worth_of_capelin(replicates: int) -> Section:
    base = barents_scenario("today", sea="observed").changed({"cod.decide": TargetF(0.4)})
    rows, unfished = [], None
    for name, changes in in_turn("Capelin as food", list(_POLICIES.items())):
        outcome = closed_loop(scenario := base.changed(changes), replicates)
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
    lost = table["cod catch"][0] - table["cod catch"]
    note = (
        "Cod are fished at an F of 0.4. Changes are from unfished capelin, with paired standard "
        "errors. A tonne of capelin that cod eat gives "
        f"{lost[3] / table['capelin eaten'][0]:.2f} tonnes of cod catch, and a tonne that is "
        f"caught under today's rule costs {lost[1] / table['capelin catch'][1]:.3f}."
    )
    return Section("Capelin's worth as cod food (thousand tonnes a year)", table, note)
