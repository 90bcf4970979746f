"""The Barents Sea as observed: how real it is, and its answers to the papers' questions."""

from jaxfish.studies import essay_3
from jaxfish.studies.observed_sea.food import worth_of_capelin
from jaxfish.studies.observed_sea.history import optimal_history
from jaxfish.studies.observed_sea.realism import beside_the_real_sea
from jaxfish.studies.section import Section

TITLE = "The papers' questions, in the Barents Sea as observed"


def sections(replicates: int) -> list[Section]:
    return [
        beside_the_real_sea(replicates),
        *essay_3.strategies(replicates, "observed"),
        worth_of_capelin(replicates),
        optimal_history(),
    ]
