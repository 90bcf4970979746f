"""Adaptive fleets under environmental change."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from matplotlib.axes import Axes

from jaxfish import plot
from jaxfish.ecosystem import FleetModel, FleetRun, link_tol, run_fleets, step_change
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section, beside, compared

TITLE = "Link and Tol (2006): adaptive fleets"
QUICK = "Nothing is cut."
_CUTS = np.arange(6) / 10
_PERIODS = 30, 50, 70
# By table, the rows in the order of `tables`, each for trawlers, coastal vessels and purse-seiners.
_PUBLISHED = {
    "table_2": """
        168.7 74.1 1022.3  164.7 98.1 977.5  157.1 94.6 938.9  149.4 91.0 894.1
        150.6 85.2 842.3  142.2 81.8 692.4  132.4 81.8 637.3  150.8 123.1 949.0
        126.1 108.6 810.2  93.4 85.2 682.7  67.4 42.1 588.0  40.0 28.4 524.1
        24.3 19.5 486.2
    """,
    "table_3": """
        581.9 413.4 695.1  212.8 448.9 616.7  211.4 448.4 614.8  209.9 447.8 612.8
        208.6 447.1 610.7  206.9 446.4 608.7  205.0 445.7 606.8  -199.8 577.3 613.4
        -677.3 182.9 590.0  -959.6 -115.2 586.8  -998.4 -252.1 498.5  -1107.3 -315.3 535.8
        -1198.4 -335.9 611.2
    """,
    "table_4": """
        168.7 74.1 1022.3  164.7 98.1 977.5  167.8 91.8 966.4  157.8 93.6 928.1
        156.9 87.6 888.8  147.2 83.9 821.7  137.6 80.1 745.7  150.8 123.1 949.0
        148.6 84.9 848.3  100.3 89.8 792.1  84.3 50.9 753.8  54.7 39.1 720.5
        32.6 22.4 679.5
    """,
    "table_5": """
        581.9 413.4 695.1  212.8 448.9 616.7  211.9 448.4 614.8  210.3 447.9 612.8
        208.8 447.2 610.8  207.0 446.5 608.8  205.1 445.7 606.7  -199.8 577.3 613.4
        -547.5 11.5 642.6  -899.4 -84.9 684.2  -962.9 -245.6 739.3  -1079.3 -312.1 718.4
        -1189.6 -375.9 672.6
    """,
    "table_6": """
        695.1 616.7 613.4  1180.5 1055.2 1049.9  1666.0 1493.7 1486.4  2151.4 1932.1 1922.9
        2636.9 2370.6 2359.4  3122.3 2809.1 2795.9
    """,
    "table_7": """
        -816.5 -192.9 104.0  -376.3 152.9 282.7  208.7 298.6 511.1  581.9 413.4 695.1
        711.2 413.9 833.4  593.1 458.6 1053.0  458.9 247.2 1246.3  -98.4 46.0 1397.8
    """,
    "table_8": """
        -414.5 62.1 725.0  -343.8 118.9 658.4  -86.7 670.5 619.3  -86.7 670.5 619.3
        212.8 448.9 616.7  212.8 448.7 616.7  212.8 448.7 616.7  415.0 532.9 685.5
        329.3 685.9 725.0
    """,
}
_CATCH_NOTE = (
    "The model is a reconstruction whose free choices were picked by their fit to these catches."
)
_VALUE_NOTE = (
    "Not reproduced. Ordinary discounting cannot give the published values: Table 6 implies a "
    "discounted purse-seine cost of 114, and the fixed costs alone discount to 283."
)


def _cut_runs(model: FleetModel, *what: str) -> list[FleetRun]:
    changes: list[dict[str, Any]] = [dict.fromkeys(what, step_change(1 - cut)) for cut in _CUTS]
    return [run_fleets(model, **change) for change in changes]


def _stacked(runs: list[FleetRun]) -> FleetRun:
    """So few runs take less time in turn than `vmap` would take to compile for each table."""
    return jax.tree.map(lambda *series: np.stack(series), *runs)


def tables(model: FleetModel) -> dict[str, tuple[str, pd.DataFrame]]:
    """The counterparts of Tables 2-8, and of the cuts in both that the paper gives in words."""

    def varied(path: str, values: np.ndarray) -> FleetRun:
        return _stacked([run_fleets(model.changed({path: value})) for value in values])

    def frame(by_fleet: dict[str, Array], index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: np.asarray(by_fleet[name]) for name in model.fleets}, index)

    def by_period(measure: Callable[[int], dict[str, Array]]) -> pd.DataFrame:
        parts = {f"{y}-{y + 14}": frame(measure(y), pd.Index(_CUTS, name="cut")) for y in _PERIODS}
        return pd.concat(parts, names=["years"]).drop(index=[("30-44", cut) for cut in _CUTS[1:]])

    found = {}
    for names, what in (
        (("table_2", "table_3"), ["productivity"]),
        (("table_4", "table_5"), ["capacity"]),
        (("both_catch", "both_value"), ["productivity", "capacity"]),
    ):
        run = _stacked(_cut_runs(model, *what))
        cut = f"with {' and '.join(what)} cut after year 50"
        found[names[0]] = f"Mean catch (thousand tonnes) {cut}", by_period(run.mean_catch)
        found[names[1]] = f"Present value (million NOK) {cut}", by_period(run.present_value)
    shares, rates, speeds = np.arange(6) / 10, np.arange(1, 16, 2) / 100, np.arange(1, 10) / 10
    run = varied("stocks.capelin.share_eaten", shares)
    seiners = {
        f"years {y}-{y + 14}": np.asarray(run.present_value(y)["purse_seiners"]) for y in _PERIODS
    }
    by_rate, by_speed = (
        varied("discount", rates).present_value(30),
        varied("learning", speeds).present_value(50),
    )
    value = "Present value (million NOK)"
    return found | {
        "table_6": (
            f"{value} of the purse-seiners",
            pd.DataFrame(seiners, pd.Index(shares, name="share_eaten")),
        ),
        "table_7": (f"{value} in years 30-44", frame(by_rate, pd.Index(rates, name="discount"))),
        "table_8": (f"{value} in years 50-64", frame(by_speed, pd.Index(speeds, name="learning"))),
    }


def figure(model: FleetModel, what: str, stock: str) -> Axes:
    """The counterpart of Figure 2 or 3."""
    named = {
        f"{what} -{cut:.0%}" if cut else "reference": run
        for cut, run in zip(_CUTS, _cut_runs(model, what), strict=True)
    }
    return plot.biomass(named, stock)


def _beside_published(table: pd.DataFrame, printed: str) -> list[tuple]:
    published = np.array(printed.split(), float).reshape(table.shape)
    cases = [
        ", ".join(f"{name} {level}" for name, level in levels.items())
        for levels in table.index.to_frame().to_dict("records")
    ]
    rows = []
    for case, ours, theirs in zip(cases, table.to_numpy(), published, strict=True):
        rows += beside(case, table.columns, ours, theirs)
    return rows


def sections(runs: Runs) -> list[Section]:
    model, found = link_tol(), []
    with runs.step("Tables 2-8"):
        computed = tables(model)
    for name, (title, table) in computed.items():
        if name not in _PUBLISHED:
            continue
        rows = _beside_published(table, _PUBLISHED[name])
        what = {"table_2": "productivity", "table_4": "capacity"}.get(name)
        figures = [partial(figure, model, what, stock) for stock in model.stocks] if what else []
        found.append(
            Section(
                f"Table {name[-1]}: {title}",
                compared(rows),
                _CATCH_NOTE if what else _VALUE_NOTE,
                figures,
            )
        )
    return found
