"""The first half of a policy step: the best control at each node, given the value.

This half knows the model but not the grid's shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Flows, Noise
from jaxfish.control.chains.schemes import MarkovChain
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.nodes import Node
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.evaluation import Accuracy, own_scale
from jaxfish.control.search.audit import Audit, NoiseAtNode, audit
from jaxfish.control.search.box import feasible_box
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.maximise import maximise
from jaxfish.control.search.scan import Points, best_anywhere
from jaxfish.control.search.trials import Trial, trials
from jaxfish.core.jit.tracing import array_module, chosen, is_traced, is_transformed
from jaxfish.core.model import Scalars, as_array
from jaxfish.core.settings import settings

_GUESS_NODES = 30_000  # on fewer, Newton's guess saves far less time than it takes to compile
_LARGE_NODES = 100_000  # on fewer, a loose search saves less time than the step that it may add
_TRIALS = 2**13  # in an audit; a peak a thousandth of the range wide then meets about five
_BLURRED_SHARE = 0.1  # of the nodes; those near a switching curve are often too close to call
_HIDDEN_SHARE = 0.02  # of the nodes, at which rounding may hide a better control
_EXCUSED_NODES = 3  # on a grid so small that these are more than either share
_FOUND = 0.25  # about this share of the trials at a node draw a better control that is hidden


class Improved(NamedTuple):
    control: Scalars
    flows: Flows


class Findings(NamedTuple):
    """An `Audit` of the whole grid. `unbounded_node` is a flat index, or -1 if there is none."""

    doubted: Array
    beaten: Array
    shortfall: Array
    unbounded_node: Array
    blurred: Array


def no_findings(dtype: np.dtype) -> Findings:
    no = as_array(False, bool)
    return Findings(no, no, as_array(0, dtype), as_array(-1, np.int32), no)


class Search:
    """The ways to look for controls on one grid."""

    trials = _TRIALS

    def __init__(self, equation: Equation, finest: int):
        """All levels of a solve search as suits the `finest`, so that they share one program."""
        self._equation, self.nodes = equation, equation.grid.size
        self.work = self.nodes  # in trying one control at every node
        may_guess = settings().newton_guess and not equation.parallel
        self.is_large = (may_guess or settings().search_steps > 1) and self.nodes >= _LARGE_NODES
        guesses = may_guess and (self.is_large if is_transformed() else finest >= _GUESS_NODES)
        guesses &= isinstance(equation.scheme, MarkovChain)
        self._search = equation.stencil_map(_search_at, guesses)
        self._scan, self._rest = equation.stencil_map(_scan_at), equation.stencil_map(_rest_at)

    def nearby(self, value: Array, old: Scalars, accuracy: Accuracy) -> Improved:
        """The peak that derivatives lead to from the `old` control, or a higher bound."""
        return self._search(value, (accuracy,), (old,))

    def anywhere(
        self, value: Array, old: Scalars, nearby: Scalars, accuracy: Accuracy, points: Points
    ) -> Improved:
        return self._scan(value, (accuracy, points), (old, nearby))

    def resting(self, value: Array, old: Scalars, new: Scalars) -> Improved:
        """The `new` control, cut short where it would reverse the drift under the `old` one.

        A bang-bang policy's switch can leap from one side of its place to the other, and close in
        by less than a node each time. The value of resting in between shows where it belongs.
        """
        return self._rest(value, (), (old, new))

    def audited(
        self,
        noise: Noise,
        value: Array,
        control: Scalars,
        accuracy: Accuracy,
        turn: Array | int = 0,
    ) -> Findings:
        """Each `turn` tries other nodes."""
        equation, xp = self._equation, array_module(value, control, turn)
        # The nodes where a control is highest and lowest come first, each in that control's turn.
        tables = list(map(xp.asarray, control))
        extremes = xp.stack([_highest(sign * u) for sign in (1, -1) for u in tables])
        spread = (_spread(self.nodes, self.trials)[len(extremes) :] + turn) % self.nodes
        nodes = xp.concatenate([extremes, spread])
        drawn = trials(equation.point.structure, self.trials, value.dtype)
        own = drawn, _noise_at(nodes, noise, value)
        found: Audit = equation.at_stencils(_audit_at, value, nodes, (accuracy,), (control,), own)
        xp = array_module(found)
        doubted, beaten, shortfall, unbounded, blurred, hidden, lost = map(xp.asarray, found)
        excused = _EXCUSED_NODES / self.nodes
        is_common = blurred.mean() * len(control) > max(_BLURRED_SHARE, excused)
        is_common |= hidden.mean() * len(control) / _FOUND > max(_HIDDEN_SHARE, excused)
        return Findings(
            doubted.any(),
            beaten.any(),
            shortfall.max(),
            xp.where(unbounded.any(), xp.asarray(nodes)[unbounded.argmax()], -1).astype(np.int32),
            is_common | lost.any(),
        )


def _highest(table: Array) -> Array:
    """The flat index of the largest entry. In a trace, `argmax` would gather a sharded table."""
    if not is_traced(table):
        return table.argmax()
    index = jnp.arange(table.size).reshape(table.shape)
    return jnp.where(table == table.max(), index, table.size - 1).min()


def _spread(nodes: int, count: int) -> np.ndarray:
    """A node for each trial. The golden ratio spreads them evenly, whatever the grid's shape."""
    return (np.arange(count) * (1 + 5**0.5) / 2 % 1 * nodes).astype(np.int32)


