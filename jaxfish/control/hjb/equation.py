"""The discrete HJB equation: a problem and a scheme on one grid."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
from jax.sharding import NamedSharding
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Chain, Flows, Noise
from jaxfish.control.chains.noise import Reach, noise_on, reach_on
from jaxfish.control.chains.noise_bias import noise_bias
from jaxfish.control.chains.schemes import DriftScheme, Scheme, StencilData
from jaxfish.control.chains.second_order import bends_on, steps_on
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.node_map import NodeMap, of_any_length
from jaxfish.control.grids.nodes import Correction, Ending, Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.devices import device_count
from jaxfish.core.errors import Tree
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import Scalars, as_array

StencilMap: TypeAlias = Callable[[Array, tuple, tuple], PyTree]  # of the value, shared and tables


class Local(NamedTuple):
    """The part of the equation that one node sees. It knows nothing of the grid's shape."""

    point: Pointwise
    scheme: Scheme

    def flows(self, node: Node, u: Scalars) -> Flows:
        return self.scheme._flows(self.point, node, u)


class Equation(NamedTuple):
    """max_u { reward + generator · value } = discount × value, at every node.

    For a problem that stops, `ready` tabulates the nodes' `ending`, which all else then needs.

    A second-order scheme solves it twice, and the second time with a `correction`. Under a horizon
    each step has its own, so the equation holds the `first_order` values at all times instead.
    """

    point: Pointwise
    scheme: Scheme
    grid: Grid
    sharding: NamedSharding | None = None
    ending: Ending | None = None
    correction: Correction | None = None
    first_order: Array | None = None

    @property
    def discount(self) -> Array:
        return as_array(self.point.effective_discount, self.grid.axes[0].dtype)

    @property
    def parallel(self) -> bool:
        return self.sharding is not None

    def at(self, time: Array) -> "Equation":
        """The equation at a `time`, ready for use."""
        if self.point.time is None:
            return self.ready()
        return self._replace(point=self.point.at(time), ending=None).ready()

    def ready(self) -> "Equation":
        if self.ending is not None or not self.point.structure.stops:
            return self
        found = NodeMap(_ending, self.grid, (Local(self.point, self.scheme),), self.parallel)()
        return self._replace(ending=placed(found, self.sharding))

    def corrected(self, value: Array) -> "Equation":
        """The equation with the correction that a first-order `value` gives."""
        ready, income = self.ready(), None
        steps = placed(steps_on(self.grid, value, ready.ending), self.sharding)
        if self.point.noises:
            assert isinstance(self.scheme, DriftScheme)
            table = of_any_length(array_module(value).asarray(value).ravel())
            own = value, bends_on(self.grid, value, ready.ending)
            income = ready.over_nodes(_noise_bias, (reach_on(self.grid, self.scheme), table), own)
        return self._replace(correction=Correction(steps, income))

    def over_nodes(
        self, function: Callable[..., PyTree], shared: tuple, tables: tuple = ()
    ) -> PyTree:
        """`function(node, local, *shared, *its entries of tables)` at every node."""
        return placed(self._node_map(function)(shared, (*tables, self._per_node)), self.sharding)

    def stencil_map(self, function: Callable[..., PyTree], *fixed: PyTree) -> StencilMap:
        """`function(stencil, local, *fixed, *shared, *its entries of tables)` at every node."""
        node_map = self._node_map(_with_stencil, function, fixed)

        def mapped(value: Array, shared: tuple, tables: tuple) -> PyTree:
            table, own = self._stencil_data(value)
            return placed(node_map((table, shared), (own, tables, self._per_node)), self.sharding)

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
        return node_map.at(nodes, (table, shared), (own, tables, self._per_node), (extra,))

    @property
    def _per_node(self) -> tuple[Ending | None, Correction | None]:
        return self.ending, self.correction

    def _stencil_data(self, value: Array) -> StencilData:
        table, own = self.scheme._stencil_data(value, self.grid.periodic)
        return StencilData(None if table is None else of_any_length(table), own)

    def _node_map(self, function: Callable[..., PyTree], *fixed: PyTree) -> NodeMap:
        assert self.ending is not None or not self.point.structure.stops
        local = Local(self.point, self.scheme)
        return NodeMap(_with_whole_node, self.grid, (function, local, *fixed), self.parallel)

    def noise(self) -> Noise:
        if not isinstance(self.scheme, DriftScheme):
            return Noise()
        found = noise_on(self.point, self.grid, self.scheme, device_count(self.sharding))
        return placed(found, self.sharding)

    def flows(self, control: Scalars) -> Flows:
        node_map = self._node_map(_flows)
        run = node_map.rows if self.point.is_discrete else node_map
        return placed(run((), (control, self._per_node)), self.sharding)

    def under(self, control: Scalars, noise: Noise) -> tuple[Array, Chain]:
        """The reward and the chain under a given control."""
        return noise.joined(self.flows(control), self.grid.periodic)


def placed(tables: Tree, sharding: NamedSharding | None) -> Tree:
    """Spread arrays that are shaped like the grid over the devices, if there are any."""
    return tables if sharding is None else jax.lax.with_sharding_constraint(tables, sharding)


def _flows(node: Node, local: Local, u: Scalars) -> Flows:
    return local.flows(node, u)


def _noise_bias(node: Node, local: Local, reach: Reach, *values: PyTree) -> Array:
    return noise_bias(node, local.point, reach, *values)


def _ending(node: Node, local: Local) -> Ending:
    return local.scheme._ending(local.point, node)


def _with_whole_node(
    node: Node, function: Callable[..., PyTree], local: Local, *rest: PyTree
) -> PyTree:
    *others, (ending, correction) = rest
    node = node._replace(correction=correction)
    return function(node if ending is None else node.with_ending(ending), local, *others)


def _with_stencil(
    node: Node,
    local: Local,
    function: Callable[..., PyTree],
    fixed: tuple,
    table: Array | None,
    shared: tuple,
    *per_node: PyTree,
) -> PyTree:
    *extra, own, entries = per_node
    stencil: Stencil = local.scheme._stencil(local.point, node, StencilData(table, own))
    return function(stencil, local, *fixed, *shared, *entries, *extra)
