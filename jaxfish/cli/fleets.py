"""`jaxfish fleets`"""

from functools import partial

import pandas as pd

from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Fleets
from jaxfish.cli.report import Report, working
from jaxfish.ecosystem import link_tol
from jaxfish.ecosystem.quantities import require_possible
from jaxfish.studies import link_tol as study


def run(flags: Fleets) -> None:
    changes = {path: o.literal(text) for path, text in o.pairs("--set", flags.settings).items()}
    model = link_tol().changed(changes)
    require_possible(model)
    with Report.of(flags) as report, working("Running the fleets"):
        for name, (title, table) in study.tables(model).items():
            report.table(name, title, pd.DataFrame(table))
        for cut in ("productivity", "capacity"):
            for stock in model.stocks:
                report.figure(f"{stock}_{cut}", partial(study.figure, model, cut, stock))
