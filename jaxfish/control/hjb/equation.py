"""The discrete HJB equation: a problem and a scheme on one grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Chain, Jump, Moves
from jaxfish.control.chains.noise import noise_jumps
from jaxfish.control.chains.schemes import Scheme, StencilData
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import over_nodes
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import Tree
from jaxfish.core.model import Scalars, as_array


class Flows(NamedTuple):
    """What a control brings about, at one node or at all of them."""

    reward: Array
    moves: Moves


class Local(NamedTuple):
    """The part of the equation that one node sees. It knows nothing of the grid's shape."""

    point: Pointwise
    scheme: Scheme
    discount: Array

    def flows(self, node: Node, u: Scalars) -> Flows:
        moves = self.scheme._moves(node, self.point.drift(node.state, u), self.discount)
        return Flows(self.point.reward(node.state, u), moves)


class Equation(NamedTuple):
    """max_u { reward + generator · value } = discount × value, at every node."""

    point: Pointwise
    scheme: Scheme
    grid: Grid
    sharding: NamedSharding | None = None

    @property
    def discount(self) -> Array:
        return as_array(self.point.problem.discount, self.grid.axes[0].dtype)

    @property
    def parallel(self) -> bool:
        return self.sharding is not None

    def over_nodes(self, function: Callable[..., PyTree], shared: tuple, tables: tuple = ()) -> Any:
        """`function(node, local, *shared, *its entries of tables)` at every node."""
        shared = Local(self.point, self.scheme, self.discount), *shared
        return placed(over_nodes(function, self.grid, shared, tables, self.parallel), self.sharding)

    def over_stencils(
        self, function: Callable[..., PyTree], data: StencilData, shared: tuple, tables: tuple
    ) -> Any:
        """`function(stencil, local, *shared, *its entries of tables)` at every node."""
        return self.over_nodes(_with_stencil, (function, data.shared, shared), (data.own, tables))

    def noise(self) -> tuple[Jump, ...]:
        return noise_jumps(self.point, self.grid, self.scheme.noise_reach)

    def chain(self, moves: Moves, noise: tuple[Jump, ...]) -> Chain:
        return Chain(moves.steps, moves.jumps + noise, self.grid.periodic)

    def under(self, control: Scalars) -> tuple[Array, Chain]:
        """The reward and the chain under a given control."""
        reward, moves = self.over_nodes(_flows, (), (control,))
        return reward, self.chain(moves, self.noise())


def placed(tables: Tree, sharding: NamedSharding | None) -> Tree:
    """Spread arrays that are shaped like the grid over the devices, if there are any."""
    return tables if sharding is None else jax.lax.with_sharding_constraint(tables, sharding)


def _flows(node: Node, local: Local, u: Scalars) -> Flows:
    return local.flows(node, u)


def _with_stencil(
    node: Node,
    local: Local,
    function: Callable[..., PyTree],
    table: Array | None,
    shared: tuple,
    own: PyTree,
    entries: tuple,
) -> PyTree:
    stencil: Stencil = local.scheme._stencil(node, StencilData(table, own), local.discount)
    return function(stencil, local, *shared, *entries)
