"""The tables of a problem that stops, as a user should read them."""

from types import ModuleType

from jaxtyping import Array

from jaxfish.control.grids.interpolation import filled_outwards
from jaxfish.control.grids.nodes import Ending
from jaxfish.control.hjb.equation import Equation
from jaxfish.core.jit.tracing import backwards, numpy_unless_traced


def presented(
    equation: Equation, times: Array | None, value: Array, policy: Array
) -> tuple[Array, Array]:
    equation = equation.ready()
    if equation.ending is None:
        return value, policy
    if times is None:
        return _presented(equation.ending, value, policy)

    def at_time(_: None, row: tuple[Array, Array, Array]) -> tuple[None, tuple[Array, Array]]:
        time, *tables = row
        return None, presented(equation.at(time), None, *tables)

    return backwards(at_time, None, (times, value, policy), equation)[1]


def at_the_node(xp: ModuleType, ending: Ending, table: Array, payoff: Array | float) -> Array:
    """A node's own value, from a `table` of means over its alive and its stopped share."""
    alive = xp.where(ending.is_over, 1, ending.alive)
    return xp.where(ending.is_over, payoff, (table - (1 - alive) * payoff) / alive)


@numpy_unless_traced
def _presented(xp: ModuleType, ending: Ending, value: Array, policy: Array) -> tuple[Array, Array]:
    """A stopped node takes its neighbour's control, which so holds up to the boundary, or 0."""
    is_alive = ending.alive > 0
    controls = [
        filled_outwards(xp.where(is_alive, u, 0), is_alive) for u in xp.moveaxis(policy, -1, 0)
    ]
    return at_the_node(xp, ending, value, ending.payoff), xp.stack(controls, axis=-1)
