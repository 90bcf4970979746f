"""Refuse work that cannot fit in memory, before anything is allocated."""

import os

import jax


def available_bytes() -> float:
    """The memory of JAX's default device; infinite where the system does not tell."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return float("inf")


def require_memory(needed: float, what: str, remedy: str, devices: int = 1) -> None:
    needed /= devices
    if needed > (available := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this device has "
            f"{available / 1e9:,.1f} GB: {remedy}."
        )
