"""Newton's method in one variable, kept safe by a bracket."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_MOST_STEPS = 80
_SETTLED = 1e-4  # a Newton step this small leaves an error of about its square


def descend_to_zero(
    function: Callable[[Array], Array], lower: Array, upper: Array, start: Array, slack: Any
) -> Array:
    """Where a falling `function` crosses zero, or the end of [lower, upper] that is nearest to it.

    For the slope of an objective that is its maximum, found to within `slack` of the objective.
    The function may jump, be flat, or be infinitely steep at an end. NaN is passed on.
    """
    eps = jnp.finfo(start.dtype).eps

    def step(state: Any) -> Any:
        count, t, low, high, tried_low, tried_high, _ = state
        height, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        up = height > 0
        low, high = jnp.where(up, t, low), jnp.where(up, high, t)
        tried_low, tried_high = tried_low | up, tried_high | ~up
        width, end = high - low, jnp.where(up, high, low)

        newton = jnp.where(slope < 0, abs(height / slope), jnp.inf)
        settled = newton <= _SETTLED * abs(t)
        # Power laws are so steep at zero that Newton would crawl away from it, and overshoot back.
        newton = jnp.where(settled, newton, jnp.maximum(newton, 1e-6 * width))
        share = jnp.where((end == lower) | (end == upper), 0.875, 0.5)
        fallback = jnp.where(jnp.where(up, tried_high, tried_low), t + share * (end - t), end)
        following = jnp.where(newton < width, t + jnp.where(up, newton, -newton), fallback)

        close = (abs(height) * width <= slack) | (width <= 4 * eps * abs(t))
        following = jnp.where(close & ~(newton < width), t, following)
        following = jnp.where(jnp.isnan(height) & (lower < upper), jnp.nan, following)
        done = close | (settled & (newton < width)) | jnp.isnan(height)
        return count + 1, following, low, high, tried_low, tried_high, done

    no = jnp.asarray(False)
    first = jnp.int32(0), jnp.clip(start, lower, upper), lower, upper, no, no, ~(lower < upper)
    return jax.lax.while_loop(lambda s: ~s[-1] & (s[0] < _MOST_STEPS), step, first)[1]
