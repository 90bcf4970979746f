"""Print the table of ratios: `python -m benchmarks [GROUP...]`."""

import os
import platform
import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

from benchmarks import loops, sampling, solving, year_classes  # noqa: E402

GROUPS = {
    group.__name__: group
    for module in (solving, sampling, year_classes, loops)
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
    print(
        f"{hardware()}\n\n| case | jaxfish | against | ratio | target | met | notes "
        f"|\n{'|---' * 7}|"
    )
    for name in names or GROUPS:
        for row in GROUPS[name]():
            print(row, flush=True)
        jax.clear_caches()


main(sys.argv[1:])
