"""Checks before and after a solve, with messages that name the cause."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme, SemiLagrangian, landings
from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.checks.edges import MUCH, Edges
from jaxfish.control.hjb.checks.faults import first_fault, state_at
from jaxfish.control.hjb.levels import Solved
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import discount_name
from jaxfish.core.errors import (
    ConvergenceError,
    GridWarning,
    fail_if,
    format_point,
    plain,
    warn_above,
)

STEP_TOO_LONG = "The time step must be shorter than 1 / discount."

_ROUGH_QUADRATURE = 0.005  # of the value
_FEW_POINTS = (
    "The quadrature over the shocks is off by about {:.1%} of the value: pass "
    "scheme=Quadrature(points=...) with more. It has {} points in all."
)
_BEYOND = (
    "Next year's state lands on or beyond an edge of {}, where it is held, so the edge shapes the "
    "answer: widen the grid. If a stock cannot go below zero, say so in `transition` or the bounds."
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


def with_sound_discount(point: Pointwise) -> Pointwise:
    """The problem, whose discount may vanish only under a horizon."""
    name = discount_name(point.problem)
    given = getattr(point.problem, name)
    rate = 1 - plain(given) if point.is_discrete else plain(given)
    is_enough = rate >= 0 if point.has_horizon else rate > 0
    checked = fail_if(
        given,
        ~(is_enough & (rate < (1 if point.is_discrete else np.inf))),
        f"The {name} must be {_allowed_discount(point)}.",
        detail=lambda: f"It is {format_point(given)[1:-1]}.",
    )
    if checked is given:
        return point
    return eqx.tree_at(lambda p: getattr(p.problem, name), point, checked)


def _allowed_discount(point: Pointwise) -> str:
    if point.has_horizon:
        return "above 0, and at most 1" if point.is_discrete else "zero or more, and finite"
    if point.is_discrete:
        return "above 0, and below 1 unless there is a horizon"
    return "greater than zero, and finite, unless there is a horizon"


def is_step_too_long(point: Pointwise, scheme: SemiLagrangian) -> Array:
    """Whether the scheme's rates, which are 1 / step - discount, fail to be positive."""
    return plain(scheme.step) * plain(point.discount) >= 1


def require_forward_derivatives(point: Pointwise, scheme: Scheme) -> None:
    """Unless the problem's own formula gives every control, the search differentiates it."""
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
        detail=lambda: first_fault(point, solution.scheme, grid, solved.time),
    )
    solution = fail_if(
        solution,
        plain(findings.unbounded_node) >= 0,
        "The best control is infinite: more of it always pays. Give it a finite bound in "
        "`control_bounds`, or widen the grid if it pays by pushing a state through an edge"
        + (", or use float64 if the reward is near underflow." if is_single else "."),
        detail=lambda: f"That is so at the state {state_at(grid, findings.unbounded_node)}.",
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
    if point.is_discrete and point.has_horizon:
        message = "Even the closest scan misses the best control: tighten `control_bounds`."
    else:
        message = "Policy iteration ran out of steps: raise `max_steps` or `tol`"
        message += ", or use float64." if is_single else "."
    return fail_if(
        solution,
        ~plain(solution.converged),
        message,
        detail=lambda: f"The residual is {residual:.2g}.",
        error=ConvergenceError,
    )


def warn_of_edges(point: Pointwise, grid: Grid, edges: Edges) -> None:
    share, refills, is_too_low = map(plain, edges)
    box, share = repr(grid), share * ~is_too_low  # a wider grid would not mend that
    warn_above(is_too_low * 1.0, 0, lambda _: _TOO_LOW.format(box), GridWarning)
    if point.is_discrete:
        warn_above(share, MUCH, lambda _: _BEYOND.format(box), GridWarning)
    elif point.is_random:
        warn_above(share * ~refills, MUCH, lambda _: _REACHED.format(box), GridWarning)
        warn_above(share * refills, MUCH, lambda _: _REFILLED.format(box), GridWarning)
    else:
        warn_above(share, MUCH, lambda share: _PRESSED.format(share, box), GridWarning)


def warn_of_quadrature(point: Pointwise, scheme: Scheme, share: ArrayLike) -> None:
    if isinstance(scheme, Quadrature) and point.yearly_shocks:
        points = landings(point, scheme)
        warn_above(share, _ROUGH_QUADRATURE, lambda x: _FEW_POINTS.format(x, points), GridWarning)
