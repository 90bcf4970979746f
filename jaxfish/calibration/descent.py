"""Gradient descent with Optax, for any loss through `solve`, `simulate` or the closed loop."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfish.core.errors import ConvergenceError, require_count, unknown_name
from jaxfish.core.model import Model, precision, with_arrays


class Descent(NamedTuple):
    """The `result`, of the same type as the start, and the loss before each step."""

    result: Any
    losses: Float[Array, " step"]


def descend(
    loss: Callable[..., Array],
    start: Any,
    *,
    free: Collection[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    key: PRNGKeyArray | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Descent:
    """Minimise `loss(candidate)`, or `loss(candidate, key)` with a fresh key at each step.

    Args:
        start: a model, a network or any other tree of floats.
        free: the parameters of a model to vary. They move by factors, so that their scales do not
            matter and their signs stay. By default every float in `start` moves, as it is.
        optimizer: by default Adam, with a step that fades from 0.05 to nothing.
        progress: called with the steps done and the steps in all.

    Without a key, the result is the best candidate seen; with one, the last.
    """
    steps = require_count("steps", steps)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.05, steps))
    moving, rebuild = _coordinates(with_arrays(start, precision(start)), free)

    @eqx.filter_jit
    def step(moving: Any, memory: Any, keys: tuple) -> Any:
        height, slope = jax.value_and_grad(lambda m: loss(rebuild(m), *keys))(moving)
        updates, memory = optimizer.update(slope, memory, moving)
        finite = jnp.isfinite(height + optax.tree.norm(slope))
        return optax.apply_updates(moving, updates), memory, height, finite

    memory, losses, best = optimizer.init(moving), [], moving
    for count in range(steps):
        keys = () if key is None else (jax.random.fold_in(key, count),)
        following, memory, height, finite = step(moving, memory, keys)
        if not finite:
            raise ConvergenceError(
                f"The loss or its gradient is not finite at step {count}: "
                "check the loss, or lower the learning rate."
            )
        losses.append(float(height))
        best = moving if keys or losses[-1] == min(losses) else best
        moving = following
        if progress is not None:
            progress(count + 1, steps)
    return Descent(rebuild(best), jnp.array(losses))


def _coordinates(start: Any, free: Collection[str] | None) -> tuple[Any, Callable[[Any], Any]]:
    if free is None:
        moving, rest = eqx.partition(start, eqx.is_inexact_array)
        return moving, lambda moved: eqx.combine(moved, rest)
    if not isinstance(start, Model):
        raise TypeError("free names the parameters of a model; leave it out for other trees.")
    values, names = start.parameters(), [free] if isinstance(free, str) else free
    for name in names:
        if name not in values:
            raise unknown_name("parameter", name, values)
        if not jnp.any(values[name]):
            raise ValueError(f"{name} moves by factors, so it cannot start at zero.")

    def rebuild(logs: dict[str, Array]) -> Model:
        return start.replace(**{name: values[name] * jnp.exp(log) for name, log in logs.items()})

    return {name: jnp.zeros_like(values[name]) for name in names}, rebuild
