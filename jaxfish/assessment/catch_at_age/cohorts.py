"""Virtual population analysis from a given last year: its F, or an acoustic estimate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import as_table, positive, spread
from jaxfish.assessment.baranov import mean_survival, ratio
from jaxfish.assessment.catch_at_age.backward import TRACE, Backward, Cohorts, Method, PlusGroup
from jaxfish.assessment.catch_at_age.gaps import filled, warn_of_gaps
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.jit.programs import program
from jaxfish.core.model import precision
from jaxfish.core.ranges import FACTOR, RATE


def vpa(
    catch: ArrayLike,
    natural_mortality: ArrayLike,
    terminal_f: ArrayLike,
    *,
    method: Method = "exact",
    plus_group: PlusGroup = "separate",
    oldest_ages: int = 3,
    oldest_ratio: ArrayLike = 1.0,
    oldest_f: ArrayLike | None = None,
    plus_ratio: ArrayLike = 1.0,
) -> Cohorts:
    r"""Back-calculate a stock from its catch numbers and the last year's F.

    Each year class is followed backward, by its survival and Baranov's equation, with $Z = F + M$:

    $$
    N_{y+1,a+1} = N_{y,a} e^{-Z_{y,a}}
    $$

    $$
    C_{y,a} = \frac{F_{y,a}}{Z_{y,a}} \left( 1 - e^{-Z_{y,a}} \right) N_{y,a}
    $$

    Args:
        catch: in numbers, `(years, ages)`. A NaN is filled, with a warning.
        natural_mortality: M a year, as one number, `(ages,)` or `(years, ages)`.
        terminal_f: the last year's F, as one number or `(ages,)`.
        method: "exact" solves Baranov's equation, and "pope" takes the catch at mid-year.
        plus_group: "separate" gives the last column the F of the oldest true age. "linked" also
            solves for that F, so that the survivors of both are next year's plus group. With
            "none", the last column is an ordinary age.
        oldest_ages: the F of the oldest true age follows the mean F of this many ages below it.
        oldest_ratio: that F over that mean.
        oldest_f: that F itself, in place of the rule, as one number or `(years,)`. In the last
            year, `terminal_f` holds instead.
        plus_ratio: the F of the plus group over that of the oldest true age.

    Returns:
        The numbers, F and M, each `(years, ages)`.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    terminal = positive("terminal_f", terminal_f, catch.shape[1:], catch.dtype, RATE)
    backward = checked_backward(
        catch,
        method=method,
        plus_group=plus_group,
        oldest_ages=oldest_ages,
        oldest_ratio=oldest_ratio,
        oldest_f=oldest_f,
        plus_ratio=plus_ratio,
    )
    warn_of_gaps(catch)
    return _vpa(backward, filled(catch, backward.has_plus_group), natural, terminal)


@program
def _vpa(backward: Backward, catch: Array, natural: Array, terminal_f: Array) -> Cohorts:
    return backward.completed(backward.run(catch, natural, terminal_f), catch)


def acoustic_vpa(
    catch: ArrayLike, natural_mortality: ArrayLike, estimate: ArrayLike, **options: Any
) -> Cohorts:
    """A VPA that trusts an acoustic estimate, as Hagen et al. (1995) use for herring.

    Args:
        catch: in numbers, `(years, ages)`. A NaN is filled, with a warning.
        natural_mortality: M a year, as one number, `(ages,)` or `(years, ages)`.
        estimate: the numbers on the 1 January after the last catch, `(ages,)`, from which the VPA
            runs back. Or those of every 1 January, `(years + 1, ages)`: total mortality is then
            read from them, and M is whatever the reported catch leaves of that.
        **options: the keywords of `vpa`.

    Returns:
        The numbers, F and M, each `(years, ages)`.
    """
    catch, natural = checked_catch(catch, natural_mortality)
    estimate, (years, ages) = as_table(estimate, catch.dtype), catch.shape
    if estimate.shape not in ((ages,), (years + 1, ages)):
        raise ValueError(
            f"estimate must have shape ({ages},) or ({years + 1}, {ages}), not {estimate.shape}."
        )
    message = "An acoustic estimate is negative or missing."
    estimate = fail_if(estimate, ~(plain(estimate) >= 0), message)
    backward = checked_backward(catch, **options)
    warn_of_gaps(catch)
    return _acoustic_vpa(backward, filled(catch, backward.has_plus_group), natural, estimate)


