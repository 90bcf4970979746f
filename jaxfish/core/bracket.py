"""Roots in one variable: Newton's method, kept safe by a bracket."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.implicit import only_derivative, with_slope
from jaxfish.core.settings import settings
from jaxfish.core.xla.fusion import anywhere

_MOST_STEPS = 80  # bisection alone reaches float64's last digit in fewer
_SETTLED = 1e-4  # a Newton step this small leaves an error of about its square
_NEAR = 0.1  # and one this small does so roughly enough to compare with the slack
_LEAST_STEP = 1e-6  # of the bracket: power laws are so steep at zero that Newton would crawl away
_TOWARDS_BOUND = 0.875  # bisection leans to a bound, where a steep root hides on a log scale
_CLOSED = 4  # in units of eps × t: a bracket this narrow holds nothing but rounding
_HALVINGS = 10  # to a thousandth of the way, from where Newton's step leaves a millionth


class _Search(NamedTuple):
    """An infinite end of the bracket has not been tried, and a closed bracket means done.

    The bracket is the only record, since each further array in the loop would cost a pass.
    """

    steps: int | Array
    t: Array
    below: Array
    above: Array


class _Ends(NamedTuple):
    before: Array
    past: Array


def descend_to_zero(
    function: Callable[[Array], Array],
    lower: Array,
    upper: Array,
    start: Array,
    slack: Array | float,
    patient: Array | bool = True,
) -> Array:
    """Where a falling `function` crosses zero, or the end of [lower, upper] that is nearest to it.

    For the slope of an objective that is its maximum, found to within `slack` of the objective.
    The function may jump, be flat, or be infinitely steep at an end. NaN is passed on.

    An accelerator takes its steps in runs of a fixed length, and only one run unless `patient`.
    """
    eps, run = jnp.finfo(start.dtype).eps, settings().search_steps
    most = _MOST_STEPS if run == 1 else jnp.where(anywhere(jnp.asarray(patient)), _MOST_STEPS, run)

    def unfinished(search: _Search) -> Array:
        return anywhere(search.below < search.above) & (search.steps < most)

    def several_steps(search: _Search) -> _Search:
        return jax.lax.fori_loop(0, run, lambda _, search: step(search), search)

    def step(search: _Search) -> _Search:
        steps, t, below, above = search
        height, slope = with_slope(function, t)
        up, active = height > 0, below < above
        end = jnp.where(up, jnp.minimum(above, upper), jnp.maximum(below, lower))
        width, tried = abs(end - t), end == jnp.where(up, above, below)

        # A slope that has overflowed would make a step of nothing, which looks like the end.
        newton = jnp.where((slope < 0) & (slope > -jnp.inf), abs(height / slope), jnp.inf)
        within_slack = abs(height) * newton**3 <= slack * t * t
        settled = newton <= jnp.where(within_slack, _NEAR, _SETTLED) * abs(t)
        newton = jnp.where(settled, newton, jnp.maximum(newton, _LEAST_STEP * width))
        share = jnp.where((end == lower) | (end == upper), _TOWARDS_BOUND, 0.5)
        bisection = jnp.where(tried, t + share * (end - t), end)
        following = jnp.where(newton < width, t + jnp.where(up, newton, -newton), bisection)

        close = (abs(height) * width <= slack) | (width <= _CLOSED * eps * abs(t))
        following = jnp.where(close & ~(newton < width), t, following)
        following = jnp.where(jnp.isnan(height), jnp.nan, following)
        done = close | (settled & (newton < width)) | jnp.isnan(height) | ~active
        return _Search(
            steps + 1,
            jnp.where(active, following, t),
            below=jnp.where(done, jnp.inf, jnp.where(up, t, below)),
            above=jnp.where(up, above, t),
        )

    untried = jnp.full_like(start, jnp.inf)
    below = jnp.where(lower < upper, -untried, untried)
    first = _Search(0, jnp.clip(start, lower, upper), below, untried)
    return jax.lax.while_loop(unfinished, step if run == 1 else several_steps, first).t


def changeover(
    has_changed: Callable[[Array], Array],
    gaps: Callable[[Array], list[Array]],
    start: Array,
    end: Array,
) -> tuple[Array, Array]:
    """Where a yes-or-no answer changes between `start` and `end`, and a point just past that.

    Bisection finds the place roughly. One of the `gaps` is zero there, and Newton's step on that
    one gives the other digits, and the derivative.
    """

    def halve(_: int, now: _Ends) -> _Ends:
        middle = (now.before + now.past) / 2
        is_past = has_changed(middle)
        return _Ends(jnp.where(is_past, now.before, middle), jnp.where(is_past, middle, now.past))

    before, past = jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halve, _Ends(start, end)))
    middle, width = (before + past) / 2, abs(past - before)
    best, nearest = jnp.zeros_like(middle), width
    for gap, slope in zip(*with_slope(gaps, middle), strict=True):
        is_nearer = abs(gap) < nearest * abs(slope)
        step = -jnp.where(is_nearer, gap, 0) / jnp.where(is_nearer, slope, 1)
        best = jnp.where(is_nearer, step, best)
        nearest = jax.lax.stop_gradient(jnp.where(is_nearer, abs(step), nearest))
    return middle + best, past + only_derivative(best)
