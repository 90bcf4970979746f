"""`jaxfish reproduce`"""

from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Reproduce
from jaxfish.cli.report import Report, working
from jaxfish.core.errors import unknown_name
from jaxfish.io.files import write_text
from jaxfish.studies import PAPERS
from jaxfish.studies.page import page
from jaxfish.studies.runs import shared_among


def run(flags: Reproduce) -> None:
    if unknown := set(flags.paper or ()) - PAPERS.keys():
        raise unknown_name("paper", min(unknown), PAPERS)
    with Report(flags.out, flags.as_json) as report:
        studies = {}
        for name in flags.paper or PAPERS:
            with working(f"Reproducing {name}"), shared_among(o.all_devices()):
                studies[PAPERS[name].TITLE] = sections = PAPERS[name].sections(flags.replicates)
            for number, section in enumerate(sections, 1):
                report.table(f"{name}_{number}", f"{name}: {section.title}", section.table)
                if section.note:
                    report.say(section.note)
        report.file("report.html", lambda path: write_text(page(studies), path))
