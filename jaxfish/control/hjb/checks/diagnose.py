"""Checks before and after a solve, with messages that name the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.chains.landings import landing, next_year
from jaxfish.control.chains.schemes import MarkovChain, Quadrature, Scheme
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import NodeMap
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.checks.edges import MUCH, Edges
from jaxfish.control.hjb.levels import Solved
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import (
    ConvergenceError,
    GridWarning,
    fail_if,
    format_point,
    plain,
    warn_above,
)
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalars

_FAULTS = (
    "control_bounds returned NaN at the state {}.",
    "control_bounds returned crossed bounds, with lower above upper, at the state {}.",
    "{motion} returned NaN or infinity at the state {}.",
    "reward returned NaN or infinity at the state {}.",
    "diffusion returned NaN or infinity at the state {}.",
    "reward is minus infinity for the only control that keeps the state {} on the grid: start "
    "the grid where something can be had, or guard the reward, as in log(maximum(u, 1e-9)).",
    "jumps returned NaN, infinity or a negative rate at the state {}.",
    "final_value returned NaN or infinity at the state {}.",
    "{regime} at the state {}.",
)
_OFF_REGIMES = {
    False: "drift and diffusion must be zero along a discrete axis, and jumps must end on its "
    "nodes, which fails",
    True: "transition must end on a node of each discrete axis, which fails",
}
# By whether the problem is in years, and whether it has a horizon.
_DISCOUNTS = {
    (
        False,
        False,
    ): "The discount must be greater than zero, and finite, unless there is a horizon.",
    (False, True): "The discount must be zero or more, and finite.",
    (True, False): "The discount_factor must be above 0, and below 1 unless there is a horizon.",
    (True, True): "The discount_factor must be above 0, and at most 1.",
}
_ROUGH_QUADRATURE = 0.005  # of the value
_FEW_POINTS = (
    "The quadrature over the shocks is off by about {:.1%} of the value: pass "
    "scheme=Quadrature(points=...) with more than its {} points."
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
    name = "discount_factor" if point.is_discrete else "discount"
    given, rate = getattr(point.problem, name), plain(getattr(point.problem, name))
    rate = 1 - rate if point.is_discrete else rate
    is_sound = (rate > 0 if point.pace is None else rate >= 0) & (
        rate < (1 if point.is_discrete else np.inf)
    )
    checked = fail_if(
        given,
        ~is_sound,
        _DISCOUNTS[point.is_discrete, point.pace is not None],
        detail=lambda: f"It is {format_point(given)[1:-1]}.",
    )
    if checked is given:
        return point
    return eqx.tree_at(lambda p: getattr(p.problem, name), point, checked)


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
        detail=lambda: _first_fault(point, solution.scheme, grid, solved.time),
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
    is_by_induction = point.is_discrete and point.pace is not None
    return fail_if(
        solution,
        ~plain(solution.converged),
        "Even the closest scan misses the best control: tighten `control_bounds`."
        if is_by_induction
        else "Policy iteration ran out of steps: raise `max_steps` or `tol`.",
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
        points = scheme._points(point)
        warn_above(share, _ROUGH_QUADRATURE, lambda x: _FEW_POINTS.format(x, points), GridWarning)


def _state_at(grid: Grid, node: ArrayLike) -> str:
    index = np.unravel_index(int(np.asarray(node)), grid.shape)
    return format_point([grid.plain_axis(axis)[i] for axis, i in enumerate(index)])


def _first_fault(point: Pointwise, scheme: Scheme, grid: Grid, time: Array | None) -> str:
    """Which of the user's functions misbehaves, and where."""
    point = without_gradient(point if time is None else point.at(time))
    faults = NodeMap(_faults_at, grid, (point, scheme))()
    motion = "transition" if point.is_discrete else "drift"
    words = {"motion": motion, "regime": _OFF_REGIMES[point.is_discrete]}
    for fault, found in zip(_FAULTS, map(np.asarray, faults), strict=True):
        if found.any():
            state = _state_at(grid, found.argmax())
            state += "" if point.time is None else f" and the time {float(point.time):g}"
            return f"{type(point.problem).__name__}.{fault.format(state, **words)}"
    return (
        "The functions are finite at the bounds: look inside them, and at their derivatives. "
        "A steep power can overflow on the way to an infinite bound, so make that one finite."
    )


def _faults_at(node: Node, point: Pointwise, scheme: Scheme) -> Scalars:
    """Each of `_FAULTS`, tried at the bounds and half-way between them."""
    x, idle = node.state, point.idle(node.state)
    low, high = map(jnp.stack, point.bounds(x))
    ends = [jnp.where(jnp.isinf(end), jnp.stack(idle), end) for end in (low, high)]
    trials = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.0, 0.5, 1.0)]
    rewards = jnp.array([point.reward(x, u) for u in trials])
    is_held = (jnp.stack(node.on_floor) & (jnp.stack(point.drift(x, idle)) <= 0)).any()
    drifts, shocks = jnp.array([point.drift(x, u) for u in trials]), jnp.array(point.shocks(x))
    sudden = [
        (rate, jnp.where(rate == 0, jnp.stack(x), jnp.stack(to))) for rate, to in point.jumps(x)
    ]
    states = [to[None] for _, to in sudden]
    regimes = np.array([axis.is_discrete for axis in node.axes])
    leaves_regime = ((drifts != 0) & regimes[None]).any() | (
        shocks.reshape(-1, len(x)) * regimes[None] != 0
    ).any()
    if isinstance(scheme, Quadrature):
        points, leaves_regime = scheme._points(point), jnp.asarray(False)
        states = [next_year(point, points, x, u, lambda to, _: jnp.stack(to)) for u in trials]
        drifts, is_held = jnp.array(states), jnp.asarray(False)
    for rows in states:
        leaves_regime |= jax.vmap(lambda to: jnp.isnan(landing(point, node.axes, tuple(to)).fault))(
            rows
        ).any()
    faults = (
        jnp.isnan(low).any() | jnp.isnan(high).any(),
        (low > high).any(),
        ~jnp.isfinite(drifts).all(),
        # Minus infinity is allowed, as for log(0), so long as some control does better.
        ~jnp.isfinite(jnp.max(rewards)) | jnp.isnan(rewards).any(),
        ~jnp.isfinite(shocks).all(),
        is_held & (point.reward(x, idle) == -jnp.inf),
        jnp.array([~(jnp.isfinite(rate + to.sum()) & (rate >= 0)) for rate, to in sudden]).any(),
    )
    is_paid = point.stopped(x) | (point.pace is not None)
    alive = ~point.stopped(x)
    return (
        *(fault & alive for fault in faults),
        is_paid & ~jnp.isfinite(point.final_value(x)),
        leaves_regime & alive,
    )
