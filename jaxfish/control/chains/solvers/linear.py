"""Policy evaluation: solve (discount - generator) x = source without a matrix.

A batch of float32 sweeps carries values along the paths of the chain. What it leaves is a few
slow modes, about one for each basin, and a Krylov method removes those. A diffusion makes many
more, so it is solved along `lines`; for other jumps a lumped chain removes them first. Full
precision comes from repeating this on the residual.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.solvers.gauss_seidel import Blocks
from jaxfish.control.chains.solvers.lines import Lines, lines_of, time_steps
from jaxfish.control.chains.solvers.lumping import lumped_solver
from jaxfish.core.errors import ConvergenceError, fail_if
from jaxfish.core.jit.programs import program
from jaxfish.core.settings import settings
from jaxfish.core.xla.fusion import can_make_one_kernel

_REDUCTION = 0.02  # of the error, in one correction
_MOST_CORRECTIONS = 60  # ten reach float64's last digit when all is well
_ROUNDING = 200  # in units of eps × the solution's size: a smaller correction is only rounding
_BREAKDOWN = 1e-7  # float32's rounding: a direction with a smaller image holds nothing new
_HEADROOM = 1e15  # the largest source is scaled to this, so that float32 spans 50 decades below it
_ROUGH = 1e-3  # of a node's magnitude: a larger correction is more than rounding, even in float32
_IDLE = 1e-3  # of its value: a node whose own flow is worth less than this earns nothing itself

NOT_CONVERGED = (
    "Policy evaluation did not converge: the discount is too low beside the rates of moving "
    "between nodes. Use fewer nodes or a larger tol, or float64 if this is float32."
)


class _Effort(NamedTuple):
    """How many directions the Krylov method remembers, and the most that it tries."""

    depth: int
    most: int


# Noise, and sweeps that carry values less far, leave more slow modes.
_GAUSS_SEIDEL, _GAUSS_SEIDEL_WITH_JUMPS = _Effort(3, 12), _Effort(12, 40)
_LINES = _Effort(8, 40)
_JACOBI, _JACOBI_WITH_JUMPS = _Effort(5, 60), _Effort(12, 60)
_SWEEPS_AFTER_LINES = 12
_YEARLY_SWEEPS = 3  # each carries values a whole year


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


class _Refinement(NamedTuple):
    steps: int | Array
    x: Array
    last_change: Array
    local_change: Array  # the largest, each on its own node's scale
    is_gaining: Array


def magnitudes(value: Array, perpetuity: Array) -> tuple[Array, Array]:
    """The size of the terms at each node, and the least that its errors are measured against.

    `perpetuity` is the worth of the node's own flow for ever. Where that is nothing, the value may
    be exactly zero, and no error would be small beside it. Such a node is held to the standard of
    the poorest one that does earn something.
    """
    magnitude, earns = abs(value) + abs(perpetuity), abs(perpetuity) > _IDLE * abs(value)
    poorest = jnp.min(jnp.where(earns, magnitude, jnp.inf))
    return magnitude, jnp.where(earns, 0, jnp.where(poorest < jnp.inf, poorest, 1))


def perpetuity(chain: Chain, discount: Array, source: Array) -> Array:
    """The worth of each node's own flow, for ever or until the chain stops."""
    return source * (1 / (discount if chain.ending is None else discount + chain.ending))


def has_stopped_gaining(change: Array, last_change: Array) -> Array:
    """Whether corrections, each on its node's own scale, are small and no longer shrink."""
    return (last_change <= change) & (change <= _ROUGH)


@program  # traced once for a solve and its derivative
def correction(
    chain: Chain,
    discount: Array,
    source: Array,
    magnitude: Array,
    *,
    parallel: bool,
    transposed: bool = False,
) -> Array:
    """A rough solution, whose error at each node is small beside that node's `magnitude`.

    With `parallel`, no step of it is sequential in the nodes.
    """
    holding, tiny = 1 / (discount + chain.leaving_rate()), jnp.finfo(source.dtype).tiny
    source = source if transposed else source * holding
    size = jnp.maximum(jnp.max(abs(source)), tiny)
    worst = jnp.maximum(jnp.max(abs(source) / magnitude), tiny)
    weight = jnp.minimum(size / worst / _HEADROOM / magnitude, jnp.finfo(jnp.float32).max)
    source, weight = (a.astype(jnp.float32) for a in (_HEADROOM * (source / size), weight))
    # Like the discount, stopping now shows only in what the moves fall short of 1.
    scaled = dataclasses.replace(chain.scaled(holding, jnp.float32), ending=None)
    lines = None
    if chain.reach is not None:
        lost = holding * (discount if chain.ending is None else discount + chain.ending)
        lines = lines_of(scaled, *(a.astype(jnp.float32) for a in (lost, holding * discount)))

    def solved(in_turn: bool) -> Array:
        if lines is not None:
            return _by_lines(scaled, lines, source, weight, in_turn, transposed)
        if in_turn and chain.spread is None and not (chain.jumps and transposed):
            return _by_gauss_seidel(scaled, source, weight, transposed)
        return _by_jacobi(scaled, source, weight, transposed)

    if parallel or not (settings().nodes_in_turn and can_make_one_kernel()):
        result = solved(False)
    else:  # a program may be exported from a CPU to another platform
        result = lax.platform_dependent(cpu=lambda: solved(True), default=lambda: solved(False))
    result = size * (result.astype(size.dtype) / _HEADROOM)
    return result * holding if transposed else result


