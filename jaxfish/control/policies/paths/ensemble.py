"""Many sample paths, run in batches and gathered into `Paths`.

A plain call compiles only `_advanced`, which takes one batch through a few years. Python drives it,
and NumPy does the rest. Under `jit`, `vmap` or `grad` the same steps make one program.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, Float, Int

from jaxfish.control.policies.paths.stepping import Fate, Path, Saved, Stepper, Year
from jaxfish.control.policies.sample_paths import Paths
from jaxfish.control.problems.labels import labels_of
from jaxfish.core import progress
from jaxfish.core.devices import (
    batch_indices,
    batch_length,
    device_count,
    map_batches,
    unsharded,
    workers,
)
from jaxfish.core.errors import plain
from jaxfish.core.jit.programs import program, rehearse
from jaxfish.core.jit.tracing import array_module, is_transformed
from jaxfish.core.model import as_array
from jaxfish.core.threads import in_threads

# A call costs Python as much as some 2¹⁴ steps of a path, so a small batch goes several years.
_STEPS_PER_CALL = 2**19
_MOST_YEARS_PER_CALL = 32
_LEAST_SHARED = 256  # paths for each thread


class Ensemble(NamedTuple):
    """What to simulate. Paths are numbered by start, and then by replicate."""

    stepper: Stepper
    x0: Float[Array, "*start state"]
    replicates: int
    years: int
    keep_paths: bool

    @property
    def starts(self) -> int:
        return self.x0.size // self.x0.shape[-1]

    @property
    def paths(self) -> int:
        return self.starts * self.replicates


class Run(NamedTuple):
    """The paths, and the largest step × rate that any of them met."""

    paths: Paths
    stiffness: Float[Array, ""]


class _Moments(NamedTuple):
    """For each start that a batch touches: its paths there, their mean and their sum of squares."""

    start: Int[Array, " group"]
    size: Float[Array, "group 1 1"]
    mean: Float[Array, "group time variable"]
    squares: Float[Array, "group time variable"]


class _Ends(NamedTuple):
    """What is kept of each path. The variables are the states and then the controls."""

    present_value: Float[Array, " path"]
    lowest_state: Float[Array, "path state"]
    steps_outside: Float[Array, " path"]
    stiffness: Float[Array, " path"]
    stopped_at: Float[Array, " path"] | None
    final: Float[Array, "path variable"]
    history: Float[Array, "path time variable"] | None


class _Summary(NamedTuple):
    """What is kept of a batch."""

    ends: _Ends
    moments: _Moments


def run(ensemble: Ensemble, batch_size: int, sharding: NamedSharding | None) -> Run:
    """The paths, with at most `batch_size` in progress on each device."""
    if is_transformed():
        return _as_one_program(ensemble, batch_size, sharding)
    with np.errstate(all="ignore"):  # `simulate` reports a path that overflows
        return jax.device_put(_from_python(ensemble, batch_size, sharding))


@program
def _as_one_program(ensemble: Ensemble, batch_size: int, sharding: NamedSharding | None) -> Run:
    batches = batch_indices(ensemble.paths, batch_size, sharding)
    return _gathered(ensemble, map_batches(_whole_batch, ensemble, batches, sharding))


def _whole_batch(ensemble: Ensemble, indices: Array) -> _Summary:
    stepper, years = ensemble.stepper, ensemble.years
    end, saved = _advanced((stepper, Year(jnp.arange(years))), _started(ensemble, indices))
    last = jax.vmap(lambda path: stepper.record(path, years))(end)
    history = jnp.concatenate([_by_time(saved), _by_time(last)], axis=1)
    return _summary(ensemble, indices, end, history)


def _from_python(ensemble: Ensemble, batch_size: int, sharding: NamedSharding | None) -> Run:
    ensemble = ensemble._replace(stepper=unsharded(ensemble.stepper))
    if sharding is None and ensemble.paths >= workers(None) * _LEAST_SHARED:
        batch_size = batch_length(ensemble.paths, batch_size, workers(None))
    batches = batch_indices(ensemble.paths, batch_size, sharding)
    rounds = batches.reshape(-1, device_count(sharding), batches.shape[-1])
    summaries = []
    with progress.task("Simulating") as advance:
        ways = 1 if sharding else workers(None)
        for first in range(0, len(rounds), ways):
            rows = rounds[first : first + ways]

            def report(year: int, first: int = first, count: int = len(rows)) -> None:
                note = f"batch {first + count} of {len(rounds)}, year {year} of {ensemble.years}"
                advance((first + count * year / ensemble.years) / len(rounds), note)

            summaries += _year_by_year(ensemble, rows, sharding, report)
    return _gathered(ensemble, jax.tree.map(lambda *parts: np.stack(parts), *summaries))


def _year_by_year(
    ensemble: Ensemble,
    rows: Int[np.ndarray, "thread device path"],
    sharding: NamedSharding | None,
    report: Callable[[int], None],
) -> list[_Summary]:
    """A batch on each device or thread. The number of years is no part of what is compiled."""
    stepper, years = ensemble.stepper, ensemble.years
    steps_a_year = rows.shape[-1] * stepper.saves * stepper.steps_per_save
    per_call = min(max(_STEPS_PER_CALL // steps_a_year, 1), _MOST_YEARS_PER_CALL)

    def call(each: Sequence[Path], first: int, stop: int, steps: int) -> list[tuple[Path, Saved]]:
        numbers = first + np.arange(per_call)
        block = Year(as_array(numbers, int), as_array(np.where(numbers < stop, steps, 0), int))

        def advanced(paths: Path) -> tuple[Path, Saved]:
            result = map_batches(_advanced, (stepper, block), paths, sharding)
            return jax.tree.map(np.asarray, result)

        if len(each) == 1:
            return [advanced(each[0])]
        if first == 0:  # so that it is compiled once, and not in each thread
            rehearse(map_batches, _advanced, (stepper, block), each[0], sharding)
        return list(in_threads(advanced, each))

    paths: Sequence[Path] = [_started(ensemble, own) for own in rows]
    records = []
    for first in range(0, years, per_call):
        paths, saved = zip(*call(paths, first, years, stepper.steps_per_save), strict=True)
        records.append(saved)
        report(min(first + per_call, years))
    # The last control is that of one more step, whose end is not used.
    last = [saved for _, saved in call(paths, years, years + 1, 1)]

    def summary(thread: int, device: int) -> _Summary:
        own = paths[thread], [block[thread] for block in records], last[thread]
        end, blocks, after = jax.tree.map(lambda a: a[device], own)
        saved = np.concatenate([_by_time(block) for block in blocks], axis=1)
        history = np.concatenate([saved[:, : years * stepper.saves], _by_time(after)[:, :1]], 1)
        return _summary(ensemble, rows[thread, device], end, as_array(history, history.dtype))

    return [summary(*place) for place in np.ndindex(rows.shape[:2])]


def _advanced(task: tuple[Stepper, Year], paths: Path) -> tuple[Path, Saved]:
    stepper, years = task
    return jax.vmap(lambda path: stepper.through(path, years))(paths)


def _started(ensemble: Ensemble, indices: Array | np.ndarray) -> Path:
    """The paths with these numbers at time 0. Numbers past the last repeat it."""
    xp = array_module(ensemble.x0, indices)
    start, replicate = xp.divmod(xp.minimum(indices, ensemble.paths - 1), ensemble.replicates)
    x = tuple(entry[start] for entry in xp.asarray(ensemble.x0).reshape(ensemble.starts, -1).T)
    zero = xp.zeros_like(x[0])
    return Path(
        start,
        replicate,
        x,
        present_value=zero,
        lowest_state=x,
        steps_outside=zero,
        largest_state=(zero,) * len(x),
        stiffness=zero,
        fate=Fate(xp.ones_like(zero, bool), zero + np.inf) if ensemble.stepper.can_end else None,
    )


def _by_time(saved: Saved) -> Float[Array, "path time variable"]:
    table = array_module(saved).stack([*saved.state, *saved.control], axis=-1)
    return table.reshape(len(table), -1, table.shape[-1])


def _summary(
    ensemble: Ensemble, indices: Array | np.ndarray, end: Path, history: Array
) -> _Summary:
    xp = array_module(history)
    ends = _Ends(
        end.present_value,
        xp.stack(end.lowest_state, axis=-1),
        end.steps_outside,
        end.stiffness,
        end.fate and end.fate.stopped_at,
        final=history[:, -1].copy(),  # a view would keep the whole history alive
        history=history if ensemble.keep_paths else None,
    )
    return _Summary(ends, _moments(ensemble, indices, history))


def _moments(ensemble: Ensemble, indices: Array | np.ndarray, history: Array) -> _Moments:
    xp, replicates = array_module(history), ensemble.replicates
    first, touched = indices[0] // replicates, -(-(len(indices) - 1) // replicates) + 1
    group = xp.where(indices < ensemble.paths, indices // replicates - first, touched)
    size = _sums(xp.ones_like(history[:, :1, :1]), group, touched)
    mean = _sums(history, group, touched) / xp.maximum(size, 1)
    squares = _sums((history - mean[xp.minimum(group, touched - 1)]) ** 2, group, touched)
    return _Moments(first + xp.arange(touched, dtype=first.dtype), size, mean, squares)


def _pooled(batches: _Moments, starts: int) -> tuple[Array, Array]:
    """The mean and SD for each start. Sums of squares add up within and between the batches."""
    xp = array_module(batches)
    start, size, mean, squares = jax.tree.map(_end_to_end, batches)
    paths = _sums(size, start, starts)
    overall = _sums(size * mean, start, starts) / paths
    between = size * (mean - overall[xp.minimum(start, starts - 1)]) ** 2
    variance = _sums(squares + between, start, starts) / xp.maximum(paths - 1, 1)
    # The inner `where` keeps the gradient finite where there is no spread.
    return overall, xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def _sums(rows: Array | np.ndarray, group: Array | np.ndarray, groups: int) -> Array:
    """The sum of the rows in each group. A row whose group is past the last counts for nothing."""
    if array_module(rows, group) is jnp:
        return jax.ops.segment_sum(rows, group, groups)
    width = rows[0].size
    cell = group[:, None].astype(np.intp) * width + np.arange(width)
    sums = np.bincount(cell.ravel(), rows.ravel(), groups * width)[: groups * width]
    return as_array(sums.reshape(groups, *rows.shape[1:]), rows.dtype)


def _end_to_end(by_batch: Array) -> Array:
    return by_batch.reshape(-1, *by_batch.shape[2:])


def _gathered(ensemble: Ensemble, batches: _Summary) -> Run:
    stepper, leading = ensemble.stepper, ensemble.x0.shape[:-1]
    point, n = stepper.point, stepper.point.states

    def by_start(by_batch: Array) -> Array:
        each = _end_to_end(by_batch)[: ensemble.paths]
        return each.reshape(*leading, ensemble.replicates, *each.shape[1:])

    ends = jax.tree.map(by_start, batches.ends)
    mean, sd = (a.reshape(leading + a.shape[1:]) for a in _pooled(batches.moments, ensemble.starts))
    times = np.arange(ensemble.years * stepper.saves + 1) / stepper.saves
    paths = Paths(
        as_array(plain(stepper.start) + times, ensemble.x0.dtype),
        state=ends.history[..., :n] if ensemble.keep_paths else None,
        control=ends.history[..., n:] if ensemble.keep_paths else None,
        present_value=ends.present_value,
        final_state=ends.final[..., :n],
        final_control=ends.final[..., n:],
        lowest_state=ends.lowest_state,
        state_mean=mean[..., :n],
        state_sd=sd[..., :n],
        control_mean=mean[..., n:],
        control_sd=sd[..., n:],
        time_outside=ends.steps_outside.mean() * (stepper.step / ensemble.years),
        labels=labels_of(point.problem, n, point.controls),
        stopped_at=ends.stopped_at if point.structure.stops else None,
    )
    return Run(paths, ends.stiffness.max())