@program
def _acoustic_vpa(backward: Backward, catch: Array, natural: Array, estimate: Array) -> Cohorts:
    ages = catch.shape[1]
    oldest = backward.oldest(ages)
    if estimate.ndim == 2:
        return from_estimates(catch, natural, estimate, oldest)
    survivors, last_natural = estimate[1 : oldest + 1], natural[-1, :oldest]
    seen = catch[-1, :oldest]
    _, f = backward.from_survivors(survivors, seen, last_natural)
    if (oldest_f := backward.last_oldest_f()) is None:
        oldest_f = backward.oldest_ratio * f[-backward.oldest_ages :].mean()
    old_f = jnp.full(ages - oldest, oldest_f).at[1:].multiply(backward.plus_ratio)
    # A trace of catch lets an age that was not fished keep its estimate.
    trace = TRACE * survivors * jnp.exp(last_natural) * mean_survival(last_natural)
    with_trace = catch.at[-1, :oldest].set(jnp.where(seen > 0, seen, trace))
    terminal_f = jnp.maximum(jnp.append(f, old_f), TRACE)
    return backward.completed(backward.run(with_trace, natural, terminal_f), catch)


def from_estimates(catch: Array, natural: Array, estimate: Array, oldest: int) -> Cohorts:
    """Total mortality from successive estimates of the numbers, split by the catch."""
    numbers = estimate[:-1]
    survival = ratio(estimate[1:, 1 : oldest + 1], numbers[:, :oldest])
    total = -jnp.log(jnp.where(survival > 0, survival, jnp.exp(-natural[:, :oldest])))
    total = jnp.pad(total, [(0, 0), (0, catch.shape[1] - oldest)], "edge")
    f = ratio(catch, numbers * mean_survival(total))
    return Cohorts(numbers, f, total - f)


def checked_catch(catch: ArrayLike, natural_mortality: ArrayLike) -> tuple[Array, Array]:
    catch = as_table(catch, precision(catch))
    if catch.ndim != 2 or min(catch.shape) < 2:
        raise ValueError(f"catch must be years by ages, 2 or more of each, not {catch.shape}.")
    seen = plain(catch)
    catch = fail_if(catch, (seen < 0) | (seen == np.inf), "A catch is negative or infinite.")
    natural = spread("natural_mortality", natural_mortality, catch.shape, catch.dtype)
    message = "A natural mortality is negative or missing."
    natural = fail_if(natural, ~(plain(natural) >= 0), message)
    RATE.require("natural_mortality", natural)
    return catch, natural


def checked_backward(catch: Array, **options: Any) -> Backward:
    kinds = {
        "oldest_ratio": ((), FACTOR),
        "oldest_f": (catch.shape[:1], RATE),
        "plus_ratio": ((), FACTOR),
    }
    options = {"oldest_ratio": 1.0, "plus_ratio": 1.0, **options}
    for name, (shape, within) in kinds.items():
        if options.get(name) is not None:
            options[name] = positive(name, options[name], shape, catch.dtype, within)
    return Backward(**options)


def with_default_plus_group(options: dict[str, Any]) -> dict[str, Any]:
    """The plus group is linked, unless `options` set the rule that the link would replace."""
    by_rule = any(options.get(f"oldest_{name}") is not None for name in ("ages", "ratio", "f"))
    return {"plus_group": "separate" if by_rule else "linked", **options}
