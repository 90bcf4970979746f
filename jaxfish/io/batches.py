"""Long closed-loop runs, saved batch by batch so that they can resume."""

import hashlib
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.devices import batch_indices
from jaxfish.core.model import precision
from jaxfish.io.files import FileError
from jaxfish.io.scenarios import Experiment
from jaxfish.io.stored import load_dataset, save_dataset
from jaxfish.management import Outcome, Scenario, evaluate
from jaxfish.management.outcome import Trajectory, outcome_in

_BATCH = 50  # replicates on each device


def run_experiment(
    experiment: Experiment,
    folder: Path | None,
    progress: Callable[[int, int], None],
    devices: Sequence[jax.Device] | None = None,
) -> list[Outcome]:
    """Each case's outcome. Batches that `folder` holds from a stopped run are not run again."""
    total, outcomes = experiment.replicates, []
    size = batch_indices(total, _BATCH * len(devices or [None]), None).shape[1]
    for number, (_, scenario) in enumerate(experiment.cases):
        name, parts = _fingerprint(scenario, experiment.years, experiment.seed, size), []
        for first in range(0, total, size):
            path = None if folder is None else folder / f"{name}-{first}.nc"
            if (part := _saved(path, scenario)) is None:
                part = evaluate(
                    scenario,
                    years=experiment.years,
                    replicates=size,
                    key=jax.random.key(experiment.seed),
                    first_replicate=first,
                    devices=devices,
                )
                if path is not None:
                    save_dataset(part.to_xarray(), path, "batch")
            parts.append(part)
            progress(number * total + min(first + size, total), len(experiment.cases) * total)
        outcomes.append(jax.tree.map(lambda *arrays: np.concatenate(arrays)[:total], *parts))
    return outcomes


def _saved(path: Path | None, scenario: Scenario) -> Outcome | None:
    # Processes that do not share a disk could disagree on what is left to do.
    if path is None or jax.process_count() > 1:
        return None
    try:
        dataset: Any = load_dataset(path, "batch")
    except FileError:
        return None
    stocks = {
        name: Trajectory(*(dataset[f"{name}_{field}"].values for field in Trajectory._fields))
        for name in scenario.world.species
    }
    return outcome_in(scenario.world, stocks)


def _fingerprint(scenario: Scenario, *settings: int) -> str:
    numbers, structure = jax.tree.flatten(scenario)
    digest = hashlib.sha256(f"{version('jaxfish')} {precision()} {settings} {structure}".encode())
    for leaf in numbers:
        digest.update(
            np.asarray(leaf, float).tobytes() if eqx.is_array_like(leaf) else repr(leaf).encode()
        )
    return digest.hexdigest()[:16]
