"""Laurec-Shepherd tuning: the last year's F from surveys of constant catchability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table, positive, spread
from jaxfish.assessment.catch_at_age.backward import Backward
from jaxfish.assessment.catch_at_age.cohorts import (
    checked_backward,
    checked_catch,
    with_default_plus_group,
)
from jaxfish.assessment.catch_at_age.gaps import filled, warn_of_gaps
from jaxfish.assessment.catch_at_age.tuner import LEAST_YEARS, SHRINK_YEARS, Tuner
from jaxfish.assessment.roots import as_root
from jaxfish.core.errors import ConvergenceError, fail_if, plain, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalar, as_array
from jaxfish.core.ranges import POSITIVE, TINY, TOLERANCE, Range

_FIRST_LOG_F = -1.0  # an F of 0.37, which is ordinary for a fished stock
_DAMPING = 0.5  # of a step that turns back
_NO_F = 0.005  # a mean F, weighted by the catch, that no VPA could tell from none
_NO_SHARE = 1e-4  # of all fish, caught in a year; less means that a few year classes have run off
_ROUNDING = 200  # times eps: what rounding may leave of a change in log F
_SHRINKAGE = Range(TINY, 10)  # a log SE, at the top of which the recent F has no pull left


class Tuning(NamedTuple):
    """The result of `laurec_shepherd`.

    Attributes:
        numbers: on 1 January, in the unit of the catch, `(years, ages)`.
        fishing_mortality: F a year, `(years, ages)`.
        natural_mortality: M a year, `(years, ages)`.
        catchability: the index for each fish that is alive during the survey, `(fleets, ages)`.
        residuals: log catchability less its mean, `(fleets, years, ages)`. Both are NaN where the
            survey was not used.
        converged: whether the last year's F settled, on a finite stock.
        steps: the iterations that were taken.
    """

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]
    catchability: Float[Array, "fleet age"]
    residuals: Float[Array, "fleet year age"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Settings(NamedTuple):
    """The options of `laurec_shepherd` as arrays. Infinity stands for no taper or shrinkage."""

    taper: Array
    shrinkage: Array
    shrink_years: Array
    tol: Array
    max_steps: Array


class _Status(NamedTuple):
    """Whether any survey speaks for the last year, and whether F has run off toward zero."""

    surveyed: Bool[Array, ""]
    ran_off: Bool[Array, ""]


class _Iteration(NamedTuple):
    steps: Int[Array, ""]
    log_f: Float[Array, " age"]
    change: Float[Array, " age"]


def laurec_shepherd(
    catch: ArrayLike,
    natural_mortality: ArrayLike,
    index: ArrayLike,
    timing: ArrayLike = (0.0, 1.0),
    *,
    taper: Scalar | None = None,
    shrinkage: Scalar | None = None,
    shrink_years: int = SHRINK_YEARS,
    tol: Scalar = 1e-8,
    max_steps: int = 500,
    throw: bool = True,
    **options: Any,
) -> Tuning:
    """A VPA whose last F is tuned to surveys of constant catchability.

    The last year's log F is the mean of the fleets' estimates, weighted by the inverse of their
    prediction variances. An age without a survey keeps its recent F in proportion to the tuned
    ages'. Without a linked plus group, the ages above the oldest tuned one take the mean F of the
    `oldest_ages` up to it. With one, a fall below that mean is halved in logs. It works under
    `jit`, `vmap` and `grad`.

    Args:
        catch: in numbers, `(years, ages)`. A NaN is filled, with a warning.
        natural_mortality: M a year, as one number, `(ages,)` or `(years, ages)`.
        index: catch per unit of effort, `(fleets, years, ages)` or `(years, ages)`. NaN and zero
            are left out. Unless the plus group is linked, so are it and the oldest true age.
        timing: the surveys' start and end as shares of the year, `(2,)` or `(fleets, 2)`.
        taper: the years over which a tricubic weight falls to zero; None for equal weights.
        shrinkage: the log standard error with which the recent mean F joins the fleets; None for no
            shrinkage.
        shrink_years: how many fished years before the last count as recent.
        tol: the change in log F at which to stop, or as near as rounding allows.
        max_steps: the most iterations.
        throw: if False, failure shows only in `converged`.
        **options: the keywords of `vpa`. The plus group is "linked" unless they set the oldest-age
            rule.

    Returns:
        The stock, and each survey's catchability and residuals.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    dtype = catch.dtype
    index, timing = _checked_surveys(index, timing, catch)

    def or_infinity(name: str, given: Scalar | None, within: Range) -> Array:
        return (
            as_array(np.inf, dtype) if given is None else positive(name, given, (), dtype, within)
        )

    TOLERANCE.require("tol", tol)
    settings = _Settings(
        or_infinity("taper", taper, POSITIVE),
        or_infinity("shrinkage", shrinkage, _SHRINKAGE),
        as_array(require_count("shrink_years", shrink_years), dtype),
        as_array(tol, dtype),
        as_array(max_steps, dtype),
    )
    backward = checked_backward(catch, **with_default_plus_group(options))
    warn_of_gaps(catch)
    catch = filled(catch, backward.has_plus_group)
    result, status = _tune(backward, catch, natural, index, timing, settings)
    return _checked(result, status) if throw else result


