"""The optimal carbon tax."""

from functools import partial
from typing import Any

import jax

from jaxfish import plot, solve_path
from jaxfish.models import CarbonTax
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section, beside, compared

TITLE = "Aanestad (2009), Essay I: the optimal carbon tax"
QUICK = "Left out: the cases with constant demand, linear cleaning or no regulation."
_QUANTITIES = (
    "first use",
    "last use",
    "last pollution",
    "last reserves",
    "switch year",
    "first tax",
    "last tax",
)
PUBLISHED: dict[str, tuple[dict[str, Any], tuple[float, ...]]] = {
    "regulated": ({}, (19.4586, 19.4507, 940.03, 6447.26, 28.569, 1.5733, 1.3049)),
    "discount 0.03": (
        {"discount": 0.03},
        (18.9675, 19.3353, 898.60, 6497.02, 26.41, 1.8053, 1.3945),
    ),
    "discount 0.01": (
        {"discount": 0.01},
        (18.2161, 19.1623, 850.75, 6558.92, 23.71, 2.1666, 1.5171),
    ),
    "constant demand": (
        {"demand": "constant"},
        (20.006, 19.825, 1140.31, 6216.26, 39.505, 1.3542, 1.4383),
    ),
    "linear cleaning": (
        {"cleaning": "linear"},
        (19.857, 19.858, 901.26, 6190.60, 41.070, 1.3876, 1.1497),
    ),
    "unregulated": ({"regulated": False}, (22.984, 21.121, 1587.6, 5826.19, 53.002, 0, 0)),
    "unregulated, constant demand": (
        {"regulated": False, "demand": "constant"},
        (23.065, 23.065, 7419.04, 0, 303.497, 0, 0),
    ),
    "unregulated, linear cleaning": (
        {"regulated": False, "cleaning": "linear"},
        (22.984, 21.680, 1298.88, 1357.23, 319.700, 0, 0),
    ),
}
_QUICK_CASES = "regulated", "discount 0.03", "discount 0.01"


def boundary_values(model: CarbonTax) -> list[float]:
    path = solve_path(model)
    state, control, tax = jax.device_get((path.state, path.control, model.tax(path).ad_valorem))
    stop = float(path.stop_time)
    return [control[0, 0], control[-1, 0], *state[-1].round(6), stop, tax[0], tax[-1]]


def sections(runs: Runs) -> list[Section]:
    rows = []
    for case in runs.in_turn("Tables 2.3-2.5", _QUICK_CASES if runs.quick else PUBLISHED):
        settings, published = PUBLISHED[case]
        rows += beside(case, _QUANTITIES, boundary_values(CarbonTax(**settings)), published)
    note = (
        "The reserves of 7000 Gt and the linear cleaning rate of 0.01669 are inferred from these "
        "tables. With linear cleaning the unregulated market burns all its fuel, so the printed "
        "1357.23 should be 0. The regulated case with constant demand also differs by "
        "independent shooting, for no known reason."
    )
    model = CarbonTax()
    path = solve_path(model)
    figures = [partial(draw, model, path) for draw in (plot.pollution, plot.tax)]
    return [
        Section(
            "Tables 2.3-2.5 (Gt CO2 and years; taxes ad valorem)", compared(rows), note, figures
        )
    ]
