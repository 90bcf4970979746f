"""The Barents Sea as observed: how real it is, and its answers to the papers' questions."""

from jaxfish.studies import essay_3
from jaxfish.studies.observed_sea.food import worth_of_capelin
from jaxfish.studies.observed_sea.history import optimal_history
from jaxfish.studies.observed_sea.realism import beside_the_real_sea
from jaxfish.studies.runs import Runs, quick_grid
from jaxfish.studies.section import Section

TITLE = "The papers' questions, in the Barents Sea as observed"
QUICK = (
    f"The policy is solved on {quick_grid(3)}. Left out: the comparison with the real sea, "
    "Tables 4.4-4.7, and capelin's worth as cod food."
)


def sections(runs: Runs) -> list[Section | None]:
    return [
        None if runs.quick else beside_the_real_sea(runs),
        *essay_3.strategies(runs, "observed"),
        None if runs.quick else worth_of_capelin(runs),
        optimal_history(runs),
    ]
