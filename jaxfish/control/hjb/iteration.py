"""Policy iteration on one grid, and the derivative of its fixed point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, Jump
from jaxfish.control.chains.linear import correction, evaluate
from jaxfish.control.chains.noise import noise_jumps
from jaxfish.control.chains.schemes import Outlook, Scheme
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.nodes import Node, over_nodes
from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.control.hjb.maximise import maximise
from jaxfish.control.problems.pointwise import Group, Pointwise
from jaxfish.core.model import Scalars

_SHORTCUT_NODES = 100_000  # on fewer, the shortcut saves less time than it takes to compile
_LAXITY = 1e-4  # of the last residual: the slack that is good enough until convergence is near


class Iterate(NamedTuple):
    value: Array
    control: Scalars
    residual: Array
    converged: Array
    steps: Array


class Equation(eqx.Module):
    """The discrete HJB equation: a problem and a scheme on one grid."""

    point: Pointwise
    scheme: Scheme
    grid: Grid
    sharding: Any = eqx.field(static=True, default=None)

    @property
    def discount(self) -> Array:
        return jnp.asarray(self.point.problem.discount)

    @property
    def parallel(self) -> bool:
        return self.sharding is not None

    def place(self, tables: Any) -> Any:
        """Spread arrays that are shaped like the grid over the devices, if there are any."""
        return jax.lax.with_sharding_constraint(tables, self.sharding) if self.parallel else tables

    def over_nodes(self, function: Callable[..., Any], *tables: Any) -> Any:
        return self.place(over_nodes(function, self.grid, *tables, whole=self.parallel))

    def over_outlooks(self, function: Callable[..., Any], value: Array, control: Any) -> Any:
        """`function(outlook, u)` at every node."""

        def one(node: Node, near: Any, u: Scalars) -> Any:
            return function(self.scheme._outlook(self.grid, node, value, near, self.discount), u)

        return self.over_nodes(one, self.scheme._surroundings(self.grid, value), control)

    def noise(self) -> tuple[Jump, ...]:
        return noise_jumps(self.point, self.grid, self.scheme.noise_reach)

    def flows(self, node: Node, u: Scalars) -> tuple[Array, Any]:
        """The reward at one node, and its moves."""
        drift = self.point.drift(node.state, u)
        moves = self.scheme._moves(self.grid, node, drift, self.discount)
        return self.point.reward(node.state, u), moves

    def chain(self, moves: Any, noise: tuple[Jump, ...]) -> Chain:
        return Chain(moves[0], moves[1] + noise, self.grid.periodic)

    def under(self, control: Scalars) -> tuple[Array, Chain]:
        """The reward and the chain under a given control."""
        reward, moves = self.over_nodes(self.flows, control)
        return reward, self.chain(moves, self.noise())


def iterate(
    equation: Equation, value: Array, control: Scalars, tol: Array, max_steps: Array
) -> Iterate:
    """Improve and evaluate policies until max |residual| ≤ tol × discount × max |value|."""
    noise, discount, eps = equation.noise(), equation.discount, jnp.finfo(value.dtype).eps
    single, on_cpu = value.dtype == jnp.float32, jax.default_backend() == "cpu"
    shortcut = value.size >= _SHORTCUT_NODES and on_cpu and not equation.parallel

    def step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        (value, control, last_residual, _, steps), last_change, _ = state
        size = jnp.max(abs(value))
        allowed, strict = tol * discount * size, 0.02 * jnp.maximum(tol, eps)
        laxity = _LAXITY * jnp.minimum(last_residual, 10) if shortcut else strict
        final = (steps >= max_steps) | (last_change == 0)
        laxity = jnp.where(final, strict, jnp.maximum(laxity, strict))
        slack = laxity * discount * size

        def improve(outlook: Outlook, old: Scalars) -> Any:
            u = maximise(equation.point, outlook, old, slack, shortcut)
            if single:
                stay = (steps > 0) & _is_rounding(equation.point, outlook, old, u, eps * size)
                u = tuple(jnp.where(stay, *pair) for pair in zip(old, u, strict=True))
            return u, *equation.flows(outlook.node, u)

        control, reward, moves = equation.over_outlooks(improve, value, control)
        chain = equation.chain(moves, noise)
        excess = reward + chain.generator(value) - discount * value
        # A sum notices NaN on every backend, which a maximum does not.
        worst = jnp.max(abs(excess)) + 0 * jnp.sum(excess + 0 * sum(control))

        def only_rounding_is_left() -> Array:
            rounding = 16 * eps * size * (discount + chain.leaving_rate())
            return jnp.all(abs(excess) <= allowed + rounding)

        stalled = last_change <= 200 * eps * size
        small = (worst <= allowed) | jax.lax.cond(stalled, only_rounding_is_left, lambda: no)
        converged = small & (laxity <= 10 * strict)
        done = converged | ~jnp.isfinite(worst) | (steps >= max_steps)
        change = jax.lax.cond(
            done | small,
            lambda: jnp.zeros_like(value),
            lambda: correction(chain, discount, excess, parallel=equation.parallel),
        )
        steps += (~(done | small)).astype(steps.dtype)
        residual = jnp.where(worst == 0, 0, worst / (discount * jnp.where(size > 0, size, 1)))
        found = Iterate(equation.place(value + change), control, residual, converged, steps)
        return found, jnp.max(abs(change)), done

    far, no = jnp.asarray(jnp.inf, value.dtype), jnp.asarray(False)
    start = Iterate(equation.place(value), equation.place(control), far, no, jnp.int32(0))
    return jax.lax.while_loop(lambda state: ~state[2], step, (start, far, no))[0]


def _is_rounding(
    point: Pointwise, outlook: Outlook, old: Scalars, new: Scalars, error: Array
) -> Array:
    """Whether an `error` in the values could explain the gain. Bang-bang policies cycle on that."""
    objective = Hamiltonian(point, outlook, Group(tuple(range(len(old))), _moved(point)))
    changes = zip(objective.drift(old), objective.drift(new), outlook.node.gap_above, strict=True)
    return objective(new) - objective(old) <= error * sum(abs(b - a) / gap for a, b, gap in changes)


@eqx.filter_custom_jvp
def differentiable(equation: Equation, value: Array, control: Scalars, tol: Array) -> Any:
    """A solved value and control, given the derivatives that `equation` implies for them."""
    return value, control


@differentiable.def_jvp
def _implicit_rule(primals: Any, tangents: Any) -> Any:
    equation, value, control, tol = primals

    def follow(equation: Equation, value: Array, control: Scalars) -> Scalars:
        def one(outlook: Outlook, u: Scalars) -> Scalars:
            everything = Group(tuple(range(len(u))), _moved(equation.point))
            moved = u
            for group in equation.point.groups if outlook.is_linear else [everything]:
                objective = Hamiltonian(equation.point, outlook, group)
                step = objective.newton_step(u)
                moved = objective.with_own(moved, objective.own(u) + (step - stop_gradient(step)))
            return moved

        return equation.over_outlooks(one, value, control)

    def excess(equation: Equation) -> Array:
        # The envelope theorem is not enough: a control on a bound or a kink moves with it.
        reward, chain = equation.under(follow(equation, value, control))
        return reward + chain.generator(value) - equation.discount * value

    _, source = eqx.filter_jvp(excess, (equation,), (tangents[0],))
    if source is None:
        source = jnp.zeros_like(value)
    _, chain = equation.under(control)
    d_value = evaluate(chain, equation.discount, source, tol, parallel=equation.parallel)
    _, d_control = eqx.filter_jvp(
        lambda e, v: follow(e, v, control), (equation, value), (tangents[0], d_value)
    )
    return (value, control), (d_value, d_control)


def _moved(point: Pointwise) -> tuple[int, ...]:
    return tuple(i for i, controls in enumerate(point.moved_by) if controls)
