"""The many runs behind a table."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax

from jaxfish.assessment import AssessmentWarning
from jaxfish.core import progress
from jaxfish.management import Outcome, Scenario, evaluate

Item = TypeVar("Item")
SEED = 0

_devices = contextvars.ContextVar[Sequence[jax.Device] | None]("devices", default=None)


@contextlib.contextmanager
def shared_among(devices: Sequence[jax.Device] | None) -> Iterator[None]:
    """Have these devices share the replicates of every closed loop in the block."""
    token = _devices.set(devices)
    try:
        yield
    finally:
        _devices.reset(token)


def closed_loop(scenario: Scenario, replicates: int, years: int = 100) -> Outcome:
    """An outcome on the random numbers that all studies share, in NumPy for their tables."""
    with warnings.catch_warnings():
        # Some of the papers' scenarios mislead the assessment on purpose.
        warnings.simplefilter("ignore", AssessmentWarning)
        key, devices = jax.random.key(SEED), _devices.get()
        outcome = evaluate(scenario, years=years, replicates=replicates, key=key, devices=devices)
    return jax.device_get(outcome)


def in_turn(name: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items, with progress reported as each is done."""
    with progress.task(name) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done / len(items), f"{done} of {len(items)}")