def _checked(result: Tuning, status: _Status) -> Tuning:
    message = (
        f"No survey has the last year and {LEAST_YEARS} earlier ones: give a terminal F instead."
    )
    result = fail_if(result, ~plain(status.surveyed), message)
    message = (
        "The tuning ran off to an F near zero and a stock without bound: no finite stock gives the "
        "oldest fish the F that is assumed for them. If selection still rises there, set the "
        "`plus_ratio` or `oldest_ratio` above 1. Or else, as after a long closure, give a "
        "terminal F."
    )
    result = fail_if(result, plain(status.ran_off), message, error=ConvergenceError)
    message = "The tuning did not converge: add `shrinkage`, or raise `max_steps`."
    return fail_if(result, ~plain(result.converged), message, error=ConvergenceError)


def _checked_surveys(index: ArrayLike, timing: ArrayLike, catch: Array) -> tuple[Array, Array]:
    index = as_table(index, catch.dtype)
    shape = (1, *index.shape) if index.ndim == 2 else index.shape
    if shape[1:] != catch.shape:
        raise ValueError(f"index must be fleets by the catch's {catch.shape}, not {shape}.")
    timing = spread("timing", timing, (shape[0], 2), catch.dtype)
    start, end = plain(timing).T
    wrong = ~((start >= 0) & (start <= end) & (end <= 1))
    timing = fail_if(timing, wrong, "A survey's timing must have 0 ≤ start ≤ end ≤ 1.")
    return spread("index", index, shape, catch.dtype), timing


@program
def _tune(
    backward: Backward,
    catch: Array,
    natural: Array,
    index: Array,
    timing: Array,
    settings: _Settings,
) -> tuple[Tuning, _Status]:
    years, ages = catch.shape
    free_ages = ages if backward.plus_group == "linked" else backward.oldest(ages)
    lag = jnp.arange(years, dtype=catch.dtype)[::-1]
    tuner = Tuner(
        backward,
        catch,
        natural,
        jnp.nan_to_num(index[:, :, :free_ages]),
        timing,
        year_weight=jnp.maximum(1 - (lag / settings.taper) ** 3, 0) ** 3,
        shrink_weight=settings.shrinkage**-2,
        shrink_years=settings.shrink_years,
    )
    tol = jnp.maximum(settings.tol, _ROUNDING * jnp.finfo(catch.dtype).eps)
    found = _iterate(*without_gradient((tuner, tol, settings.max_steps)))
    cohorts = tuner.cohorts(as_root(tuner, found.log_f, equation=_change_in_log_f))
    catchability = tuner.catchability(cohorts)
    ran_off = jnp.sum(catch * cohorts.fishing_mortality) < _NO_F * catch.sum()
    ran_off |= catch.sum() < _NO_SHARE * cohorts.numbers.sum()
    status = _Status(tuner.tuned().any(), ran_off)
    fitted = catchability.used[:, :-1].any(axis=1)
    result = Tuning(
        *backward.completed(cohorts, catch),
        _at_all_ages(jnp.exp(catchability.mean), fitted, ages),
        _at_all_ages(catchability.residuals, catchability.used & fitted[:, None], ages),
        (abs(found.change).max() <= tol) & status.surveyed & ~status.ran_off,
        found.steps,
    )
    return result, status


def _iterate(tuner: Tuner, tol: Array, max_steps: Array) -> _Iteration:
    def unsettled(state: _Iteration) -> Array:
        return (abs(state.change).max() > tol) & (state.steps < max_steps)

    def step(state: _Iteration) -> _Iteration:
        change = _change_in_log_f(tuner, state.log_f)
        # At a high F, full steps can swing about the answer for ever.
        swings = (state.steps > 0) & (jnp.sum(change * state.change) < 0)
        steps = state.steps + 1
        return _Iteration(steps, state.log_f + jnp.where(swings, _DAMPING, 1) * change, change)

    log_f = jnp.full(tuner.catch.shape[1], _FIRST_LOG_F, tol.dtype)
    start = _Iteration(jnp.int32(0), log_f, jnp.full_like(log_f, jnp.inf))
    return jax.lax.while_loop(unsettled, step, start)


def _change_in_log_f(tuner: Tuner, log_f: Array) -> Array:
    return tuner.update(log_f) - log_f


def _at_all_ages(values: Array, present: Array, ages: int) -> Array:
    """A table of the surveyed ages, with NaN at the older ones and where nothing is `present`."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, ages - values.shape[-1])]
    return jnp.pad(jnp.where(present, values, jnp.nan), padding, constant_values=jnp.nan)
