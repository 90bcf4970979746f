"""The discrete HJB equation: a problem and a scheme on one grid."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Chain, Jump, Moves
from jaxfish.control.chains.noise import noise_jumps
from jaxfish.control.chains.schemes import Scheme, StencilData
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import NodeMap, of_any_length
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.errors import Tree
from jaxfish.core.model import Scalars, as_array

_CANCELLED = 16  # in units of eps

StencilMap: TypeAlias = Callable[[Array, tuple, tuple], PyTree]  # of the value, shared and tables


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
        moves = self.scheme._moves(node, self._drift(node.state, u), self.discount)
        return Flows(self.point.reward(node.state, u), moves)

    def _drift(self, x: Scalars, u: Scalars) -> Scalars:
        """The drift, which is exactly zero where `u` cancels the idle one but for rounding.

        Else a state at rest would leak to a neighbour, whose value may be a million times its own.
        """
        drift = self.point.drift(x, u)
        if not self.point.structure.drift_is_affine:
            return drift
        idle = self.point.drift(x, self.point.idle(x))
        share = _CANCELLED * jnp.finfo(x[0].dtype).eps
        return tuple(
            rate - jax.lax.stop_gradient(jnp.where(abs(rate) < share * abs(whole), rate, 0))
            for rate, whole in zip(drift, idle, strict=True)
        )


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

    def over_nodes(
        self, function: Callable[..., PyTree], shared: tuple, tables: tuple = ()
    ) -> PyTree:
        """`function(node, local, *shared, *its entries of tables)` at every node."""
        return placed(self._node_map(function)(shared, tables), self.sharding)

    def stencil_map(self, function: Callable[..., PyTree], *fixed: PyTree) -> StencilMap:
        """`function(stencil, local, *fixed, *shared, *its entries of tables)` at every node."""
        node_map = self._node_map(_with_stencil, function, fixed)

        def mapped(value: Array, shared: tuple, tables: tuple) -> PyTree:
            table, own = self._stencil_data(value)
            return placed(node_map((table, shared), (own, tables)), self.sharding)

        return mapped

    def at_stencils(
        self,
        function: Callable[..., PyTree],
        value: Array,
        nodes: Array,
        shared: tuple,
        tables: tuple,
        extra: PyTree,
    ) -> PyTree:
        """As `stencil_map`, but only at some `nodes`, each with its own entries of `extra` last."""
        table, own = self._stencil_data(value)
        node_map = self._node_map(_with_stencil, function, ())
        return node_map.at(nodes, (table, shared), (own, tables), (extra,))

    def _stencil_data(self, value: Array) -> StencilData:
        table, own = self.scheme._stencil_data(value, self.grid.periodic)
        return StencilData(None if table is None else of_any_length(table), own)

    def _node_map(self, function: Callable[..., PyTree], *fixed: PyTree) -> NodeMap:
        local = Local(self.point, self.scheme, self.discount)
        return NodeMap(function, self.grid, (local, *fixed), self.parallel)

    def noise(self) -> tuple[Jump, ...]:
        return noise_jumps(self.point, self.grid, self.scheme.noise_reach)

    def chain(self, moves: Moves, noise: tuple[Jump, ...]) -> Chain:
        return moves.with_noise(noise, self.grid.periodic)

    def under(self, control: Scalars, noise: tuple[Jump, ...]) -> tuple[Array, Chain]:
        """The reward and the chain under a given control."""
        reward, moves = self.over_nodes(_flows, (), (control,))
        return reward, self.chain(moves, noise)


def placed(tables: Tree, sharding: NamedSharding | None) -> Tree:
    """Spread arrays that are shaped like the grid over the devices, if there are any."""
    return tables if sharding is None else jax.lax.with_sharding_constraint(tables, sharding)


def _flows(node: Node, local: Local, u: Scalars) -> Flows:
    return local.flows(node, u)


def _with_stencil(
    node: Node,
    local: Local,
    function: Callable[..., PyTree],
    fixed: tuple,
    table: Array | None,
    shared: tuple,
    own: PyTree,
    entries: tuple,
    *extra: PyTree,
) -> PyTree:
    stencil: Stencil = local.scheme._stencil(node, StencilData(table, own), local.discount)
    return function(stencil, local, *fixed, *shared, *entries, *extra)
