"""Long closed-loop runs, saved batch by batch so that they can resume."""

import hashlib
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfish.core.devices import batch_length
from jaxfish.core.model import precision
from jaxfish.core.settings import settings
from jaxfish.io.files import FileError, is_writer
from jaxfish.io.scenarios import Experiment
from jaxfish.io.stored import load_dataset, save_dataset
from jaxfish.management import Outcome, Scenario, evaluate
from jaxfish.management.outcome import Trajectory, outcome_in

_MOST_AXES = 3  # replicate, year and age


def run_experiment(
    experiment: Experiment,
    folder: Path | None,
    progress: Callable[[int, int], None],
    devices: Sequence[jax.Device] | None = None,
) -> list[Outcome]:
    """Each case's outcome. Batches that `folder` holds from a stopped run are not run again."""
    total, outcomes = experiment.replicates, []
    size = batch_length(total, settings().replicates * len(devices or [None]))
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
    """The writer reads it for all processes, which may share no disk, and must agree."""
    if path is None:
        return None
    names = list(scenario.world.species)
    stocks = _read_batch(path, names) if is_writer() else {}
    if jax.process_count() > 1:
        stocks = _from_writer(stocks, names)
    return outcome_in(scenario.world, stocks) if stocks else None


def _read_batch(path: Path, names: list[str]) -> dict[str, Trajectory]:
    """Nothing, if the file is absent or damaged."""
    try:
        dataset = load_dataset(path, "batch")
    except FileError:
        return {}
    return {
        name: Trajectory._make(dataset[f"{name}_{field}"].values for field in Trajectory._fields)
        for name in names
    }


def _from_writer(stocks: dict[str, Trajectory], names: list[str]) -> dict[str, Trajectory]:
    """First the shapes and then the arrays, since a broadcast needs both sides to know those."""
    shapes = np.zeros((len(names), len(Trajectory._fields), _MOST_AXES), np.int32)
    for name, own in stocks.items():
        for row, table in zip(shapes[names.index(name)], own, strict=True):
            row[: table.ndim] = table.shape
    shapes = multihost_utils.broadcast_one_to_all(shapes)
    if not shapes.any():
        return {}
    blank = {
        name: Trajectory._make(np.zeros(row[row > 0], precision()) for row in rows)
        for name, rows in zip(names, shapes, strict=True)
    }
    return multihost_utils.broadcast_one_to_all(stocks or blank)


def _fingerprint(scenario: Scenario, *options: int) -> str:
    numbers, structure = jax.tree.flatten(scenario)
    digest = hashlib.sha256(f"{version('jaxfish')} {precision()} {options} {structure}".encode())
    for leaf in numbers:
        digest.update(
            np.asarray(leaf, float).tobytes() if eqx.is_array_like(leaf) else repr(leaf).encode()
        )
    return digest.hexdigest()[:16]
