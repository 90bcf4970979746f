"""Separable VPA (Pope and Shepherd 1982): F is a year effect times an age effect."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import positive
from jaxfish.assessment.baranov import share_caught
from jaxfish.assessment.catch_at_age.cohorts import checked_catch
from jaxfish.assessment.least_squares import least_squares
from jaxfish.core.errors import ConvergenceError, fail_if, plain
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalar
from jaxfish.core.ranges import FACTOR, RATE


class Separable(NamedTuple):
    """The result of `separable_vpa`.

    Attributes:
        year_effect: F a year at the reference age, `(years,)`.
        selectivity: F at each age over that, `(ages,)`.
        fishing_mortality: their product, `(years, ages)`.
        residuals: of the log ratio of a year class's catch to its catch a year earlier,
            `(years - 1, ages - 1)`. They are NaN unless both catches are positive.
        converged: whether the least squares did.
    """

    year_effect: Float[Array, " year"]
    selectivity: Float[Array, " age"]
    fishing_mortality: Float[Array, "year age"]
    residuals: Float[Array, "year-1 age-1"]
    converged: Bool[Array, ""]


def separable_vpa(
    catch: ArrayLike,
    natural_mortality: ArrayLike,
    *,
    reference_age: int,
    terminal_f: Scalar,
    oldest_selectivity: Scalar = 1.0,
    throw: bool = True,
) -> Separable:
    """Fit F as a year effect times an age effect (Pope and Shepherd 1982).

    The fit is by least squares, to the log ratios of catches along year classes.

    Args:
        catch: in numbers, `(years, ages)`, without any plus group. NaN and zero are left out.
        natural_mortality: M a year, as one number, `(ages,)` or `(years, ages)`.
        reference_age: the column in which selectivity is 1, counted from 0, and not the last.
        terminal_f: the last year's F in that column.
        oldest_selectivity: that of the last column.
        throw: if False, failure shows only in `converged`.

    Returns:
        Both effects, F and the residuals.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    if reference_age not in range(catch.shape[1] - 1):
        raise ValueError(f"reference_age must be a column from 0 to {catch.shape[1] - 2}.")
    terminal = positive("terminal_f", terminal_f, (), catch.dtype, RATE)
    oldest = positive("oldest_selectivity", oldest_selectivity, (), catch.dtype, FACTOR)
    result = fit_effects(catch, natural, int(reference_age), terminal, oldest)
    if not throw:
        return result
    message = "The separable VPA did not converge: try another terminal_f or oldest_selectivity."
    return fail_if(result, ~plain(result.converged), message, error=ConvergenceError)


@program
def fit_effects(
    catch: Array, natural: Array, reference: int, terminal: Array, oldest: Array
) -> Separable:
    """`separable_vpa` on checked inputs. The unknowns are the logs of the free effects."""
    years, ages = catch.shape
    free = np.delete(np.arange(ages - 1), reference)
    used = (catch[1:, 1:] > 0) & (catch[:-1, :-1] > 0)
    logs = jnp.log(jnp.where(catch > 0, catch, 1))

    def effects(unknown: Array) -> tuple[Array, Array]:
        selectivity = jnp.ones(ages, catch.dtype).at[free].set(jnp.exp(unknown[years - 1 :]))
        year_effect = terminal * jnp.exp(jnp.append(unknown[: years - 1], 0))
        return year_effect, selectivity.at[-1].set(oldest)

    def residuals(unknown: Array) -> Array:
        f = jnp.outer(*effects(unknown))
        log_numbers = logs - jnp.log(share_caught(f, natural))
        return jnp.where(used, log_numbers[1:, 1:] - (log_numbers - f - natural)[:-1, :-1], 0)

    best, converged = least_squares(residuals, jnp.zeros(years - 1 + len(free), catch.dtype))
    year_effect, selectivity = effects(best)
    left = jnp.where(used, residuals(best), jnp.nan)
    return Separable(year_effect, selectivity, jnp.outer(year_effect, selectivity), left, converged)
