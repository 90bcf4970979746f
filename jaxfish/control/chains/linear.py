"""Policy evaluation: solve (discount - generator) x = source without a matrix.

A batch of float32 sweeps carries values along the paths of the chain. What it leaves is a few
slow modes, about one for each basin, and a Krylov method removes those. Noise makes many more,
which a lumped chain removes first. Full precision comes from repeating this on the residual.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.gauss_seidel import Blocks
from jaxfish.control.chains.lumping import lumped_solver
from jaxfish.core.errors import ConvergenceError, fail_if
from jaxfish.core.jit.programs import program
from jaxfish.core.xla.fusion import can_make_one_kernel

_REDUCTION = 0.02  # of the error, in one correction
_MOST_CORRECTIONS = 60  # ten reach float64's last digit when all is well
_ROUNDING = 200  # in units of eps × the solution's size: a smaller correction is only rounding
_BREAKDOWN = 1e-7  # float32's rounding: a direction with a smaller image holds nothing new

NOT_CONVERGED = "Policy evaluation did not converge: use float64, or a larger tol."


class _Effort(NamedTuple):
    """How many directions the Krylov method remembers, and the most that it tries."""

    depth: int
    most: int


# Noise, and sweeps that carry values less far, leave more slow modes.
_GAUSS_SEIDEL, _GAUSS_SEIDEL_WITH_JUMPS = _Effort(3, 8), _Effort(12, 40)
_JACOBI, _JACOBI_WITH_JUMPS = _Effort(5, 60), _Effort(12, 60)


class _Krylov(NamedTuple):
    """`residual` is what a batch of sweeps would add to `x`. The `images` are orthonormal."""

    steps: Array
    x: Array
    residual: Array
    size: Array  # of the residual
    target: Array
    directions: Array
    images: Array


class _Refinement(NamedTuple):
    steps: int | Array
    x: Array
    last_change: Array


@program  # traced once for a solve and its derivative
def correction(
    chain: Chain, discount: Array, source: Array, *, parallel: bool, transposed: bool = False
) -> Array:
    """A rough solution. With `parallel`, no step of it is sequential in the nodes."""
    holding = 1 / (discount + chain.leaving_rate())
    source = source if transposed else source * holding
    size = jnp.maximum(jnp.max(abs(source)), jnp.finfo(source.dtype).tiny)
    arguments = chain.scaled(holding, jnp.float32), (source / size).astype(jnp.float32)
    jacobi = functools.partial(_by_jacobi, transposed=transposed)
    if parallel or (chain.jumps and transposed) or not can_make_one_kernel():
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
        count = max(16, 2**source.ndim)  # every order of directions, at least once
        sweeps = functools.partial(blocks.sweep, chain=packed, count=count, transposed=transposed)
        return blocks.unpack(_accelerated(sweeps, blocks.pack(source), _GAUSS_SEIDEL))
    lumped = lumped_solver(chain, source.shape)

    def cycle(x: Array, source: Array) -> Array:
        x += lumped(source + chain.expected(x) - x)
        x, source, count = blocks.pack(x), blocks.pack(source), max(8, 2**source.ndim)
        return blocks.unpack(blocks.sweep(x, source, packed, count, transposed=False))

    return _accelerated(cycle, source, _GAUSS_SEIDEL_WITH_JUMPS)


def _by_jacobi(chain: Chain, source: Array, transposed: bool) -> Array:
    passed_on = chain.inflow if transposed else chain.expected
    # A sweep carries values one cell, and a jump carries them several.
    count = max(8, max(source.shape) // (12 if chain.jumps else 2))

    def sweeps(x: Array, source: Array) -> Array:
        return lax.fori_loop(0, count, lambda _, x: source + passed_on(x), x)

    return _accelerated(sweeps, source, _JACOBI_WITH_JUMPS if chain.jumps else _JACOBI)


def _accelerated(sweeps: Callable[[Array, Array], Array], source: Array, effort: _Effort) -> Array:
    """The fixed point of `sweeps(x, source)`, by truncated generalised conjugate residuals."""

    def unfinished(now: _Krylov) -> Array:
        return (now.steps < effort.most) & (now.size > now.target)

    def step(now: _Krylov) -> _Krylov:
        # A step before the first finds the residual, so that the sweeps are compiled only once.
        starting = now.steps < 0
        direction = now.residual / now.size
        swept = sweeps(direction, jnp.where(starting, source, 0))
        direction, image = _orthogonalised(now, direction, direction - swept)
        size = _norm(image)
        scale = jnp.where(size > _BREAKDOWN, 1 / size, 0)
        direction, image = scale * direction, scale * image
        length, oldest = jnp.sum(image * now.residual), now.steps % effort.depth
        residual = jnp.where(starting, swept, now.residual - length * image)
        left = _norm(residual)
        return _Krylov(
            steps=jnp.where(starting | (scale > 0), now.steps + 1, effort.most),
            x=now.x + length * direction,
            residual=residual,
            size=left,
            target=jnp.where(starting, _REDUCTION * left, now.target),
            directions=lax.dynamic_update_index_in_dim(now.directions, direction, oldest, 0),
            images=lax.dynamic_update_index_in_dim(now.images, image, oldest, 0),
        )

    zero, memory = jnp.zeros_like(source), jnp.zeros((effort.depth, *source.shape), source.dtype)
    first = _Krylov(jnp.int32(-1), zero, zero, jnp.float32(1), jnp.float32(0), memory, memory)
    last = lax.while_loop(unfinished, step, first)
    return last.x + last.residual


def _orthogonalised(now: _Krylov, direction: Array, image: Array) -> tuple[Array, Array]:
    """A direction and its image, less their parts along the remembered ones (Gram-Schmidt)."""

    def without(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        direction, image = pair
        overlap = jnp.sum(image * now.images[number])
        return direction - overlap * now.directions[number], image - overlap * now.images[number]

    remembered = jnp.minimum(now.steps, len(now.images))
    return lax.fori_loop(jnp.int32(0), remembered, without, (direction, image))


def _norm(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x * x))


def evaluate(
    chain: Chain,
    discount: Array,
    source: Array,
    tol: Array | float,
    *,
    parallel: bool = False,
    throw: bool = True,
) -> Array:
    """The expected discounted flow `source`, differentiable in everything by the implicit rule.

    Unless `throw`, a failure gives NaN, and the compiled code never calls back to Python.
    """

    def operator(x: Array) -> Array:
        return discount * x - chain.generator(x)

    def refine(apply: Callable[[Array], Array], source: Array, transposed: bool) -> Array:
        size = jnp.sum if transposed else jnp.max
        enough = jnp.maximum(tol, _ROUNDING * jnp.finfo(source.dtype).eps)

        def unfinished(now: _Refinement) -> Array:
            return (now.steps < _MOST_CORRECTIONS) & (now.last_change > enough * size(abs(now.x)))

        def step(now: _Refinement) -> _Refinement:
            residual = source - apply(now.x)
            change = correction(chain, discount, residual, parallel=parallel, transposed=transposed)
            return _Refinement(now.steps + 1, now.x + change, size(abs(change)))

        first = _Refinement(0, jnp.zeros_like(source), jnp.asarray(jnp.inf, source.dtype))
        last = lax.while_loop(unfinished, step, first)
        failed = last.steps == _MOST_CORRECTIONS
        if not throw:
            return jnp.where(failed, jnp.nan, last.x)
        return fail_if(last.x, failed, NOT_CONVERGED, error=ConvergenceError)

    return jax.lax.custom_linear_solve(
        operator,
        source,
        functools.partial(refine, transposed=False),
        functools.partial(refine, transposed=True),
    )
