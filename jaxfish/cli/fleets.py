"""`jaxfish fleets`"""

from functools import partial

import pandas as pd

from jaxfish.cli import options as o
from jaxfish.cli.report import Report, working
from jaxfish.ecosystem import link_tol
from jaxfish.ecosystem.quantities import require_possible
from jaxfish.studies import link_tol as study


def command(
    settings: o.Set = None,
    precision: o.Precision = "float64",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Adaptive fleets under environmental change: Link and Tol's tables and figures.

    Set parameters by their path, as in --set stocks.cod.price=8 or --set learning=0.3.
    """
    o.use_precision(precision)
    model = link_tol().changed(
        {path: o.literal(text) for path, text in o.pairs("--set", settings).items()}
    )
    require_possible(model)
    with Report(out, as_json) as report, working("Running the fleets"):
        for name, (title, table) in study.tables(model).items():
            report.table(name, title, pd.DataFrame(table))
        for cut in ("productivity", "capacity"):
            for stock in model.stocks:
                report.figure(f"{stock}_{cut}", partial(study.figure, model, cut, stock))
