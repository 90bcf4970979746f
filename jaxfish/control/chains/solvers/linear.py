"""Policy evaluation: solve (discount - generator) x = source without a matrix.

A batch of float32 sweeps carries values along the paths of the chain. What it leaves is a few
slow modes, about one for each basin, and a Krylov method removes those. A diffusion makes many
more, so it is solved along `lines`. For other jumps, and where lines fail, a lumped chain removes
them first. Full precision comes from repeating this on the residual.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.solvers.gauss_seidel import Blocks
from jaxfish.control.chains.solvers.krylov import Correction, Effort, accelerated
from jaxfish.control.chains.solvers.lines import Lines, lines_of, time_steps
from jaxfish.control.chains.solvers.lumping import lumped_solver
from jaxfish.core.errors import ConvergenceError, fail_if
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import when
from jaxfish.core.settings import settings
from jaxfish.core.xla.fusion import can_make_one_kernel

_MOST_CORRECTIONS = 60  # ten reach float64's last digit when all is well
_ROUNDING = 200  # in units of eps × the solution's size: a smaller correction is only rounding
_HEADROOM = 1e15  # the largest source is scaled to this, so that float32 spans 50 decades below it
_ROUGH = 1e-3  # of a node's magnitude: a larger correction is more than rounding, even in float32
_IDLE = 1e-3  # of its value: a node whose own flow is worth less than this earns nothing itself

NOT_CONVERGED = (
    "Policy evaluation did not converge: the discount is too low beside the rates of moving "
    "between nodes. Use fewer nodes or a larger tol, or float64 if this is float32."
)


# Noise, and sweeps that carry values less far, leave more slow modes.
_GAUSS_SEIDEL, _GAUSS_SEIDEL_WITH_JUMPS = Effort(3, 12), Effort(12, 40)
_JACOBI, _JACOBI_WITH_JUMPS = Effort(5, 60), Effort(12, 60)
# Where lines converge, as for the Barents Sea with noise, no error grows by more than 1.3.
_ONE_LINE, _LINES = Effort(8, 40), Effort(8, 30, most_growth=2.0)
MOST_BY_LINES = 20  # corrections, which is twice what lines take where they suit

# The sweeps in a batch.
_SWEEPS_AFTER_LINES = 12
_YEARLY_SWEEPS = 3  # each carries values a whole year
_LEAST_SWEEPS = 8
_SWEEPS_IN_A_PLANE = 16  # on more axes, there is one for each order of directions
# Jacobi takes one for so many nodes on an axis: it carries values one cell, and a jump several.
_NODES_PER_SWEEP, _NODES_PER_SWEEP_WITH_JUMPS = 2, 12


class _System(NamedTuple):
    """`apply(x) = source`, where `apply` is discount - generator, or its transpose."""

    chain: Chain
    discount: Array
    source: Array
    apply: Callable[[Array], Array]
    transposed: bool


class _Refinement(NamedTuple):
    steps: int | Array
    x: Array
    last_change: Array
    local_change: Array  # the largest, each on its own node's scale
    is_gaining: Array
    lines_failed: Array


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


def lines_may_fail(reach: int | None, axes: int) -> bool:
    """Lines take the axes in turn. That is unstable if paths circle often in a discount's time."""
    return reach is not None and axes > 1


