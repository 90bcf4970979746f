"""The parameters of highest marginal likelihood, within bounds, and the Hessian there.

The search is BFGS in a trust region. Where it ends, central differences of the exact gradient
measure the Hessian, which confirms the maximum or starts the search anew. Both kinds of step go
through one call of `marginal`, so that `jit` compiles it once.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfish.core.jit.tracing import array_module, chosen, repeat
from jaxfish.core.laplace.marginal import COLD_STEPS, WARM_STEPS, Marginal, marginal
from jaxfish.core.laplace.series import Parameters, Series, States

Hessian: TypeAlias = Float[Array, "parameter parameter"]  # of minus the log-likelihood
Flags: TypeAlias = Bool[Array, " parameter"]

# Parameters are logarithms, or scaled so that a change of 1 is large.
_FIRST_RADIUS, _MOST_RADIUS, _LEAST_RADIUS = 0.5, 2.0, 1e-7
# The radius shrinks after a poor share of the gain that was expected, and grows after a good one.
_POOR_GAIN, _GOOD_GAIN = 1 / 4, 1 / 2
_SHRINKING, _WIDENING = 3, 2
_LEAST_CURVATURE = 0.2  # of the assumed one: Powell's damping lets an update flatten no further
_DIFFERENCE = 1e-3  # the step by which the Hessian is measured
_DAMPINGS = np.append(0, np.geomspace(1e-8, 1e16, 121))  # to fit a step to the radius
FLAT = 1e-6  # a curvature; along a flatter axis the data say nothing

# Of the squared distance to the maximum, in standard errors: by BFGS's Hessian, by the measured
# one, and where rounding stops all progress.
_SETTLED, _CONVERGED, _NEAR_ENOUGH = 1e-9, 1e-7, 1e-4
_ROUNDING = 1e-7  # of the log-likelihood; a small variance leaves a twentieth of this
_SADDLE = -1e-2  # a measured curvature below this is not rounding
_MOST_ROUNDS = 5  # of a search and a measurement


class Start(NamedTuple):
    """Where a search begins, and its bounds. Equal bounds fix a parameter."""

    parameters: Parameters
    states: States
    hessian: Hessian
    lower: Parameters
    upper: Parameters
    max_steps: Int[Array, ""]


class Optimum(NamedTuple):
    """The `hessian` holds for the `free` parameters: those that no bound holds."""

    best: Marginal
    hessian: Hessian
    free: Flags
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    best: Marginal
    hessian: Hessian
    radius: Float[Array, ""]
    steps: Int[Array, ""]
    probes_left: Int[Array, ""]  # while there are any, the Hessian is being measured
    rounds: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def maximise(series: Series, start: Start, watch: Callable[[str], None] | None = None) -> Optimum:
    xp = array_module(series, start)
    parameters = xp.clip(start.parameters, start.lower, start.upper)
    # With no gradient, the first trial is the start itself.
    nowhere = Marginal(parameters, xp.asarray(-np.inf), 0 * parameters, start.states)
    none, no = xp.int32(0), xp.asarray(False)
    first = _Search(nowhere, start.hessian, xp.asarray(_FIRST_RADIUS), none, none, none, no, no)

    def step(search: _Search) -> _Search:
        xp = array_module(series, search)
        trial = xp.where(
            search.probes_left > 0, _probe(xp, search, start), _trial(xp, search, start)
        )
        newton_steps = xp.where(search.steps > 0, WARM_STEPS, COLD_STEPS)
        found = marginal(series, trial, search.best.states, newton_steps)
        xp = array_module(found)
        found = Marginal(*map(xp.asarray, found))
        measured, moved = _measured(xp, search, found, start), _moved(xp, search, found, start)
        return chosen(search.probes_left > 0, measured, moved)

    def report(search: _Search) -> None:
        if watch is not None:
            watch(f"step {search.steps}, log-likelihood {search.best.log_likelihood:.3f}")

    with np.errstate(all="ignore"):
        last = repeat(step, first, lambda search: search.done, report)
    return Optimum(last.best, last.hessian, _free(last.best, start), last.converged)


def spectrum(xp: ModuleType, hessian: Hessian, free: Flags) -> tuple[Parameters, Hessian]:
    """The curvatures and their axes. A parameter that is not free has its own, of curvature 1."""
    among_free = xp.where(free[:, None] & free[None, :], hessian, xp.eye(len(free)))
    return xp.linalg.eigh(xp.nan_to_num((among_free + among_free.T) / 2))


def positive_definite(xp: ModuleType, curvatures: Parameters, axes: Hessian) -> Hessian:
    """A `spectrum` as a Hessian from which BFGS can start."""
    return (axes * xp.maximum(abs(curvatures), FLAT)[None, :]) @ axes.T


def _free(at: Marginal, start: Start) -> Flags:
    on_lower = (at.parameters <= start.lower) & ~(at.gradient > 0)
    on_upper = (at.parameters >= start.upper) & ~(at.gradient < 0)
    return ~(on_lower | on_upper) & (start.lower < start.upper)


def _steps(xp: ModuleType, at: Marginal, hessian: Hessian, free: Flags) -> Hessian:
    """A step uphill for each damping. The first is Newton's."""
    curvatures, axes = spectrum(xp, hessian, free)
    slopes = xp.where(free, at.gradient, 0) @ axes
    damped = xp.maximum(abs(curvatures), FLAT)[None, :] + _DAMPINGS[:, None]
    return xp.where(free[None, :], (slopes[None, :] / damped) @ axes.T, 0)


