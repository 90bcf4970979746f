"""Python threads that run compiled programs side by side, one for each core."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # past this they wait for the interpreter


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(work, items)`, in the caller's precision and on its device."""
    in_float64, device = jax.enable_x64.value, jax.default_device.value

    def as_the_caller(item: Item) -> Result:
        with jax.enable_x64(in_float64), jax.default_device(device):  # these belong to a thread
            return work(item)

    return _pool(os.getpid()).map(as_the_caller, items)


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_count())
