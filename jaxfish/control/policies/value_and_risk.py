"""Judge a given policy on the grid: its value, its risk of collapse, and its Markov chain."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.linear import evaluate
from jaxfish.control.chains.schemes import MarkovChain, Scheme, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.diagnose import prepared, with_positive_discount
from jaxfish.control.hjb.iteration import Equation
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import require_room
from jaxfish.control.policies.feasible_control import Policy, as_function, feasible, grid_of, wanted
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import fail_if, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalar, Scalars, with_arrays


class Transitions(NamedTuple):
    """From each node: the flat index of each target, its probability, and the rate of leaving."""

    target: Int[Array, "*shape move"]
    probability: Float[Array, "*shape move"]
    rate: Float[Array, "*shape"]


def policy_value(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
    tol: Scalar = 1e-7,
) -> GridFunction:
    """The value of following `policy` for ever. A solution brings its own grid and scheme."""
    equation, function = _equation(problem, policy, grid, scheme)
    return _value(equation, function, jnp.asarray(tol, equation.discount.dtype))


def collapse_risk(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    limits: Sequence[Any],
    years: Scalar,
    scheme: Scheme | None = None,
    time_steps: int = 100,
) -> GridFunction:
    """The probability that some stock falls to its limit within `years`, from each state.

    `limits` has an entry for each state, None where there is no limit. The backward equation is
    solved in `time_steps` implicit steps. A limit acts at the last node at or below it.
    """
    equation, function = _equation(problem, policy, grid, scheme)
    if len(limits) != equation.grid.ndim:
        raise ValueError(f"limits needs {equation.grid.ndim} entries: a number or None per state.")
    dtype = equation.discount.dtype
    floor = jnp.array([-jnp.inf if limit is None else limit for limit in limits], dtype)
    unreachable = ~jnp.any(floor >= equation.grid.lower)
    floor = fail_if(floor, unreachable, "Every limit lies below the grid: extend it downward.")
    horizon = jnp.asarray(years, dtype)
    horizon = fail_if(horizon, ~(horizon > 0), "years must be greater than zero.")
    return _risk(equation, function, floor, horizon, require_count("time_steps", time_steps))


def transitions(
    problem: ControlProblem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    scheme: Scheme | None = None,
) -> Transitions:
    """The Markov chain that stands in for the process under `policy`."""
    return _transitions(*_equation(problem, policy, grid, scheme))


def _equation(problem: ControlProblem, policy: Policy, grid: Any, scheme: Any) -> Any:
    scheme = scheme or (policy.scheme if isinstance(policy, Solution) else MarkovChain())
    function = as_function(policy)
    grid = grid_of(problem, function, grid)
    point, dtype = prepared(problem, grid.ndim)
    require_room(point, grid, scheme, dtype.itemsize)
    grid, scheme, function = with_arrays((grid, scheme, function), dtype)
    if isinstance(function, GridFunction):
        last = jnp.stack([axis[-1] for axis in grid.axes])
        off = jnp.isnan(function(jnp.stack([grid.lower, last]), outside="nan"))
        function = fail_if(function, off.any(), "The grid reaches beyond the policy's own grid.")
    return Equation(with_positive_discount(point), scheme, without_gradient(grid)), function


def _under(equation: Equation, policy: Any) -> tuple[Array, Chain]:
    point, scheme = equation.point, equation.scheme

    def control(node: Node) -> Scalars:
        least = [jnp.where(end, 0, -jnp.inf) for end in node.on_floor]
        if isinstance(scheme, SemiLagrangian):
            for i in set(range(point.states)) - set(equation.grid.periodic):
                least[i] = (equation.grid.axes[i][0] - node.state[i]) / scheme.step
        return feasible(point, node.state, wanted(point, policy, node.state), least)

    return equation.under(equation.over_nodes(control))


def _finite(values: Array, chain: Chain) -> Array:
    failed = ~jnp.isfinite(values + chain.leaving_rate()).all()
    return fail_if(values, failed, "The policy or the problem gave NaN or infinity on the grid.")


@eqx.filter_jit
def _value(equation: Equation, policy: Any, tol: Array) -> GridFunction:
    reward, chain = _under(equation, policy)
    value = evaluate(chain, equation.discount, _finite(reward, chain), tol)
    return GridFunction(equation.grid, value)


@eqx.filter_jit
def _risk(equation: Equation, policy: Any, floor: Array, years: Array, steps: int) -> GridFunction:
    def collapsed(node: Node) -> Array:
        margin = 1e-4 * jnp.stack(node.gap_above)
        return jnp.any(jnp.stack(node.state) <= floor + margin).astype(floor.dtype)

    start = equation.over_nodes(collapsed)
    chain = _under(equation, policy)[1].scaled(1 - start, floor.dtype)

    def step(risk: Array, _: None) -> tuple[Array, None]:
        change = evaluate(chain, steps / years, chain.generator(risk), 0.02)
        return risk + change, None

    risk, _ = jax.lax.scan(step, _finite(start, chain), length=steps)
    return GridFunction(equation.grid, jnp.clip(risk, 0, 1))


@eqx.filter_jit
def _transitions(equation: Equation, policy: Any) -> Transitions:
    _, chain = _under(equation, policy)
    index = jnp.arange(equation.grid.size, dtype=jnp.int32).reshape(equation.grid.shape)
    moves = chain.moves()
    target, rate = (jnp.stack(part, axis=-1) for part in zip(*moves, strict=True))
    total = rate.sum(axis=-1, keepdims=True)
    # A node that is never left goes to itself.
    probability = jnp.where(total > 0, rate / jnp.where(total > 0, total, 1), 1 / len(moves))
    return Transitions(jnp.where(rate > 0, target, index[..., None]), probability, total[..., 0])
