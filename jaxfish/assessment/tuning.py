"""Laurec-Shepherd tuning: the last year's F from surveys of constant catchability."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table, positive, spread
from jaxfish.assessment.baranov import mean_survival, ratio
from jaxfish.assessment.cohorts import TRACE, Backward, Cohorts, checked_catch
from jaxfish.assessment.roots import as_root
from jaxfish.core.errors import ConvergenceError, fail_if, plain, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalar, as_array, with_arrays
from jaxfish.core.xla.power import log

SHRINK_YEARS = 5

_FIRST_LOG_F = -1.0  # an F of 0.37, which is ordinary for a fished stock
_LOG_F_RANGE = -30.0, 1.6  # from next to nothing to F = 5
_LEAST_RECENT_F = 1e-6  # gives an unfished age a logarithm
_LEAST_VARIANCE = 1e-6  # gives noise-free surveys equal weights, and not infinite ones
_LEAST_YEARS = 3
_LEAST_COUNT = 1.1  # of effective years, since a variance divides by one less
_ROUNDING = 200  # times eps: what rounding may leave of a change in log F


class Tuning(NamedTuple):
    """A tuned VPA. `residuals` are log catchabilities less their mean; NaN where unused."""

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]
    catchability: Float[Array, "fleet age"]
    residuals: Float[Array, "fleet year age"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class Catchability(NamedTuple):
    """Log catchability: its mean before the last year, and the variance of a prediction by that."""

    mean: Float[Array, "fleet age"]
    variance: Float[Array, "fleet age"]
    residuals: Float[Array, "fleet year age"]
    used: Bool[Array, "fleet year age"]


class Tuner(eqx.Module):
    """One assessment's data. `index` may cover just the youngest ages."""

    backward: Backward
    catch: Float[Array, "year age"]
    natural: Float[Array, "year age"]
    index: Float[Array, "fleet year surveyed_age"]
    timing: Float[Array, "fleet 2"]
    year_weight: Float[Array, " year"]
    shrink_weight: Scalar = 0.0
    shrink_years: int | Array = SHRINK_YEARS

    def tuned(self) -> Array:
        """Which fleets speak for which ages in the last year."""
        seen = self.index > 0
        past = jnp.sum(seen[:, :-1] & (self.year_weight[:-1] > 0)[None, :, None], axis=1)
        return seen[:, -1] & (past >= _LEAST_YEARS)

    def cohorts(self, log_f: Array) -> Cohorts:
        # A trace of catch lets the surveys set the numbers at an age that was not fished.
        ages, last = self.index.shape[2], self.catch[-1]
        unfished = self.tuned().any(axis=0) & (last[:ages] == 0)
        last = last.at[:ages].set(jnp.where(unfished, TRACE * jnp.nanmax(self.catch), last[:ages]))
        return self.backward.run(self.catch.at[-1].set(last), self.natural, jnp.exp(log_f))

    def catchability(self, cohorts: Cohorts) -> Catchability:
        numbers, f, m = (table[None, :, : self.index.shape[2]] for table in cohorts)
        start, end = self.timing.T[:, :, None, None]
        used = (self.index > 0) & (numbers > 0)
        share = mean_survival((end - start) * (f + m))
        log_q = log(jnp.where(used, self.index, 1) / jnp.where(used, numbers * share, 1))
        log_q += start * (f + m)
        weight = jnp.where(used, self.year_weight[None, :, None], 0)[:, :-1]
        total = weight.sum(axis=1)
        mean = ratio(jnp.sum(weight * log_q[:, :-1], axis=1), total)
        residuals = log_q - mean[:, None]
        count = jnp.maximum(ratio(total**2, jnp.sum(weight**2, axis=1)), _LEAST_COUNT)
        variance = ratio(jnp.sum(weight * residuals[:, :-1] ** 2, axis=1), total)
        return Catchability(mean, variance * (count + 1) / (count - 1), residuals, used)

    def update(self, log_f: Array) -> Array:
        """The log F of the last year that the surveys imply, given a VPA from `log_f`."""
        cohorts, tuned = self.cohorts(log_f), self.tuned()
        catchability = self.catchability(cohorts)
        weight = jnp.where(tuned, 1 / (catchability.variance + _LEAST_VARIANCE), 0)
        pull = weight * catchability.residuals[:, -1]
        pull, weight, tuned = (
            jnp.pad(by_age, (0, len(log_f) - len(by_age)))
            for by_age in (pull.sum(axis=0), weight.sum(axis=0), tuned.any(axis=0))
        )
        recent = self._recent_log_f(cohorts)
        change = ratio(self.shrink_weight * (recent - log_f) - pull, weight + self.shrink_weight)
        f = jnp.exp(jnp.clip(jnp.where(tuned, log_f + change, recent), *_LOG_F_RANGE))
        return jnp.log(self._with_older_ages(f, tuned))

    def _recent_log_f(self, cohorts: Cohorts) -> Array:
        """The log of each age's mean F in the `shrink_years` before the last."""
        earlier = cohorts.fishing_mortality[:-1]
        recent = jnp.arange(len(earlier), 0, -1) <= self.shrink_years
        return jnp.log(jnp.maximum(earlier.mean(axis=0, where=recent[:, None]), _LEAST_RECENT_F))

    def _with_older_ages(self, f: Array, tuned: Array) -> Array:
        """Ages above the oldest tuned one take the mean F of the ages up to it."""
        age = jnp.arange(len(f))
        highest = jnp.max(jnp.where(tuned, age, 0))
        below = ((age <= highest) & (age > highest - self.backward.oldest_ages)).astype(f.dtype)
        scale = jnp.where(age >= self.backward.oldest(len(age)), self.backward.oldest_ratio, 1)
        return jnp.where(age > highest, scale * jnp.sum(below * f) / below.sum(), f)


