"""Refuse work that cannot fit in memory, before anything is allocated."""

import functools
import math
import os
import re
import sys
from pathlib import Path

import jax

from jaxfish.core.settings import default_device

_ROOT = Path("/")
# Where each version of Linux's control groups is mounted, and its file for the limit.
_UNIFIED = "sys/fs/cgroup", "memory.max"
_LEGACY = "sys/fs/cgroup/memory", "memory.limit_in_bytes"


def available_bytes() -> float:
    """The memory of JAX's default device; infinite where the system does not tell."""
    statistics = default_device().memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    return host_bytes()


def host_bytes() -> float:
    """The machine's memory, or what a container, a cluster job or this process is allowed of it."""
    try:
        whole: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        whole = math.inf
    return min(whole, _group_limit(_ROOT), _left_by_ulimit())


def _left_by_ulimit() -> float:
    """What `ulimit -v` and `-d` leave. They count the gigabytes that JAX has only reserved."""
    if sys.platform != "linux":  # other systems lack these limits, or do not enforce them
        return math.inf
    import resource

    left = [math.inf]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            taken = re.search(rf"{used}:\s*(\d+) kB", _text(_ROOT / "proc/self/status"))
            left.append(max(limit - 1024 * int(taken[1] if taken else 0), 0))
    return min(left)


@functools.cache
def _group_limit(root: Path) -> float:
    """The lowest limit on this process's control group, or on any group above it."""
    limits = [math.inf]
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, place = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = _LEGACY if controllers else _UNIFIED
        # A container may have its own group mounted at the top, and none of the folders between.
        group = Path(place.lstrip("/"))
        found = (_text(root / mount / folder / name).strip() for folder in (group, *group.parents))
        limits += [int(limit) for limit in found if limit.isdigit()]
    return min(limits)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def require_memory(needed: float, what: str, remedy: str, devices: int = 1) -> None:
    """What is `needed` may be shared among `devices`. Those of a CPU all have the same memory."""
    is_shared = default_device().platform == "cpu"
    parts = max(1, min(devices, jax.process_count())) if is_shared else devices
    if needed / parts > (available := available_bytes()):
        each = " on each device" if parts > 1 else ""
        raise MemoryError(
            f"{what} needs about {needed / parts / 1e9:,.1f} GB{each}, and this device has "
            f"{available / 1e9:,.1f} GB: {remedy}."
        )
