"""Where a problem stops, as its nodes see it.

In continuous time, a step or a jump that would cross the boundary ends on it (Shortley and Weller
1938), so the boundary need not lie on a node.

In discrete time next year's state may land anywhere. So each node stands for the half cells around
it, and goes on with the share of them that is not stopped. The boundary is then in the right place
on average, the objective has no cliff, and a policy keeps at least half a cell away from collapse.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.nodes import Ending, Exit, Node
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.bracket import changeover
from jaxfish.core.implicit import only_derivative
from jaxfish.core.model import Scalars

ON_BOUNDARY = 1e-3  # cells: a node this near the boundary is on it, and so is stopped


def exit_between(point: Pointwise, start: Scalars, end: Scalars) -> Exit:
    """Whether `stopped` changes on the straight way, and where. The share is 1 if it does not."""

    def on_the_way(share: Array) -> Scalars:
        return tuple(a + share * (b - a) for a, b in zip(start, end, strict=True))

    at_start, one = point.stopped(start), jnp.ones_like(start[0])
    share, past = changeover(
        lambda share: point.stopped(on_the_way(share)) != at_start,
        lambda share: point.comparisons("stopped", on_the_way(share)),
        0 * one,
        one,
    )
    is_taken = point.stopped(end) != at_start
    payoff = point.final_value(on_the_way(past))
    return Exit(is_taken, jnp.where(is_taken, share, 1), jnp.where(is_taken, payoff, 0))


def ending_by_exits(point: Pointwise, node: Node) -> Ending:
    """For a scheme that steps to a node's neighbours."""
    reach = 1 + ON_BOUNDARY  # so that a neighbour that is on the boundary is seen to be
    is_stopped, payoff = point.stopped(node.state), point.final_value(node.state)
    was_stopped, exits = is_stopped, []
    for pair in _exits_around(point, node, reach):
        own = []
        for is_taken, share, paid in pair:
            is_on = is_taken & (reach * share < ON_BOUNDARY) & ~was_stopped
            is_stopped, payoff = is_stopped | is_on, jnp.where(is_on, paid, payoff)
            is_taken &= ~was_stopped & ~is_on
            own.append(Exit(is_taken, jnp.where(is_taken, reach * share, 1), paid))
        exits.append((own[0], own[1]))
    return Ending((~is_stopped).astype(payoff.dtype), payoff, is_stopped, tuple(exits))


def ending_by_share(point: Pointwise, node: Node) -> Ending:
    """For a problem in years. The axis that the boundary cuts deepest decides."""
    is_stopped, payoff = point.stopped(node.state), point.final_value(node.state)
    across, is_edge = jnp.zeros_like(payoff), jnp.asarray(False)  # the share on the other side
    is_cut = is_edge
    for axis, (up, down) in enumerate(_exits_around(point, node, 0.5)):
        above = jnp.where(node.on_ceiling[axis], 0, node.gap_above[axis])
        below = jnp.where(node.on_floor[axis], 0, node.gap_below[axis])
        share = (above * (1 - up.share) + below * (1 - down.share)) / (above + below)
        is_deeper = (up.is_taken | down.is_taken) & (~is_cut | (share > across))
        across, is_cut = jnp.where(is_deeper, share, across), is_cut | is_deeper
        is_edge = jnp.where(is_deeper, node.on_ceiling[axis] | node.on_floor[axis], is_edge)
        paid = jnp.where(up.is_taken, up.payoff, down.payoff)
        payoff = jnp.where(is_deeper & ~is_stopped, paid, payoff)
    alive = jnp.where(is_stopped, across, 1 - across)
    # Many states land exactly on an edge, as on extinction, and for them it must end for sure.
    alive = jnp.where(is_edge, only_derivative(alive), alive)
    return Ending(alive, payoff, is_stopped | (alive < ON_BOUNDARY))


def while_alive(alive: Array, amount: Array) -> Array:
    """`alive` × `amount`. Where the problem has stopped, its functions need not be finite."""
    return alive * jnp.where((alive > 0) | jnp.isfinite(amount), amount, 0)


def _exits_around(point: Pointwise, node: Node, cells: float) -> list[tuple[Exit, Exit]]:
    """The exit within so many `cells`, up and down each axis. A regime has no way out."""
    ends = []
    for number, (axis, x) in enumerate(zip(node.axes, node.state, strict=True)):
        for gap in (node.gap_above[number], -node.gap_below[number]):
            ends.append(replaced(node.state, [number], [x + cells * (not axis.is_discrete) * gap]))
    # Side by side, so that `stopped` is compiled once.
    side_by_side = tuple(map(jnp.stack, zip(*ends, strict=True)))
    found = jax.vmap(lambda end: exit_between(point, node.state, end))(side_by_side)
    each = [Exit(*(part[k] for part in found)) for k in range(len(ends))]
    return list(zip(each[::2], each[1::2], strict=True))