class _Settings(NamedTuple):
    """The options of `laurec_shepherd` as arrays. Infinity stands for no taper or shrinkage."""

    taper: Array
    shrinkage: Array
    shrink_years: Array
    tol: Array
    max_steps: Array


class _Iteration(NamedTuple):
    steps: Int[Array, ""]
    log_f: Float[Array, " age"]
    change: Float[Array, ""]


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
    """A VPA tuned to surveys. Works under `jit`, `vmap` and `grad`.

    Args:
        index: catch per unit of effort, fleets by years by ages. NaN and zero are left out, as are
            the oldest true age and the plus group.
        timing: each fleet's start and end, as fractions of the year.
        taper: the years over which a tricubic weight falls to zero; None for equal weights.
        shrinkage: the log standard error with which the mean F of the `shrink_years` before joins
            the fleets; None for no shrinkage.
        tol: the change in log F at which to stop, or as near as rounding allows.
        options: those of `vpa`. Ages above the oldest tuned one take the mean F of the
            `oldest_ages` up to it; other ages without a survey take their recent mean F.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    dtype = catch.dtype
    index, timing = _checked_surveys(index, timing, catch)

    def or_infinity(name: str, given: Scalar | None) -> Array:
        return as_array(np.inf, dtype) if given is None else positive(name, given, (), dtype)

    settings = _Settings(
        or_infinity("taper", taper),
        or_infinity("shrinkage", shrinkage),
        as_array(require_count("shrink_years", shrink_years), dtype),
        as_array(tol, dtype),
        as_array(max_steps, dtype),
    )
    backward = with_arrays(Backward(**options), dtype)
    result, surveyed = _tune(backward, catch, natural, index, timing, settings)
    if not throw:
        return result
    message = (
        f"No survey has the last year and {_LEAST_YEARS} earlier ones: give a terminal F instead."
    )
    result = fail_if(result, ~plain(surveyed), message)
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
) -> tuple[Tuning, Array]:
    """The tuned VPA, and whether any survey speaks for the last year."""
    years, ages = catch.shape
    lag = jnp.arange(years, dtype=catch.dtype)[::-1]
    tuner = Tuner(
        backward,
        catch,
        natural,
        jnp.nan_to_num(index[:, :, : backward.oldest(ages)]),
        timing,
        year_weight=jnp.maximum(1 - (lag / settings.taper) ** 3, 0) ** 3,
        shrink_weight=settings.shrinkage**-2,
        shrink_years=settings.shrink_years,
    )
    tol = jnp.maximum(settings.tol, _ROUNDING * jnp.finfo(catch.dtype).eps)
    found = _iterate(*without_gradient((tuner, tol, settings.max_steps)))
    cohorts = tuner.cohorts(as_root(tuner, found.log_f, equation=_change_in_log_f))
    catchability, surveyed = tuner.catchability(cohorts), tuner.tuned().any()
    fitted = catchability.used[:, :-1].any(axis=1)
    result = Tuning(
        *cohorts,
        _at_all_ages(jnp.exp(catchability.mean), fitted, ages),
        _at_all_ages(catchability.residuals, catchability.used & fitted[:, None], ages),
        (found.change <= tol) & surveyed,
        found.steps,
    )
    return result, surveyed


def _iterate(tuner: Tuner, tol: Array, max_steps: Array) -> _Iteration:
    def unsettled(state: _Iteration) -> Array:
        return (state.change > tol) & (state.steps < max_steps)

    def step(state: _Iteration) -> _Iteration:
        log_f = tuner.update(state.log_f)
        return _Iteration(state.steps + 1, log_f, jnp.max(abs(log_f - state.log_f)))

    log_f = jnp.full(tuner.catch.shape[1], _FIRST_LOG_F, tol.dtype)
    start = _Iteration(jnp.int32(0), log_f, jnp.asarray(jnp.inf, tol.dtype))
    return jax.lax.while_loop(unsettled, step, start)


def _change_in_log_f(tuner: Tuner, log_f: Array) -> Array:
    return tuner.update(log_f) - log_f


def _at_all_ages(values: Array, present: Array, ages: int) -> Array:
    """A table of the surveyed ages, with NaN at the older ones and where nothing is `present`."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, ages - values.shape[-1])]
    return jnp.pad(jnp.where(present, values, jnp.nan), padding, constant_values=jnp.nan)
