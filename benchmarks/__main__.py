"""Print the table of ratios: `python -m benchmarks [GROUP...]`."""

import os
import platform
import sys
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

from benchmarks import (  # noqa: E402
    accelerator,
    device,
    equal_error,
    loops,
    memory,
    reference_points,
    sampling,
    solving,
    state_space,
    waiting,
    year_classes,
    yearly,
)
from benchmarks.measure import HEADER  # noqa: E402

GROUPS = {
    group.__name__: group
    for module in (
        waiting,
        equal_error,
        solving,
        yearly,
        sampling,
        year_classes,
        reference_points,
        state_space,
        memory,
        loops,
        accelerator,
        device,
    )
    for group in module.GROUPS
}


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].partition(": ")[2] if names else platform.processor()
    device = jax.devices()[0].device_kind
    return f"{processor}, {os.cpu_count()} cores; JAX {jax.__version__} on {device}; float64"


def main(names):
    if unknown := set(names) - GROUPS.keys():
        sys.exit(f"Unknown group {unknown.pop()}. Choose from: {', '.join(GROUPS)}.")
    print(f"{hardware()}\n\n{HEADER}")
    durations, disagreements = {}, []
    for name in names or GROUPS:
        start = time.perf_counter()
        for row in GROUPS[name]():
            print(row, flush=True)
            if not row.agrees:
                disagreements.append(row.cells[0])
        jax.clear_caches()
        durations[name] = time.perf_counter() - start
    print("\nSeconds for each group:", ", ".join(f"{k} {v:.0f}" for k, v in durations.items()))
    if disagreements:
        sys.exit(f"The two sides' answers differ in: {'; '.join(disagreements)}.")


main(sys.argv[1:])