def _noise_at(nodes: Array, noise: Noise, value: Array) -> NoiseAtNode:
    xp = array_module(nodes, noise, value)

    def read(table: Array, index: Array = nodes) -> Array:
        # A flat index would make each device gather the whole of a sharded table.
        return xp.asarray(table)[xp.unravel_index(index, table.shape)]

    gain = leaving = xp.zeros(len(nodes), value.dtype)
    for target, rate in (map(read, jump) for jump in noise.jumps):
        gain, leaving = gain + rate * (read(value, target) - read(value)), leaving + rate
    if noise.ending is not None:
        gain, leaving = gain - read(noise.ending) * read(value), leaving + read(noise.ending)
    if noise.income is not None:
        gain = gain + read(noise.income)
    return NoiseAtNode(gain, leaving)


def slack_at(stencil: Stencil, accuracy: Accuracy) -> Array:
    """How far below its maximum the search may leave this node's objective."""
    return accuracy.slack * own_scale(abs(stencil.value), stencil.variation())


def _search_at(
    stencil: Stencil, local: Local, guess: bool, accuracy: Accuracy, old: Scalars
) -> Improved:
    box = feasible_box(local.point, stencil.node, old, accuracy.furthest)
    patient = accuracy.strict if settings().search_steps > 1 else True
    u = maximise(local.point, stencil, box, slack_at(stencil, accuracy), guess, patient)
    old = box.start
    if accuracy.size.dtype == jnp.float32 or not guess:
        # Bang-bang policies would cycle on a gain that rounding in the values could explain. In
        # float64 that takes a huge bound, so a large grid is spared the test.
        objective = Hamiltonian(local.point, stencil, local.point.all_controls)
        stay = accuracy.has_policy & ~objective.is_better(u, old, 0.0)
        u = chosen(stay, old, u)
    return _with_flows(stencil, local, u)


def _scan_at(
    stencil: Stencil,
    local: Local,
    accuracy: Accuracy,
    points: Points,
    old: Scalars,
    nearby: Scalars,
) -> Improved:
    slack = slack_at(stencil, accuracy)
    u = best_anywhere(local.point, stencil, old, nearby, slack, points, accuracy.furthest)
    return _with_flows(stencil, local, u)


def _rest_at(stencil: Stencil, local: Local, old: Scalars, new: Scalars) -> Improved:
    before, after = (local.point.drift(stencil.node.state, u) for u in (old, new))
    u = list(new)
    for group in local.point.structure.groups:
        share = jnp.ones_like(stencil.value)
        for i in group.states:
            turns = jnp.sign(before[i]) * jnp.sign(after[i]) < 0
            share = jnp.where(turns, jnp.minimum(share, before[i] / (before[i] - after[i])), share)
        for j in group.controls:
            u[j] = jnp.where(share < 1, old[j] + share * (new[j] - old[j]), new[j])
    is_allowed = jnp.isfinite(local.point.reward(stencil.node.state, tuple(u)))
    return _with_flows(stencil, local, chosen(is_allowed, tuple(u), new))


def _audit_at(
    stencil: Stencil, local: Local, accuracy: Accuracy, u: Scalars, own: tuple[Trial, NoiseAtNode]
) -> Audit:
    (trial, noise), correction = own, stencil.node.correction
    if correction is not None and correction.income is not None:
        noise = noise._replace(gain=noise.gain + correction.income)
    return audit(local.point, stencil, u, slack_at(stencil, accuracy), trial, noise)


def usable(node: Node, u: Scalars) -> Scalars:
    """`u`, but zero where the problem has stopped, and the search may have found nothing."""
    if node.ending is None:
        return u
    return tuple(jnp.where((node.ending.alive > 0) | jnp.isfinite(v), v, 0) for v in u)


def _with_flows(stencil: Stencil, local: Local, u: Scalars) -> Improved:
    u = usable(stencil.node, u)
    reward, moves = local.flows(stencil.node, u)
    # A control that failed must show in the residual, even if the reward does not depend on it.
    return Improved(u, Flows(jnp.where(jnp.isfinite(sum(u)), reward, jnp.nan), moves))
