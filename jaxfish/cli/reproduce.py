"""`jaxfish reproduce`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxfish.cli import options as o
from jaxfish.cli.report import Report, working
from jaxfish.core.errors import unknown_name
from jaxfish.io.files import write_text
from jaxfish.studies import PAPERS
from jaxfish.studies.page import page


def command(
    paper: Annotated[
        list[str] | None, Argument(help=f"Any of {', '.join(PAPERS)}. Default: all.")
    ] = None,
    replicates: Annotated[int, Option(min=2, help="Replicates of each closed-loop scenario.")] = 20,
    out: Annotated[Path, Option(metavar="DIR", help="Where report.html and the tables go.")] = Path(
        "results"
    ),
    as_json: o.Json = False,
) -> None:
    """Recompute the papers' tables and figures, beside the published numbers."""
    for name in set(paper or ()) - PAPERS.keys():
        raise unknown_name("paper", name, PAPERS)
    with Report(out, as_json) as report:
        studies = {}
        for name in paper or PAPERS:
            with working(f"Reproducing {name}"):
                studies[PAPERS[name].TITLE] = sections = PAPERS[name].sections(replicates)
            for number, section in enumerate(sections, 1):
                report.table(f"{name}_{number}", f"{name}: {section.title}", section.table)
                if section.note:
                    report.say(section.note)
        report.file("report.html", lambda path: write_text(page(studies), path))