def _distance(xp: ModuleType, at: Marginal, hessian: Hessian, free: Flags) -> Array:
    """To the maximum, in standard errors and squared."""
    return _steps(xp, at, hessian, free)[0] @ at.gradient


def _trial(xp: ModuleType, search: _Search, start: Start) -> Parameters:
    steps = _steps(xp, search.best, search.hessian, _free(search.best, start))
    too_long = xp.sum(abs(steps[:-1]).max(axis=1) > search.radius)
    step = xp.clip(steps[too_long], -search.radius, search.radius)
    return xp.clip(search.best.parameters + step, start.lower, start.upper)


def _moved(xp: ModuleType, search: _Search, found: Marginal, start: Start) -> _Search:
    """The search after a trial."""
    before, change = search.best, found.parameters - search.best.parameters
    gain = found.log_likelihood - before.log_likelihood
    expected = change @ before.gradient - change @ search.hessian @ change / 2
    is_finite = xp.isfinite(found.log_likelihood + found.gradient.sum())
    best = chosen(is_finite & (gain > -_ROUNDING), found, before)
    hessian = _bfgs(xp, search.hessian, change, before.gradient - found.gradient)

    length, is_poor = abs(change).max(), ~(is_finite & (gain > _POOR_GAIN * expected - _ROUNDING))
    is_good = gain > _GOOD_GAIN * expected
    wider = xp.where(is_good, xp.clip(_WIDENING * length, search.radius, _MOST_RADIUS), 0)
    narrower = xp.minimum(length, search.radius) / _SHRINKING
    radius = xp.where(is_poor, narrower, xp.maximum(wider, search.radius))

    free, steps = _free(best, start), search.steps + 1
    ends = (_distance(xp, best, hessian, free) < _SETTLED) | (radius < _LEAST_RADIUS)
    return search._replace(
        best=best,
        hessian=hessian,
        radius=radius,
        steps=steps,
        probes_left=xp.where(ends, 2 * xp.maximum(free.sum(), 1), 0).astype(np.int32),
        done=~xp.isfinite(best.log_likelihood) | (~ends & (steps >= start.max_steps)),
    )


def _bfgs(xp: ModuleType, hessian: Hessian, change: Parameters, response: Parameters) -> Hessian:
    """With Powell's damping, which keeps the Hessian positive definite."""
    expected = hessian @ change
    assumed, found = change @ expected, change @ response
    is_too_flat = found < _LEAST_CURVATURE * assumed
    share = xp.where(is_too_flat, (1 - _LEAST_CURVATURE) * assumed / (assumed - found), 1)
    response = share * response + (1 - share) * expected
    update = xp.outer(response, response) / (change @ response)
    update -= xp.outer(expected, expected) / assumed
    return xp.where(xp.isfinite(update).all(), hessian + update, hessian)


def _probe(xp: ModuleType, search: _Search, start: Start) -> Parameters:
    """Each free parameter in turn is moved down, and then up."""
    free = _free(search.best, start)
    is_next = free & (xp.cumsum(free) == (search.probes_left + 1) // 2)
    sign = xp.where(search.probes_left % 2, 1, -1)
    return search.best.parameters + sign * _DIFFERENCE * is_next


def _measured(xp: ModuleType, search: _Search, found: Marginal, start: Start) -> _Search:
    """The search after a probe."""
    is_probed = (found.parameters != search.best.parameters)[:, None]
    gradient = xp.where(xp.isfinite(found.log_likelihood), found.gradient, np.nan)
    half = gradient[None, :] / (2 * _DIFFERENCE)
    rows = xp.where(search.probes_left % 2, search.hessian - half, half)
    hessian = xp.where(is_probed, rows, search.hessian)
    unfinished = search._replace(hessian=hessian, probes_left=search.probes_left - 1)
    goes_on = (unfinished.probes_left > 0) & xp.isfinite(found.log_likelihood)
    return chosen(goes_on, unfinished, _judged(xp, unfinished, start))


def _judged(xp: ModuleType, search: _Search, start: Start) -> _Search:
    """The search once the Hessian is measured: ended, or ready for another round."""
    free, rounds = _free(search.best, start), search.rounds + 1
    curvatures, axes = spectrum(xp, search.hessian, free)
    is_stuck = search.radius < _LEAST_RADIUS
    is_last = (is_stuck & (rounds > 1)) | (rounds >= _MOST_ROUNDS)
    limit = xp.where(is_stuck | is_last, _NEAR_ENOUGH, _CONVERGED)
    is_near = _distance(xp, search.best, search.hessian, free) < limit
    is_finite = xp.isfinite(search.hessian).all()
    converged = is_finite & is_near & (curvatures.min() > _SADDLE)
    done = converged | ~is_finite | is_last
    return search._replace(
        hessian=xp.where(done, search.hessian, positive_definite(xp, curvatures, axes)),
        radius=xp.asarray(_FIRST_RADIUS),
        rounds=rounds,
        converged=converged,
        done=done,
    )
