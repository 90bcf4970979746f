"""Checks before and after a solve, with messages that name the cause."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Node, over_nodes
from jaxfish.control.hjb.iteration import Equation
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import fail_if, format_point, known
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalars, precision, with_arrays

_EDGE_SWEEPS = 10  # for each node along the longest axis
_FAULTS = (
    "control_bounds returned NaN",
    "control_bounds returned crossed bounds, with lower above upper,",
    "drift returned NaN or infinity",
    "reward returned NaN or infinity",
    "diffusion returned NaN or infinity",
)


def prepared(problem: ControlProblem, states: int, *others: object) -> tuple[Pointwise, np.dtype]:
    """The problem with its parameters as arrays and its shapes checked, and the precision."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"Expected an instance of a ControlProblem, but got {problem!r}.")
    dtype = precision(problem, *others)
    problem = with_arrays(problem, dtype)
    for name, value in problem.parameters().items():
        if (numbers := known(value)) is not None and np.isnan(numbers).any():
            raise ValueError(f"The parameter {name} is NaN.")
    if jnp.ndim(problem.discount) != 0:
        raise ValueError("The discount must be one number; use jax.vmap to solve for several.")
    return _pointwise(problem, states, dtype), dtype


_pointwise = eqx.filter_jit(Pointwise)


def with_positive_discount(point: Pointwise) -> Pointwise:
    discount = jnp.asarray(point.problem.discount)
    checked = fail_if(
        discount,
        ~(discount > 0) | jnp.isinf(discount),
        "The discount must be greater than zero, and finite.",
        detail=lambda: f"It is {format_point(discount)[1:-1]}.",
    )
    return eqx.tree_at(lambda p: p.problem.discount, point, checked)


def first_fault(point: Pointwise, grid: Grid) -> str:
    """Which of the user's functions misbehaves, and where."""

    def faults(node: Node) -> Scalars:
        x, idle = node.state, point.idle(node.state)
        low, high = map(jnp.stack, point.bounds(x))
        ends = [jnp.where(jnp.isinf(end), jnp.stack(idle), end) for end in (low, high)]
        trials = [tuple(ends[0] + share * (ends[1] - ends[0])) for share in (0.0, 0.5, 1.0)]
        return (
            jnp.isnan(low).any() | jnp.isnan(high).any(),
            (low > high).any(),
            ~jnp.isfinite(jnp.array([point.drift(x, u) for u in trials])).all(),
            _bad_rewards(jnp.array([point.reward(x, u) for u in trials])),
            ~jnp.isfinite(jnp.array(point.shocks(x))).all(),
        )

    point, grid = without_gradient((point, grid))
    for fault, found in zip(_FAULTS, over_nodes(faults, grid), strict=True):
        if found.any():
            index = np.unravel_index(int(jnp.argmax(found)), grid.shape)
            state = [axis[i] for axis, i in zip(grid.axes, index, strict=True)]
            return f"{type(point.problem).__name__}.{fault} at the state {format_point(state)}."
    return "The functions are finite at the bounds: look inside them, and at their derivatives."


def _bad_rewards(rewards: Array) -> Array:
    """Minus infinity is allowed, as for log(0), so long as some control does better."""
    return ~jnp.isfinite(jnp.max(rewards)) | jnp.isnan(rewards).any()


def edge_share(equation: Equation, control: Scalars) -> Array:
    """The discounted time spent pressed against an artificial edge. A floor at zero is natural."""
    grid, point = equation.grid, equation.point

    def look(node: Node, u: Scalars) -> object:
        pressed = jnp.asarray(False)
        for axis, drift in enumerate(point.drift(node.state, u)):
            still = 1e-4 * node.gap_above[axis] * equation.discount
            held = jnp.where(node.state[axis] == 0, -still, still)
            pressed |= node.on_ceiling[axis] & (drift > -still)
            pressed |= node.on_floor[axis] & (drift < held)
        return pressed, equation.flows(node, u)[1]

    pressed, moves = equation.over_nodes(look, control)
    chain = equation.chain(moves, equation.noise())
    source = equation.discount * pressed.astype(control[0].dtype)
    holding = 1 / (equation.discount + chain.leaving_rate())
    passed_on, own = chain.scaled(holding, jnp.float32), (source * holding).astype(jnp.float32)

    def sweep(_: int, share: Array) -> Array:
        return own + passed_on.expected(share)

    # A rough figure will do, and plain sweeps compile much faster than the linear solver.
    share = jax.lax.fori_loop(0, _EDGE_SWEEPS * max(grid.shape), sweep, jnp.zeros_like(own))
    inside = tuple(slice(1, -1) if count > 2 else slice(None) for count in grid.shape)
    return jnp.clip(jnp.mean(share[inside]), 0, 1).astype(source.dtype)
