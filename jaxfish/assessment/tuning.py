"""Laurec-Shepherd tuning: the last year's F from surveys of constant catchability."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfish.assessment.baranov import mean_survival, ratio
from jaxfish.assessment.cohorts import Backward, Cohorts, checked_catch, positive, spread
from jaxfish.core.errors import ConvergenceError, fail_if, require_count
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.model import Scalar, with_arrays
from jaxfish.core.xla.power import log

_LOG_F_RANGE = -30.0, 1.6
_LEAST_VARIANCE = 1e-6  # gives noise-free surveys equal weights, and not infinite ones
_LEAST_YEARS = 3


class Tuning(NamedTuple):
    """A tuned VPA. `residuals` are log catchabilities less their mean; NaN where unused."""

    numbers: Float[Array, "year age"]
    fishing_mortality: Float[Array, "year age"]
    natural_mortality: Float[Array, "year age"]
    catchability: Float[Array, "fleet age"]
    residuals: Float[Array, "fleet year age"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class Tuner(eqx.Module):
    """One assessment's data. `index` may cover just the youngest ages."""

    backward: Backward
    catch: Array
    natural: Array
    index: Array
    timing: Array
    year_weight: Array
    shrink_weight: Any = 0.0
    shrink_years: int = eqx.field(static=True, default=5)

    def tuned(self) -> Array:
        """Which fleets speak for which ages in the last year."""
        seen = self.index > 0
        past = jnp.sum(seen[:, :-1] & (self.year_weight[:-1] > 0)[None, :, None], axis=1)
        return seen[:, -1] & (past >= _LEAST_YEARS)

    def cohorts(self, log_f: Array) -> Cohorts:
        # A trace of catch lets the surveys set the numbers at an age that was not fished.
        ages, last = self.index.shape[2], self.catch[-1]
        unfished = self.tuned().any(axis=0) & (last[:ages] == 0)
        last = last.at[:ages].set(jnp.where(unfished, 1e-9 * jnp.nanmax(self.catch), last[:ages]))
        return self.backward.run(self.catch.at[-1].set(last), self.natural, jnp.exp(log_f))

    def catchability(self, cohorts: Cohorts) -> tuple[Array, Array, Array, Array]:
        """Mean log catchability, its prediction variance, the residuals and the cells used."""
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
        count = jnp.maximum(ratio(total**2, jnp.sum(weight**2, axis=1)), 1.1)
        variance = ratio(jnp.sum(weight * residuals[:, :-1] ** 2, axis=1), total)
        return mean, variance * (count + 1) / (count - 1), residuals, used

    def update(self, log_f: Array) -> Array:
        """The log F of the last year that the surveys imply, given a VPA from `log_f`."""
        cohorts, tuned = self.cohorts(log_f), self.tuned()
        _, variance, residuals, _ = self.catchability(cohorts)
        weight = jnp.where(tuned, 1 / (variance + _LEAST_VARIANCE), 0)
        pull, weight, tuned = (
            jnp.pad(by_age, (0, len(log_f) - len(by_age)))
            for by_age in (jnp.sum(weight * residuals[:, -1], 0), weight.sum(0), tuned.any(0))
        )
        recent = cohorts.fishing_mortality[-1 - self.shrink_years : -1].mean(axis=0)
        recent = jnp.log(jnp.maximum(recent, 1e-6))
        shrunk = ratio(self.shrink_weight * (recent - log_f) - pull, weight + self.shrink_weight)
        f = jnp.exp(jnp.clip(jnp.where(tuned, log_f + shrunk, recent), *_LOG_F_RANGE))
        age = jnp.arange(len(log_f))
        highest = jnp.max(jnp.where(tuned, age, 0))
        below = ((age <= highest) & (age > highest - self.backward.oldest_ages)).astype(f.dtype)
        scale = jnp.where(age >= self.backward.oldest(len(age)), self.backward.oldest_ratio, 1)
        return jnp.log(jnp.where(age > highest, scale * jnp.sum(below * f) / below.sum(), f))


def laurec_shepherd(
    catch: Any,
    natural_mortality: Any,
    index: Any,
    timing: Any = (0.0, 1.0),
    *,
    taper: Scalar | None = None,
    shrinkage: Scalar | None = None,
    shrink_years: int = 5,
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
    dtype, index = catch.dtype, jnp.asarray(getattr(index, "values", index), catch.dtype)
    index = index[None] if index.ndim == 2 else index
    if index.shape[1:] != catch.shape:
        raise ValueError(f"index must be fleets by the catch's {catch.shape}, not {index.shape}.")
    timing = spread("timing", timing, (len(index), 2), dtype)
    wrong = ~((timing[:, 0] >= 0) & (timing[:, 0] <= timing[:, 1]) & (timing[:, 1] <= 1))
    timing = fail_if(timing, wrong, "A survey's timing must have 0 ≤ start ≤ end ≤ 1.")
    lag = jnp.arange(len(catch), dtype=dtype)[::-1]
    span = jnp.inf if taper is None else positive("taper", taper, (), dtype)
    backward = with_arrays(Backward(**options), dtype)
    tuner = Tuner(
        backward,
        catch,
        natural,
        jnp.nan_to_num(index[:, :, : backward.oldest(catch.shape[1])]),
        timing,
        jnp.maximum(1 - (lag / span) ** 3, 0) ** 3,
        0.0 if shrinkage is None else positive("shrinkage", shrinkage, (), dtype) ** -2,
        require_count("shrink_years", shrink_years),
    )
    result = _tune(tuner, jnp.asarray(tol, dtype), jnp.asarray(max_steps))
    if not throw:
        return result
    message = (
        f"No survey has the last year and {_LEAST_YEARS} earlier ones: give a terminal F instead."
    )
    result = fail_if(result, ~tuner.tuned().any(), message)
    message = "The tuning did not converge: add `shrinkage`, or raise `max_steps`."
    return fail_if(result, ~result.converged, message, error=ConvergenceError)


@eqx.filter_jit
def _tune(tuner: Tuner, tol: Array, max_steps: Array) -> Tuning:
    fixed, (_, ages), dtype = without_gradient(tuner), tuner.catch.shape, tol.dtype
    tol = jnp.maximum(tol, 200 * jnp.finfo(dtype).eps)

    def step(state: Any) -> Any:
        count, log_f, _ = state
        following = fixed.update(log_f)
        return count + 1, following, jnp.max(abs(following - log_f))

    start = jnp.int32(0), jnp.full(ages, -1, dtype), jnp.asarray(jnp.inf, dtype)
    steps, log_f, change = jax.lax.while_loop(
        lambda s: (s[2] > tol) & (s[0] < max_steps), step, start
    )
    slope = jax.jacfwd(fixed.update)(log_f) - jnp.eye(ages, dtype=dtype)
    cohorts = tuner.cohorts(with_root_derivative(tuner.update, log_f, slope))
    mean, _, residuals, used = tuner.catchability(cohorts)

    def labelled(values: Array, present: Array) -> Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, ages - values.shape[-1])]
        return jnp.pad(jnp.where(present, values, jnp.nan), padding, constant_values=jnp.nan)

    fitted = used[:, :-1].any(axis=1)
    converged = (change <= tol) & tuner.tuned().any()
    return Tuning(
        *cohorts,
        labelled(jnp.exp(mean), fitted),
        labelled(residuals, used & fitted[:, None]),
        converged,
        steps,
    )
