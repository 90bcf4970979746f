"""Newton's method in one variable, kept safe by a bracket."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.xla.fusion import anywhere

_MOST_STEPS = 80
_SETTLED = 1e-4  # a Newton step this small leaves an error of about its square
_NEAR = 0.1  # and one this small does so roughly enough to compare with the slack


def descend_to_zero(
    function: Callable[[Array], Array], lower: Array, upper: Array, start: Array, slack: Any
) -> Array:
    """Where a falling `function` crosses zero, or the end of [lower, upper] that is nearest to it.

    For the slope of an objective that is its maximum, found to within `slack` of the objective.
    The function may jump, be flat, or be infinitely steep at an end. NaN is passed on.
    """
    eps = jnp.finfo(start.dtype).eps

    # The bracket is the only record: an end that is still `beyond` its bound has not been tried,
    # and a closed bracket means done. Each further array in the loop would cost a pass.
    def step(state: Any) -> Any:
        t, below, above = state
        height, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        up, active = height > 0, below < above
        end = jnp.where(up, jnp.minimum(above, upper), jnp.maximum(below, lower))
        width, tried = abs(end - t), end == jnp.where(up, above, below)

        newton = jnp.where(slope < 0, abs(height / slope), jnp.inf)
        left_over = abs(height) * newton**3 <= slack * t * t
        settled = newton <= jnp.where(left_over, _NEAR, _SETTLED) * abs(t)
        # Power laws are so steep at zero that Newton would crawl away from it, and overshoot back.
        newton = jnp.where(settled, newton, jnp.maximum(newton, 1e-6 * width))
        share = jnp.where((end == lower) | (end == upper), 0.875, 0.5)
        fallback = jnp.where(tried, t + share * (end - t), end)
        following = jnp.where(newton < width, t + jnp.where(up, newton, -newton), fallback)

        close = (abs(height) * width <= slack) | (width <= 4 * eps * abs(t))
        following = jnp.where(close & ~(newton < width), t, following)
        following = jnp.where(jnp.isnan(height), jnp.nan, following)
        done = close | (settled & (newton < width)) | jnp.isnan(height) | ~active
        below = jnp.where(done, jnp.inf, jnp.where(up, t, below))
        return jnp.where(active, following, t), below, jnp.where(up, above, t)

    beyond = jnp.full_like(start, jnp.inf)
    first = jnp.clip(start, lower, upper), jnp.where(lower < upper, -beyond, beyond), beyond
    return jax.lax.while_loop(
        lambda s: anywhere(s[1][1] < s[1][2]) & (s[0] < _MOST_STEPS),
        lambda s: (s[0] + 1, step(s[1])),
        (0, first),
    )[1][0]
