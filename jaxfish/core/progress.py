"""How far a long computation has come. The layers that compute report it, and never print."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeAlias

Advance: TypeAlias = Callable[[float, str], None]  # the share done, from 0 to 1, and a short note


def _unseen(name: str) -> AbstractContextManager[Advance]:
    return contextlib.nullcontext(lambda share, note: None)


display: Callable[[str], AbstractContextManager[Advance]] = _unseen


@contextlib.contextmanager
def task(name: str) -> Iterator[Advance]:
    """Report on a task, such as "Solving", for as long as the block lasts."""
    with display(name) as advance:
        yield advance
