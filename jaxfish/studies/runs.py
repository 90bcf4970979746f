"""The many runs behind a table."""

import warnings
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax

from jaxfish.assessment import AssessmentWarning
from jaxfish.core import progress
from jaxfish.management import Outcome, Scenario, evaluate

Item = TypeVar("Item")
SEED = 0


def closed_loop(scenario: Scenario, replicates: int, years: int = 100) -> Outcome:
    """An outcome on the random numbers that all studies share, in NumPy for their tables."""
    with warnings.catch_warnings():
        # Some of the papers' scenarios mislead the assessment on purpose.
        warnings.simplefilter("ignore", AssessmentWarning)
        outcome = evaluate(scenario, years=years, replicates=replicates, key=jax.random.key(SEED))
    return jax.device_get(outcome)


def in_turn(name: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items, with progress reported as each is done."""
    with progress.task(name) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done / len(items), f"{done} of {len(items)}")
