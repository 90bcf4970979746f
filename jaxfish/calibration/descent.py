"""Gradient descent with Optax, for any loss through `solve`, `simulate` or the closed loop."""

from collections.abc import Callable, Collection
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxfish.calibration.unknowns import listed
from jaxfish.core.errors import ConvergenceError, require_count, unknown_name
from jaxfish.core.jit.tracing import numpy_unless_traced, on_device
from jaxfish.core.model import Model, as_array, precision, with_arrays
from jaxfish.core.progress import task

if TYPE_CHECKING:
    import optax

_FIRST_RATE = 0.05  # Adam then changes a free parameter by about 5% a step


class Descent(NamedTuple):
    """The result of `descend`.

    Attributes:
        result: the best candidate seen, or with a key the last, of the same type as the start.
        losses: the loss before each step, `(steps,)`.
    """

    result: PyTree
    losses: Float[Array, " step"]


class _Position(NamedTuple):
    """The coordinates that move, and the optimiser's state."""

    moving: PyTree
    optimizer_state: PyTree


class _Evaluation(NamedTuple):
    loss: Float[Array, ""]
    details: PyTree
    finite: Bool[Array, ""]


def descend(
    loss: Callable[..., Array],
    start: PyTree,
    *,
    free: Collection[str] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    key: PRNGKeyArray | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Descent:
    """Minimise any differentiable loss, such as one through `solve` or `simulate`, with Optax.

    Args:
        loss: gives one number, as `loss(candidate)`, or with a key as `loss(candidate, key)`.
        start: a model, a network or any other tree of floats.
        free: the parameters of a model to vary. They move by factors, so that their scales do not
            matter and their signs stay. By default every float in `start` moves, as it is.
        optimizer: by default Adam, with a step that fades from 0.05 to nothing.
        steps: how many to take. The descent never stops early.
        key: for a random loss, which gets a fresh one at each step.
        progress: called with the steps done and the steps in all.

    Returns:
        The candidate that was found, and the loss at each step.
    """

    def without_details(*arguments: PyTree) -> tuple[Array, None]:
        return loss(*arguments), None

    return descend_with_details(without_details, start, free, optimizer, steps, key, progress)[0]


def descend_with_details(
    loss: Callable[..., tuple[Array, PyTree]],
    start: PyTree,
    free: Collection[str] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int = 200,
    key: PRNGKeyArray | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Descent, PyTree]:
    """`descend` for a loss that returns details too. Those of the result come back with it."""
    import optax  # only here, since it is slow to import

    steps = require_count("steps", steps)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, steps))
    moving, rebuild = _coordinates(on_device(with_arrays(start, precision(start))), free)

    # Not a `program`: the loss may close over anything, so nothing may be kept beyond this call.
    @eqx.filter_jit
    def step(position: _Position, count: Array) -> tuple[_Position, _Evaluation]:
        keys = () if key is None else (jax.random.fold_in(key, count),)
        with_gradient = jax.value_and_grad(lambda at: loss(rebuild(at), *keys), has_aux=True)
        (value, details), gradient = with_gradient(position.moving)
        updates, state = optimizer.update(gradient, position.optimizer_state, position.moving)
        finite = jnp.isfinite(value + optax.tree.norm(gradient))
        following = _Position(optax.apply_updates(position.moving, updates), state)
        return following, _Evaluation(value, details, finite)

    position = _Position(moving, eqx.filter_jit(optimizer.init)(moving))
    losses, least = [], np.inf
    with task("Descending") as advance:
        for count in range(steps):
            following, found = step(position, as_array(count, np.int32))
            if not found.finite:
                raise ConvergenceError(
                    f"The loss or its gradient is not finite at step {count}: "
                    "check the loss, or lower the learning rate."
                )
            losses.append(float(found.loss))
            if key is not None or losses[-1] <= least:
                best, details, least = position.moving, found.details, losses[-1]
            position = following
            advance((count + 1) / steps, f"loss {losses[-1]:.4g}")
            if progress is not None:
                progress(count + 1, steps)
    return Descent(rebuild(best), on_device(as_array(losses, precision()))), details


def _coordinates(
    start: PyTree, free: Collection[str] | None
) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """What the optimiser moves, and the function that makes a candidate of that."""
    if free is None:
        moving, rest = eqx.partition(start, eqx.is_inexact_array)
        return moving, lambda moved: eqx.combine(moved, rest)
    if not isinstance(start, Model):
        raise TypeError("free names the parameters of a model; leave it out for other trees.")
    values, names = start.parameters(), listed(free)
    for name in names:
        if name not in values:
            raise unknown_name("parameter", name, values)
    chosen = {name: values[name] for name in names}
    return no_factors(chosen), lambda logs: start.replace(**by_factors(chosen, logs))


def no_factors(values: dict[str, Array]) -> dict[str, Array]:
    """The logarithms that leave `values` as they are."""
    for name, value in values.items():
        if not np.asarray(value).any():
            raise ValueError(f"{name} moves by factors, so it cannot start at zero.")
    return on_device(jax.tree.map(np.zeros_like, values))


@numpy_unless_traced
def by_factors(
    xp: ModuleType, values: dict[str, Array], logs: dict[str, Array]
) -> dict[str, Array]:
    return {name: values[name] * xp.exp(log) for name, log in logs.items()}
