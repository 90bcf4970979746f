"""The fixed point of a batch of sweeps, by truncated generalised conjugate residuals."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.core.settings import settings

_REDUCTION = 0.02  # of the error, in one correction
_BREAKDOWN = 1e-7  # float32's rounding: a direction with a smaller image holds nothing new


class Effort(NamedTuple):
    """How hard one correction tries.

    Attributes:
        depth: how many directions are remembered.
        most: the most that are tried.
        most_growth: for sweeps that may be unstable, how much they may magnify an error.
    """

    depth: int
    most: int
    most_growth: float | None = None


class Correction(NamedTuple):
    """If the sweeps proved unstable it `has_failed`, and there is no `change`."""

    change: Array
    has_failed: Array


class _Krylov(NamedTuple):
    """`residual` is what a batch of sweeps would add to `x`. The `images` are orthonormal.

    Lengths and angles are those of the weighted vectors.
    """

    steps: Array
    x: Array
    residual: Array
    size: Array  # of the residual
    target: Array
    directions: Array
    images: Array
    is_unstable: Array


def accelerated(
    sweeps: Callable[[Array, Array], Array], source: Array, weight: Array, effort: Effort
) -> Correction:
    """The x that `sweeps(x, source)` leaves as it is. Each residual counts with its `weight`."""

    def has_grown(swept: Array) -> Array | bool:
        return effort.most_growth is not None and ~(_norm(weight * swept) <= effort.most_growth)

    def unfinished(now: _Krylov) -> Array:
        return (now.steps < effort.most) & (now.size > now.target) & ~now.is_unstable

    def step(now: _Krylov) -> _Krylov:
        # A step before the first finds the residual, so that the sweeps are compiled only once.
        starting = now.steps < 0
        direction = now.residual / now.size
        swept = sweeps(direction, jnp.where(starting, source, 0))
        direction, image = _orthogonalised(now, weight, direction, direction - swept)
        size = _norm(weight * image)
        scale = jnp.where(size > _BREAKDOWN, 1 / size, 0)
        direction, image = scale * direction, scale * image
        length, oldest = _overlap(weight, image, now.residual), now.steps % effort.depth
        residual = jnp.where(starting, swept, now.residual - length * image)
        left = _norm(weight * residual)
        return _Krylov(
            steps=jnp.where(starting | (scale > 0), now.steps + 1, effort.most),
            x=now.x + length * direction,
            residual=residual,
            size=left,
            target=jnp.where(starting, _REDUCTION * left, now.target),
            directions=lax.dynamic_update_index_in_dim(now.directions, direction, oldest, 0),
            images=lax.dynamic_update_index_in_dim(now.images, image, oldest, 0),
            is_unstable=~starting & has_grown(swept),
        )

    zero, memory = jnp.zeros_like(source), jnp.zeros((effort.depth, *source.shape), source.dtype)
    size, target, no = jnp.float32(1), jnp.float32(0), jnp.asarray(False)
    first = _Krylov(jnp.int32(-1), zero, zero, size, target, memory, memory, no)
    last = lax.while_loop(unfinished, step, first)
    if effort.most_growth is None:
        return Correction(last.x + last.residual, no)
    has_failed = last.is_unstable | ~(last.size <= last.target)
    return Correction(jnp.where(has_failed, 0, last.x + last.residual), has_failed)


def _orthogonalised(
    now: _Krylov, weight: Array, direction: Array, image: Array
) -> tuple[Array, Array]:
    """A direction and its image, less their parts along the remembered ones (Gram-Schmidt)."""

    def without(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        direction, image = pair
        overlap = _overlap(weight, image, now.images[number])
        return direction - overlap * now.directions[number], image - overlap * now.images[number]

    if not settings().nodes_in_turn:  # in one kernel, and not in a loop of changing length
        along = jax.vmap(functools.partial(_overlap, weight, image))(now.images)
        along = jnp.where(jnp.arange(len(along)) < now.steps, along, 0)
        along = along.reshape(-1, *[1] * image.ndim)
        return direction - (along * now.directions).sum(0), image - (along * now.images).sum(0)
    remembered = jnp.minimum(now.steps, len(now.images))
    return lax.fori_loop(jnp.int32(0), remembered, without, (direction, image))


def _overlap(weight: Array, one: Array, other: Array) -> Array:
    return jnp.sum((weight * one) * (weight * other))


def _norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))
