"""Checks before and after a solve, with messages that name the cause."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxfish.control.chains.schemes import MarkovChain, Scheme
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.edges import MUCH, Edges
from jaxfish.control.hjb.levels import Solved
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import (
    ConvergenceError,
    GridWarning,
    fail_if,
    fail_unless_positive,
    format_point,
    plain,
    warn_above,
)
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalars

_FAULTS = (
    "control_bounds returned NaN at the state {}.",
    "control_bounds returned crossed bounds, with lower above upper, at the state {}.",
    "drift returned NaN or infinity at the state {}.",
    "reward returned NaN or infinity at the state {}.",
    "diffusion returned NaN or infinity at the state {}.",
    "reward is minus infinity for the only control that keeps the state {} on the grid: start "
    "the grid where something can be had, or guard the reward, as in log(maximum(u, 1e-9)).",
)
_PRESSED = (
    "Paths spend {:.0%} of their discounted time pressed against an edge of {}, so the "
    "edge shapes the answer: widen the grid."
)
_REACHED = (
    "Drift or noise takes paths to an edge of {}, which turns them back, so the edge "
    "shapes the answer: widen the grid."
)
_REFILLED = (
    "Noise takes paths to the floor of {}, where the noise stops but growth goes on, so "
    "the edge shapes the answer. If the floor is ruin, make the drift zero there. If the state "
    "can go lower, or paths meet another edge, widen the grid."
)
_TOO_LOW = (
    "{} reaches below the problem's state_floor. `simulate` stops there, but `solve` lets paths "
    "go on to the edge of the grid: start the grid at the floor."
)


def with_positive_discount(point: Pointwise) -> Pointwise:
    discount = point.problem.discount
    checked = fail_unless_positive(
        discount,
        "The discount must be greater than zero, and finite.",
        finite=True,
        detail=lambda: f"It is {format_point(discount)[1:-1]}.",
    )
    return (
        point if checked is discount else eqx.tree_at(lambda p: p.problem.discount, point, checked)
    )


def require_forward_derivatives(point: Pointwise, scheme: Scheme) -> None:
    structure = point.structure
    by_formula = structure.has_closed_form and isinstance(scheme, MarkovChain)
    by_formula &= len(structure.groups) == point.controls and structure.drift_is_affine
    if not structure.has_jvp and not by_formula:
        raise TypeError(
            "The search for controls differentiates the drift and reward of "
            f"{type(point.problem).__name__} in forward mode, which a custom_vjp or a callback "
            "does not allow. Give that function a jax.custom_jvp instead."
        )


def checked(solution: Solution, point: Pointwise, solved: Solved) -> Solution:
    """`solution`, if it has converged. A fault that can cause the others comes before them."""
    grid, residual, findings = solution.grid, plain(solution.residual), solved.findings
    is_single = solution.residual.dtype == np.float32
    solution = fail_if(
        solution,
        ~(residual < np.inf),
        "The problem's functions gave NaN, infinity or crossed control bounds on the grid"
        + (", or they overflow float32." if is_single else "."),
        detail=lambda: _first_fault(point, grid),
    )
    solution = fail_if(
        solution,
        plain(findings.unbounded_node) >= 0,
        "The best control is infinite: more of it always pays. Give it a finite bound in "
        "`control_bounds`, or widen the grid if it pays by pushing a state through an edge"
        + (", or use float64 if the reward is near underflow." if is_single else "."),
        detail=lambda: f"That is so at the state {_state_at(grid, findings.unbounded_node)}.",
    )
    remedy = "use float64" if is_single else "use fewer nodes"
    solution = fail_if(
        solution,
        findings.blurred,
        f"Rounding hides how the value changes between nodes, and so decides the policy: {remedy}. "
        "A very low discount can do that, or a bound far above what is needed, or a reward that is "
        "tiny or holds a large constant.",
        error=ConvergenceError,
    )
    return fail_if(
        solution,
        ~plain(solution.converged),
        "Policy iteration ran out of steps: raise `max_steps` or `tol`.",
        detail=lambda: f"The residual is {residual:.2g}.",
        error=ConvergenceError,
    )


def warn_of_edges(point: Pointwise, grid: Grid, edges: Edges) -> None:
    share, refills, is_too_low = map(plain, edges)
    box, share = repr(grid), share * ~is_too_low  # a wider grid would not mend that
    warn_above(is_too_low * 1.0, 0, lambda _: _TOO_LOW.format(box), GridWarning)
    if point.noises:
        warn_above(share * ~refills, MUCH, lambda _: _REACHED.format(box), GridWarning)
        warn_above(share * refills, MUCH, lambda _: _REFILLED.format(box), GridWarning)
    else:
        warn_above(share, MUCH, lambda share: _PRESSED.format(share, box), GridWarning)


def _state_at(grid: Grid, node: ArrayLike) -> str:
    index = np.unravel_index(int(np.asarray(node)), grid.shape)
    return format_point([grid.plain_axis(axis)[i] for axis, i in enumerate(index)])


def _first_fault(point: Pointwise, grid: Grid) -> str:
    """Which of the user's functions misbehaves, and where."""
    faults = NodeMap(_faults_at, grid, (without_gradient(point),))()
    for fault, found in zip(_FAULTS, map(np.asarray, faults), strict=True):
        if found.any():
            state = _state_at(grid, found.argmax())
            return f"{type(point.problem).__name__}.{fault.format(state)}"
    return (
        "The functions are finite at the bounds: look inside them, and at their derivatives. "
        "A steep power can overflow on the way to an infinite bound, so make that one finite."
    )


def _faults_at(node: Node, point: Pointwise) -> Scalars:
    """Each of `_FAULTS`, tried at the bounds and half-way between them."""
    x, idle = node.state, point.idle(node.state)
    low, high = map(jnp.stack, point.bounds(x))
    ends = [jnp.where(jnp.isinf(end), jnp.stack(idle), end) for end in (low, high)]
    trials = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.0, 0.5, 1.0)]
    rewards = jnp.array([point.reward(x, u) for u in trials])
    is_held = (jnp.stack(node.on_floor) & (jnp.stack(point.drift(x, idle)) <= 0)).any()
    return (
        jnp.isnan(low).any() | jnp.isnan(high).any(),
        (low > high).any(),
        ~jnp.isfinite(jnp.array([point.drift(x, u) for u in trials])).all(),
        # Minus infinity is allowed, as for log(0), so long as some control does better.
        ~jnp.isfinite(jnp.max(rewards)) | jnp.isnan(rewards).any(),
        ~jnp.isfinite(jnp.array(point.shocks(x))).all(),
        is_held & (point.reward(x, idle) == -jnp.inf),
    )
