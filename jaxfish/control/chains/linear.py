"""Policy evaluation: solve (discount - generator) x = source without a matrix.

A batch of float32 sweeps carries values along the paths of the chain. What it leaves is a few
slow modes, about one for each basin, and a Krylov method removes those. Noise makes many more,
which a lumped chain removes first. Full precision comes from repeating this on the residual.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.gauss_seidel import Blocks
from jaxfish.control.chains.lumping import lumped_solver
from jaxfish.core.errors import ConvergenceError, fail_if

_REDUCTION = 0.02  # of the error, in one correction
_MOST_CORRECTIONS = 60


def correction(
    chain: Chain, discount: Array, source: Array, *, parallel: bool, transposed: bool = False
) -> Array:
    """A rough solution. With `parallel`, no step of it is sequential in the nodes."""
    holding = 1 / (discount + chain.leaving_rate())
    source = source if transposed else source * holding
    size = jnp.maximum(jnp.max(abs(source)), jnp.finfo(source.dtype).tiny)
    arguments = chain.scaled(holding, jnp.float32), (source / size).astype(jnp.float32)
    jacobi = functools.partial(_by_jacobi, transposed=transposed)
    if parallel or (chain.jumps and transposed):
        result = jacobi(*arguments)
    else:
        sequential = functools.partial(_by_gauss_seidel, transposed=transposed)
        result = lax.platform_dependent(*arguments, cpu=sequential, default=jacobi)
    result = size * result.astype(source.dtype)
    return result * holding if transposed else result


def _by_gauss_seidel(chain: Chain, source: Array, transposed: bool) -> Array:
    blocks = Blocks(source.shape, chain.periodic)
    packed = blocks.pack_chain(chain)
    if not chain.jumps:
        count = max(16, 2**source.ndim)
        sweeps = functools.partial(blocks.sweep, chain=packed, count=count, transposed=transposed)
        return blocks.unpack(_accelerated(sweeps, blocks.pack(source), depth=3, most=8))
    lumped = lumped_solver(chain, source.shape)

    def cycle(x: Array, source: Array) -> Array:
        x += lumped(source + chain.expected(x) - x)
        x, source, count = blocks.pack(x), blocks.pack(source), max(8, 2**source.ndim)
        return blocks.unpack(blocks.sweep(x, source, packed, count, transposed=False))

    return _accelerated(cycle, source, depth=12, most=40)


def _by_jacobi(chain: Chain, source: Array, transposed: bool) -> Array:
    passed_on = chain.inflow if transposed else chain.expected
    count = max(8, max(source.shape) // (12 if chain.jumps else 2))

    def sweeps(x: Array, source: Array) -> Array:
        return lax.fori_loop(0, count, lambda _, x: source + passed_on(x), x)

    return _accelerated(sweeps, source, depth=12 if chain.jumps else 5, most=60)


def _accelerated(
    sweeps: Callable[[Array, Array], Array], source: Array, depth: int, most: int
) -> Array:
    """The fixed point of `sweeps`, by conjugate residuals that remember `depth` directions."""
    zero = jnp.zeros_like(source)
    change = sweeps(zero, source)
    target = _REDUCTION * _norm(change)

    def unfinished(state: Any) -> Array:
        return (state[0] < most) & (_norm(state[2]) > target)

    def step(state: Any) -> Any:
        count, x, change, directions, images = state
        direction = change / _norm(change)
        image = direction - sweeps(direction, zero)
        overlaps = [jnp.sum(image * old) for old in images]
        direction -= sum(share * old for share, old in zip(overlaps, directions, strict=True))
        image -= sum(share * old for share, old in zip(overlaps, images, strict=True))
        size = _norm(image)
        scale = jnp.where(size > 1e-7, 1 / size, 0)
        direction, image = scale * direction, scale * image
        length = jnp.sum(image * change)
        return (
            jnp.where(scale > 0, count + 1, most),
            x + length * direction,
            change - length * image,
            lax.dynamic_update_index_in_dim(directions, direction, count % depth, 0),
            lax.dynamic_update_index_in_dim(images, image, count % depth, 0),
        )

    memory = jnp.zeros((depth, *source.shape), source.dtype)
    _, x, change, _, _ = lax.while_loop(unfinished, step, (0, zero, change, memory, memory))
    return x + change


def _norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))


def evaluate(
    chain: Chain, discount: Array, source: Array, tol: Any, *, parallel: bool = False
) -> Array:
    """The expected discounted flow `source`, differentiable in everything by the implicit rule."""

    def operator(x: Array) -> Array:
        return discount * x - chain.generator(x)

    def refine(apply: Callable[[Array], Array], source: Array, transposed: bool) -> Array:
        size = jnp.sum if transposed else jnp.max
        enough = jnp.maximum(tol, 200 * jnp.finfo(source.dtype).eps)

        def unfinished(state: Any) -> Array:
            count, x, change = state
            return (count < _MOST_CORRECTIONS) & (change > enough * size(abs(x)))

        def step(state: Any) -> Any:
            count, x, _ = state
            change = correction(
                chain, discount, source - apply(x), parallel=parallel, transposed=transposed
            )
            return count + 1, x + change, size(abs(change))

        start = 0, jnp.zeros_like(source), jnp.asarray(jnp.inf, source.dtype)
        count, x, _ = lax.while_loop(unfinished, step, start)
        message = "Policy evaluation did not converge: use float64, or a larger tol."
        return fail_if(x, count == _MOST_CORRECTIONS, message, error=ConvergenceError)

    return jax.lax.custom_linear_solve(
        operator,
        source,
        functools.partial(refine, transposed=False),
        functools.partial(refine, transposed=True),
    )
