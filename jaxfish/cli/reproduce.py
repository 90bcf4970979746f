"""`jaxfish reproduce`"""

import os
import sys
import time
from functools import partial

from jaxfish.cli import options as o
from jaxfish.cli.flags.stocks import Reproduce
from jaxfish.cli.report import Report, working
from jaxfish.core.errors import unknown_name
from jaxfish.io.files import is_writer, write_text
from jaxfish.io.scenarios import REPLICATES
from jaxfish.studies import PAPERS
from jaxfish.studies.page import chapter, page
from jaxfish.studies.runs import Runs
from jaxfish.studies.section import Section


def run(flags: Reproduce) -> None:
    names = list(dict.fromkeys(flags.paper or PAPERS))
    if unknown := set(names) - PAPERS.keys():
        raise unknown_name("paper", min(unknown), PAPERS)
    REPLICATES.require("--replicates", flags.replicates)
    runs, start = Runs(flags.replicates, flags.quick, o.all_devices()), time.monotonic()
    cuts = {name: PAPERS[name].QUICK for name in names if flags.quick}
    chapters: dict[str, str] = {}
    with Report.of(flags) as report:
        if flags.quick:
            report.say("\nThis was a quick run: each paper says above what was cut.", quick=cuts)
        for place, name in enumerate(names, 1):
            paper, heading = PAPERS[name], f"Paper {place} of {len(names)}, {name}"
            runs.announce = partial(_log, start, heading)
            cut = f"Quick run. {cuts[name]}" if flags.quick else ""
            with working(heading):
                # A table keeps its number though one before it is left out.
                sections = {n: own for n, own in enumerate(paper.sections(runs), 1) if own}
                with runs.step("Figures"):
                    chapters[paper.TITLE] = chapter(sections.values(), cut)
            for number, own in sections.items():
                report.table(f"{name}_{number}", f"{name}: {own.title}", own.table, last=0)
            # After each paper, so that a run which is stopped leaves a page of those that are done.
            report.file("report.html", partial(write_text, page(chapters, flags.quick)))
            report.publish()
            if not flags.as_json:
                _print_now(name, list(sections.values()), cut)


def _print_now(name: str, sections: list[Section], cut: str) -> None:
    """In a report of their own, since the command's prints only when all papers are done."""
    with Report(folder=None, as_json=False) as shown:
        if cut:
            shown.say(f"\n{name}: {cut}")
        for section in sections:
            shown.show(f"{name}: {section.title}", section.table)
            if section.note:
                shown.say(section.note)


def _log(start: float, heading: str, step: str) -> None:
    """A line for each step, where there is no terminal to show the progress line on."""
    if not sys.stderr.isatty() and os.environ.get("JAXFISH_PROGRESS") != "0" and is_writer():
        minutes, seconds = divmod(int(time.monotonic() - start), 60)
        print(f"{minutes}:{seconds:02}  {heading}: {step}", file=sys.stderr, flush=True)
