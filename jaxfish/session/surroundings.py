"""What a compiled program depends on besides its arguments: source, versions, settings, machine."""

import functools
import hashlib
import itertools
import os
import platform
import sys
from enum import Enum
from importlib import metadata
from pathlib import Path

import jax
import numpy as np

from jaxfish.core.jit import jit_state
from jaxfish.core.settings import VARIABLE
from jaxfish.lazy import IMPORTED_AT

LIBRARIES = "equinox jax jaxlib jaxtyping lineax ml_dtypes numpy optax optimistix scipy".split()

_PACKAGE = Path(__file__).parents[1]
_VARIABLES = (VARIABLE, "XLA_FLAGS", "EQX_", "LIBTPU_INIT_ARGS")
# Settings that only say where programs are kept, or what is logged.
_IDLE_SETTINGS = ("_cache", "jax_log", "jax_debug_log", "jax_traceback_filtering")
# Libraries add settings of their own as they load, which would make the key depend on the order.
_LATE_SETTINGS = ("jax_pallas", "jax_mosaic", "jax2tf", "jax_bcoo")
_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part", "isa")


def source() -> str | None:
    """A digest of the package's files; None if one has changed since jaxfish was imported."""
    try:
        paths, digest = _source_as_first_read()
        stamps = [os.stat(path) for path in paths]
    except OSError:
        return None
    # A file that was moved into place keeps its old mtime. One dated in the future is no edit.
    changed = [stamp.st_ctime_ns if os.name == "posix" else stamp.st_mtime_ns for stamp in stamps]
    return digest if changed and max(changed) < IMPORTED_AT else None


@functools.cache
def _source_as_first_read() -> tuple[list[Path], str]:
    paths = sorted(path for path in _PACKAGE.rglob("*") if path.suffix in (".py", ".csv"))
    digest = hashlib.sha256()
    for path in paths:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
        digest.update(path.relative_to(_PACKAGE).as_posix().encode())
    return paths, digest.hexdigest()


def settings() -> str | None:
    """JAX's settings in this thread; None under a mesh, a chosen device or the like."""
    values = jax.config.values | jit_state.tracing_settings()
    if not values.get("jax_enable_compilation_cache", True):
        return None
    kept = {
        name: value
        for name, value in values.items()
        if not any(word in name for word in _IDLE_SETTINGS) and not name.startswith(_LATE_SETTINGS)
    }
    # The named axes of `vmap`, which only a program with traced arguments can use.
    kept.pop("axis_env_state", None)
    if kept.get("jax_default_device") is not None or not all(map(_is_plain, kept.values())):
        return None
    variables = [item for item in os.environ.items() if item[0].startswith(_VARIABLES)]
    return repr((sorted(kept.items()), sorted(variables)))


def _is_plain(value: object) -> bool:
    """Whether `repr` tells all of it."""
    if isinstance(value, jax.sharding.AbstractMesh):
        return value.empty
    if isinstance(value, tuple | frozenset):
        return not value
    return isinstance(value, bool | int | float | str | Enum | None)


@functools.cache
def machine() -> str:
    """The versions of Python and the libraries, and the hardware."""
    device = jax.devices()[0]
    backend = device.platform, device.device_kind, device.client.platform_version
    return repr((sys.version, list(map(_version, LIBRARIES)), backend, os.cpu_count(), processor()))


def _version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


@functools.cache
def processor() -> str:
    """The CPU and its instruction sets. A cluster's machines may differ, yet share a home."""
    try:
        with open("/proc/cpuinfo") as file:
            first_core = itertools.takewhile(str.strip, file)
            details = [line for line in first_core if line.startswith(_CPU_FIELDS)]
    except OSError:
        details = []
    if not details:
        details = [platform.processor(), str(np.show_config("dicts").get("SIMD Extensions"))]
    return repr((sys.platform, platform.machine(), details))