@program  # traced once for a solve and its derivative
def correction(
    chain: Chain,
    discount: Array,
    source: Array,
    magnitude: Array,
    *,
    parallel: bool,
    transposed: bool = False,
    by_lines: bool = True,
) -> Correction:
    """A rough solution, whose error at each node is small beside that node's `magnitude`.

    With `parallel`, no step of it is sequential in the nodes. Unless `by_lines`, it cannot fail.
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
    # One state has few enough nodes for the lumped chain, which knows long jumps as lines do not.
    if by_lines and (chain.reach == 1 or lines_may_fail(chain.reach, source.ndim)):
        lost = holding * (discount if chain.ending is None else discount + chain.ending)
        lines = lines_of(scaled, *(a.astype(jnp.float32) for a in (lost, holding * discount)))

    def solved(in_turn: bool) -> Correction:
        if lines is not None:
            return _by_lines(scaled, lines, source, weight, in_turn, transposed)
        if in_turn and chain.spread is None and not (chain.jumps and transposed):
            return _by_gauss_seidel(scaled, source, weight, transposed)
        return _by_jacobi(scaled, source, weight, transposed)

    if parallel or not (settings().nodes_in_turn and can_make_one_kernel()):
        result = solved(False)
    else:  # a program may be exported from a CPU to another platform
        result = lax.platform_dependent(cpu=lambda: solved(True), default=lambda: solved(False))
    change = size * (result.change.astype(size.dtype) / _HEADROOM)
    return result._replace(change=change * holding if transposed else change)


def _by_lines(
    chain: Chain, lines: Lines, source: Array, weight: Array, in_turn: bool, transposed: bool
) -> Correction:
    steps = time_steps(lines, in_turn, transposed)
    if chain.reach == 1:
        return accelerated(steps, source, weight, _LINES if source.ndim > 1 else _ONE_LINE)
    passed_on = chain.inflow if transposed else chain.expected

    def cycle(x: Array, source: Array) -> Array:
        """Lines misjudge errors that are narrower than a jump, and sweeps remove those."""
        x += steps(jnp.zeros_like(x), source + passed_on(x) - x)
        return lax.fori_loop(0, _SWEEPS_AFTER_LINES, lambda _, x: source + passed_on(x), x)

    return accelerated(cycle, source, weight, _LINES)


def _by_gauss_seidel(chain: Chain, source: Array, weight: Array, transposed: bool) -> Correction:
    blocks = Blocks(source.shape, chain.periodic)
    packed = blocks.pack_chain(chain)
    if not chain.jumps:
        count = 2**source.ndim if source.ndim > 2 else _SWEEPS_IN_A_PLANE
        sweeps = functools.partial(blocks.sweep, chain=packed, count=count, transposed=transposed)
        found = accelerated(sweeps, blocks.pack(source), blocks.pack(weight), _GAUSS_SEIDEL)
        return found._replace(change=blocks.unpack(found.change))
    lumped, count = lumped_solver(chain, source.shape), max(_LEAST_SWEEPS, 2**source.ndim)

    def cycle(x: Array, source: Array) -> Array:
        x += lumped(source + chain.expected(x) - x)
        x, source = blocks.pack(x), blocks.pack(source)
        return blocks.unpack(blocks.sweep(x, source, packed, count, transposed=False))

    return accelerated(cycle, source, weight, _GAUSS_SEIDEL_WITH_JUMPS)


def _by_jacobi(chain: Chain, source: Array, weight: Array, transposed: bool) -> Correction:
    passed_on = chain.inflow if transposed else chain.expected
    per_sweep = _NODES_PER_SWEEP_WITH_JUMPS if chain.jumps else _NODES_PER_SWEEP
    count = max(_LEAST_SWEEPS, max(source.shape) // per_sweep)
    effort = _JACOBI_WITH_JUMPS if chain.jumps else _JACOBI
    if chain.spread is not None:
        count, effort = _YEARLY_SWEEPS, _JACOBI_WITH_JUMPS

    def sweeps(x: Array, source: Array) -> Array:
        return lax.fori_loop(0, count, lambda _, x: source + passed_on(x), x)

    return accelerated(sweeps, source, weight, effort)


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
        system = _System(chain, discount, source, apply, transposed)
        # The transpose moves masses, which are summed, so no node has a scale of its own.
        x, failed = _refined(system, tol, everywhere and not transposed, parallel)
        if not throw:
            return jnp.where(failed, jnp.nan, x)
        return fail_if(x, failed, NOT_CONVERGED, error=ConvergenceError)

    return lax.custom_linear_solve(
        operator,
        source,
        functools.partial(refine, transposed=False),
        functools.partial(refine, transposed=True),
    )


def _refined(
    system: _System, tol: Array | float, everywhere: bool, parallel: bool
) -> tuple[Array, Array]:
    """The solution by iterative refinement, and whether that has failed."""
    chain, discount, source, _, transposed = system
    size = jnp.sum if transposed else jnp.max
    enough = jnp.maximum(tol, _ROUNDING * jnp.finfo(source.dtype).eps)
    far = jnp.asarray(jnp.finfo(source.dtype).max, source.dtype)

    def is_rough(now: _Refinement) -> Array:
        return now.last_change > enough * size(abs(now.x))

    def unfinished(now: _Refinement) -> Array:
        # Small values are refined for as long as rounding lets them gain.
        is_rough_somewhere = (now.local_change > enough) & now.is_gaining
        return (now.steps < _MOST_CORRECTIONS) & (is_rough(now) | is_rough_somewhere)

    def magnitude(x: Array) -> Array:
        if not everywhere:
            return jnp.ones_like(x)
        return jnp.maximum(*magnitudes(x, perpetuity(chain, discount, source)))

    def step(now: _Refinement) -> _Refinement:
        residual = source - system.apply(now.x)
        change, failed = _next_correction(system, now, residual, magnitude(now.x), parallel)
        x = now.x + change
        local = jnp.max(abs(change) / magnitude(x)) if everywhere else 0 * far
        is_gaining = ~has_stopped_gaining(local, now.local_change)
        return _Refinement(now.steps + 1, x, size(abs(change)), local, is_gaining, failed)

    first = _Refinement(0, jnp.zeros_like(source), far, far, jnp.asarray(True), jnp.asarray(False))
    last = lax.while_loop(unfinished, step, first)
    failed = (last.steps == _MOST_CORRECTIONS) & (is_rough(last) | (last.local_change > _ROUGH))
    return last.x, failed


def _next_correction(
    system: _System, now: _Refinement, residual: Array, magnitude: Array, parallel: bool
) -> Correction:
    """By lines for as long as they serve, and by sweeps from then on."""
    given = system.chain, system.discount, residual, magnitude
    corrected = functools.partial(
        correction, *given, parallel=parallel, transposed=system.transposed
    )
    if not lines_may_fail(system.chain.reach, residual.ndim):
        return corrected()
    skipped = Correction(jnp.zeros_like(residual), jnp.asarray(True))
    may_try = ~now.lines_failed & (now.steps < MOST_BY_LINES)
    change, failed = when(may_try, corrected, otherwise=skipped)
    change = when(failed, lambda: corrected(by_lines=False).change, otherwise=change)
    return Correction(change, failed)
