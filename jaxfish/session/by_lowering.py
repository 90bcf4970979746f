"""Programs found by their lowered code: JAX's persistent cache, on our checksummed entries.

This serves any function, a user's included. It is traced in every process, so an edit to whatever
it depends on shows in the key.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from types import ModuleType

import jax

from jaxfish.session.entries import Entries
from jaxfish.session.surroundings import processor


class ByLowering:
    """What JAX expects of a cache: `get`, `put` and `_path`."""

    def __init__(self, entries: Entries):
        self.entries, self._path = entries, entries.folder
        self._thread = threading.local()

    def get(self, key: str) -> bytes | None:
        if (missed := getattr(self._thread, "missed", None)) is not None:
            missed.append(key)
            return None
        return self.entries.read(key.rpartition("-")[0], key + processor())

    def put(self, key: str, value: bytes) -> None:
        if getattr(self._thread, "missed", None) is None:
            self.entries.write(key.rpartition("-")[0], key + processor(), value)

    @contextlib.contextmanager
    def bypassed(self) -> Iterator[list[str]]:
        """Find and keep nothing for this thread. Gives the keys that JAX then had to compile."""
        self._thread.missed = []
        try:
            yield self._thread.missed
        finally:
            self._thread.missed = None


def install(entries: Entries) -> ByLowering | None:
    """Put `entries` behind JAX's cache. None if this JAX has no place for them."""
    if (module := _jax_cache()) is None:
        return None
    module.reset_cache()
    cache = vars(module)["_cache"] = ByLowering(entries)
    # The smallest program takes 30 ms to compile, and a few to load.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return cache


def uninstall() -> None:
    if (module := _jax_cache()) is not None and isinstance(module._cache, ByLowering):
        module.reset_cache()


def _jax_cache() -> ModuleType | None:
    # JAX has no public way to give its cache a store, and its own files are not written atomically.
    try:
        module = importlib.import_module("jax._src.compilation_cache")
    except ImportError:
        return None
    return module if {"_cache", "reset_cache"} <= vars(module).keys() else None
