"""Long closed-loop runs, saved batch by batch so that they can resume."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfish import __version__
from jaxfish.core.devices import batch_length
from jaxfish.core.model import precision
from jaxfish.core.settings import settings
from jaxfish.io.files import FileError, is_writer
from jaxfish.io.scenarios import Experiment
from jaxfish.io.stored import load_dataset, save_dataset
from jaxfish.management import Outcome, Scenario, evaluate
from jaxfish.management.outcome import Trajectory, outcome_in, series_names

_MOST_AXES = 3  # replicate, year and age


def run_experiment(
    experiment: Experiment,
    folder: Path | None,
    progress: Callable[[int, int], None],
    devices: Sequence[jax.Device] | None = None,
) -> list[Outcome]:
    """Each case's outcome. Batches that `folder` holds from a stopped run are not run again."""
    total, size, outcomes = experiment.replicates, _batch_size(experiment, devices), []
    for number, (_, scenario) in enumerate(experiment.cases):
        parts = []
        for first, name in _file_names(experiment, scenario, size).items():
            path = None if folder is None else folder / name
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


def remove_batches(
    experiment: Experiment, folder: Path, devices: Sequence[jax.Device] | None = None
) -> None:
    """Those of this experiment alone. Another's may still be resumed."""
    if not is_writer():
        return
    for _, scenario in experiment.cases:
        for name in _file_names(experiment, scenario, _batch_size(experiment, devices)).values():
            (folder / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # as when it holds other files
        folder.rmdir()


def _batch_size(experiment: Experiment, devices: Sequence[jax.Device] | None) -> int:
    return batch_length(experiment.replicates, settings().replicates * len(devices or [None]))


def _file_names(experiment: Experiment, scenario: Scenario, size: int) -> dict[int, str]:
    """By the first replicate of each batch."""
    name = _fingerprint(scenario, experiment.years, experiment.seed, size)
    return {first: f"{name}-{first}.nc" for first in range(0, experiment.replicates, size)}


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
    called = series_names(names)
    return {
        name: Trajectory._make(dataset[called[name, field]].values for field in Trajectory._fields)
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
    digest = hashlib.sha256(f"{__version__} {precision()} {options} {structure}".encode())
    for leaf in numbers:
        digest.update(
            np.asarray(leaf, float).tobytes() if eqx.is_array_like(leaf) else repr(leaf).encode()
        )
    return digest.hexdigest()[:16]