def _by_lines(
    chain: Chain, lines: Lines, source: Array, weight: Array, in_turn: bool, transposed: bool
) -> Array:
    steps = time_steps(lines, in_turn, transposed)
    if chain.reach == 1:
        return _accelerated(steps, source, weight, _LINES)
    passed_on = chain.inflow if transposed else chain.expected

    def cycle(x: Array, source: Array) -> Array:
        """Lines misjudge errors that are narrower than a jump, and sweeps remove those."""
        x += steps(jnp.zeros_like(x), source + passed_on(x) - x)
        return lax.fori_loop(0, _SWEEPS_AFTER_LINES, lambda _, x: source + passed_on(x), x)

    return _accelerated(cycle, source, weight, _LINES)


def _by_gauss_seidel(chain: Chain, source: Array, weight: Array, transposed: bool) -> Array:
    blocks = Blocks(source.shape, chain.periodic)
    packed = blocks.pack_chain(chain)
    if not chain.jumps:
        count = 2**source.ndim if source.ndim > 2 else 16  # every order of directions
        sweeps = functools.partial(blocks.sweep, chain=packed, count=count, transposed=transposed)
        found = _accelerated(sweeps, blocks.pack(source), blocks.pack(weight), _GAUSS_SEIDEL)
        return blocks.unpack(found)
    lumped = lumped_solver(chain, source.shape)

    def cycle(x: Array, source: Array) -> Array:
        x += lumped(source + chain.expected(x) - x)
        x, source, count = blocks.pack(x), blocks.pack(source), max(8, 2**source.ndim)
        return blocks.unpack(blocks.sweep(x, source, packed, count, transposed=False))

    return _accelerated(cycle, source, weight, _GAUSS_SEIDEL_WITH_JUMPS)


def _by_jacobi(chain: Chain, source: Array, weight: Array, transposed: bool) -> Array:
    passed_on = chain.inflow if transposed else chain.expected
    # A sweep carries values one cell, and a jump carries them several.
    count = max(8, max(source.shape) // (12 if chain.jumps else 2))
    effort = _JACOBI_WITH_JUMPS if chain.jumps else _JACOBI
    if chain.spread is not None:
        count, effort = _YEARLY_SWEEPS, _JACOBI_WITH_JUMPS

    def sweeps(x: Array, source: Array) -> Array:
        return lax.fori_loop(0, count, lambda _, x: source + passed_on(x), x)

    return _accelerated(sweeps, source, weight, effort)


def _accelerated(
    sweeps: Callable[[Array, Array], Array], source: Array, weight: Array, effort: _Effort
) -> Array:
    """The fixed point of `sweeps(x, source)`, by truncated generalised conjugate residuals.

    Each node's residual counts with its `weight`.
    """

    def unfinished(now: _Krylov) -> Array:
        return (now.steps < effort.most) & (now.size > now.target)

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
        )

    zero, memory = jnp.zeros_like(source), jnp.zeros((effort.depth, *source.shape), source.dtype)
    first = _Krylov(jnp.int32(-1), zero, zero, jnp.float32(1), jnp.float32(0), memory, memory)
    last = lax.while_loop(unfinished, step, first)
    return last.x + last.residual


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


def evaluate(
    chain: Chain,
    discount: Array,
    source: Array,
    tol: Array | float,
    *,
    everywhere: bool = True,
    parallel: bool = False,
    throw: bool = True,
) -> Array:
    """The expected discounted flow `source`, differentiable in everything by the implicit rule.

    With `everywhere`, `tol` is a share of each node's own magnitude, and else of the largest.
    Unless `throw`, a failure gives NaN, and the compiled code never calls back to Python.
    """

    def operator(x: Array) -> Array:
        return discount * x - chain.generator(x)

    def refine(apply: Callable[[Array], Array], source: Array, transposed: bool) -> Array:
        size = jnp.sum if transposed else jnp.max
        enough = jnp.maximum(tol, _ROUNDING * jnp.finfo(source.dtype).eps)

        def is_rough(now: _Refinement) -> Array:
            return now.last_change > enough * size(abs(now.x))

        def unfinished(now: _Refinement) -> Array:
            # Small values are refined for as long as rounding lets them gain.
            is_rough_somewhere = (now.local_change > enough) & now.is_gaining
            return (now.steps < _MOST_CORRECTIONS) & (is_rough(now) | is_rough_somewhere)

        def magnitude(x: Array) -> Array:
            if transposed or not everywhere:  # the transpose moves masses, which are summed
                return jnp.ones_like(x)
            return jnp.maximum(*magnitudes(x, perpetuity(chain, discount, source)))

        def step(now: _Refinement) -> _Refinement:
            residual = source - apply(now.x)
            change = correction(
                chain,
                discount,
                residual,
                magnitude(now.x),
                parallel=parallel,
                transposed=transposed,
            )
            x = now.x + change
            local = (
                jnp.max(abs(change) / magnitude(x)) if everywhere and not transposed else 0 * far
            )
            is_gaining = ~has_stopped_gaining(local, now.local_change)
            return _Refinement(now.steps + 1, x, size(abs(change)), local, is_gaining)

        far = jnp.asarray(jnp.finfo(source.dtype).max, source.dtype)
        first = _Refinement(0, jnp.zeros_like(source), far, far, jnp.asarray(True))
        last = lax.while_loop(unfinished, step, first)
        failed = (last.steps == _MOST_CORRECTIONS) & (is_rough(last) | (last.local_change > _ROUGH))
        if not throw:
            return jnp.where(failed, jnp.nan, last.x)
        return fail_if(last.x, failed, NOT_CONVERGED, error=ConvergenceError)

    return jax.lax.custom_linear_solve(
        operator,
        source,
        functools.partial(refine, transposed=False),
        functools.partial(refine, transposed=True),
    )
