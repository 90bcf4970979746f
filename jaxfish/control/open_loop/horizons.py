"""Find the best stopping time, by continuation in the horizon.

First each fixed horizon is solved from the one before. Then the horizon is set free, from the
fixed ones at which the value peaks. All are trials of one loop, so the solver is compiled once.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish.control.open_loop.newton import Iterate, solved, untried
from jaxfish.control.open_loop.shooting import Goal, Shooting
from jaxfish.core.jit.tracing import chosen

_HORIZONS = 48  # from the shortest to `max_time`, each 22% longer than the last
_SHORTEST = 1e-4  # of `max_time`
_MOST_FAILURES = 3  # in a row, after which no longer horizon is tried
_PEAKS = 3
# A horizon that cannot outlast a reserve is found only by making that reserve run out, so each
# peak gets three attempts: as it is, with that forced, and from there with it free again.
_ATTEMPTS = _AS_IT_IS, _EXHAUSTED, _RELEASED = range(3)
_TRIALS = _HORIZONS + _PEAKS * len(_ATTEMPTS)
_VALUE_ERROR = 1e-4  # relative: a rival must beat the free horizon by more than the steps' error


class Status(enum.IntEnum):
    SOLVED = 0
    STOP_AT_ONCE = 1
    NEVER_STOP = 2
    NOT_CONVERGED = 3


class _Record(NamedTuple):
    """What the trials so far have found. The gain and value of one that failed are NaN."""

    unknown: Float[Array, "trial unknown"]
    gain: Float[Array, " trial"]
    value: Float[Array, " trial"]
    best_free: Iterate


class _Trial(NamedTuple):
    """A guess of NaN skips the trial."""

    guess: Float[Array, " unknown"]
    goal: Goal


def best_horizon(
    shooting: Shooting, at_rest: Array, max_time: Array, value_at_once: Array
) -> tuple[Iterate, Int[Array, ""]]:
    """The best solution with a free horizon, and a `Status`.

    `at_rest` holds the unknowns, except for the horizon, of a path that stays at its start.
    """
    dtype = max_time.dtype
    log_times = jnp.log(max_time) + jnp.linspace(jnp.log(_SHORTEST), 0, _HORIZONS, dtype=dtype)

    def step(number: Array, record: _Record) -> _Record:
        fixed, free = _fixed_trial(record, number, log_times[number]), _free_trial(record, number)
        return _after_trial(shooting, record, number, chosen(number < _HORIZONS, fixed, free))

    guess, nothing = jnp.append(at_rest, log_times[0]), jnp.full(_TRIALS, jnp.nan, dtype)
    first = _Record(jnp.tile(guess, (_TRIALS, 1)), nothing, nothing, untried(shooting, guess))
    record = jax.lax.fori_loop(0, _TRIALS, step, first)
    return record.best_free, _status(record, value_at_once)


def _fixed_trial(record: _Record, number: Array, log_time: Array) -> _Trial:
    last = _last_solved(record)
    guess = record.unknown[last].at[-1].set(log_time)
    given_up = number > last + _MOST_FAILURES
    return _Trial(jnp.where(given_up, jnp.nan, guess), Goal(log_time))


def _free_trial(record: _Record, number: Array) -> _Trial:
    rank, attempt = jnp.divmod(jnp.maximum(number - _HORIZONS, 0), len(_ATTEMPTS))
    gain, value = record.gain[:_HORIZONS], record.value[:_HORIZONS]
    # A peak in the value is where it last rose, with a fall or a failure after it.
    heights = jnp.where((gain[:-1] > 0) & ~(gain[1:] > 0), value[:-1], -jnp.inf)
    peak = jnp.argsort(-heights)[rank]
    guess = record.unknown[jnp.where(attempt == _RELEASED, number - 1, peak)]
    # If the next horizon was solved, no reserve ran out in between, and one attempt is enough.
    needless = (heights[peak] == -jnp.inf) | ((attempt != _AS_IT_IS) & (gain[peak + 1] <= 0))
    return _Trial(jnp.where(needless, jnp.nan, guess), Goal(exhaust=attempt == _EXHAUSTED))


def _after_trial(shooting: Shooting, record: _Record, number: Array, trial: _Trial) -> _Record:
    iterate, found = solved(shooting, trial.guess, trial.goal)
    counts = found & ~trial.goal.exhaust  # a forced path is only a step on the way
    gain, value = (jnp.where(counts, x, jnp.nan) for x in (iterate.shot.gain, iterate.shot.value))
    unknown = jnp.where(found, iterate.unknown, record.unknown[_last_solved(record)])
    is_best = (number >= _HORIZONS) & (value > _or_worst(record.best_free.shot.value))
    return _Record(
        record.unknown.at[number].set(unknown),
        record.gain.at[number].set(gain),
        record.value.at[number].set(value),
        chosen(is_best, iterate, record.best_free),
    )


def _status(record: _Record, value_at_once: Array) -> Int[Array, ""]:
    best_fixed = _or_worst(record.value[:_HORIZONS]).max()
    rival = jnp.maximum(best_fixed, value_at_once)
    causes = {
        Status.SOLVED: record.best_free.shot.value >= rival - _VALUE_ERROR * abs(rival),
        Status.STOP_AT_ONCE: jnp.isfinite(record.value[0]) & (value_at_once >= best_fixed),
        Status.NEVER_STOP: record.gain[_HORIZONS - 1] > 0,
    }
    return jnp.select(list(causes.values()), list(map(int, causes)), int(Status.NOT_CONVERGED))


def _last_solved(record: _Record) -> Int[Array, ""]:
    return jnp.max(jnp.where(jnp.isfinite(record.value), jnp.arange(_TRIALS), 0))


def _or_worst(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), -jnp.inf, value)
