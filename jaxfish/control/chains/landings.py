"""Where a sudden move lands: a jump in continuous time, or a year's transition."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.chain import Jump
from jaxfish.control.chains.quadrature import Rule, rule
from jaxfish.control.grids.axis import Axis, Cell
from jaxfish.control.grids.interpolation import corners, locate_point
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import Tree
from jaxfish.core.model import Scalars
from jaxfish.core.settings import settings


class Landing(NamedTuple):
    """The `cells` around a state, unless the problem ends there with a `payoff`.

    `fault` is zero, or NaN for a state that is not finite or lies between regimes.
    """

    cells: list[Cell]
    ends: Array
    payoff: Array
    fault: Array

    def jumps(self, node: Node, rate: Array) -> list[Jump]:
        """The jumps to the nodes around it. One back to the `node` itself would change nothing."""
        shares = corners(self.cells, jnp.int32(0), jnp.where(self.ends, 0, rate))
        here = sum(node.offsets)
        return [Jump(to, jnp.where(to == here, 0, share) + self.fault) for to, share in shares]


def landing(point: Pointwise, axes: tuple[Axis, ...], state: Scalars) -> Landing:
    fault = jax.lax.stop_gradient(0 * sum(state[1:], state[0]))
    ends, is_off = point.stopped(state), jnp.asarray(False)
    for axis, x in zip(axes, state, strict=True):
        if axis.is_discrete:
            fault = jnp.where(axis.is_off_nodes(x) & ~ends, jnp.nan, fault)
        if not axis.wraps:
            is_off |= (x < axis.first) | (x > axis.last)
    if point.is_discrete:  # on the grid, the nodes' own alive shares see to stopping
        ends &= is_off
    payoff = jnp.where(ends, point.final_value(state), 0) if point.structure.stops else 0 * fault
    return Landing(locate_point(axes, state), ends, payoff, fault)


def next_year(
    point: Pointwise,
    points: int,
    x: Scalars,
    u: Scalars,
    function: Callable[[Scalars, Array], Tree],
) -> Tree:
    """`function(next year's state, its probability)`, on a first axis of quadrature points."""

    def at_point(shock: Scalars, weight: Array) -> Tree:
        return function(point.transition(x, u, shock), weight)

    return jax.vmap(at_point)(*rule(point, points, x, u))


def expectation(
    point: Pointwise, points: int, x: Scalars, u: Scalars, function: Callable[[Scalars], Array]
) -> Array:
    """The mean of a `function` of next year's state."""
    if not settings().points_in_turn:
        return next_year(point, points, x, u, lambda y, weight: weight * function(y)).sum(axis=0)

    def add(total: Array, row: Rule) -> tuple[Array, None]:
        return total + row.weights * function(point.transition(x, u, row.shocks)), None

    return jax.lax.scan(add, jnp.zeros_like(x[0]), rule(point, points, x, u))[0]
