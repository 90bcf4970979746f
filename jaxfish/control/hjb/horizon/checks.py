"""The effects of the grid's edges and of the quadrature, summed up to a horizon."""

from jaxtyping import Array

from jaxfish.control.chains.chain import Flows
from jaxfish.control.hjb.checks.edges import Edges, discounted, edge_marks, edges_from, unpaid
from jaxfish.control.hjb.checks.shocks import yearly_error
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.horizon.steps import as_rows, with_later, year_before
from jaxfish.core.errors import plain
from jaxfish.core.jit.tracing import array_module, backwards
from jaxfish.core.model import Scalars, as_array


def edges_over_time(equation: Equation, times: Array, value: Array, control: Scalars) -> Edges:
    """As `edge_effects`, with the discounted time up to the horizon as the whole."""
    equation, xp = equation.ready(), array_module(equation, times, value)
    times, value, discount = map(xp.asarray, (times, value, equation.point.discount))
    lengths = xp.diff(times)
    kept = 1 - discount if equation.point.is_discrete else xp.exp(-discount * lengths[0])
    rate = as_array(1 / xp.sum(lengths * kept ** xp.arange(len(lengths))), times.dtype)

    def step(later: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        time, length, later_value, u = row
        now = equation.at(time)
        noise = now.noise()
        source, moves, refills, is_too_low = edge_marks(now, noise, later_value, u, rate, value[0])
        if moves is None:
            share = plain(source) + plain(year_before(now, u, later))
        else:
            noise = with_later(now, unpaid(noise), later, length)
            share = discounted(now, noise, Flows(source, moves), later)
        return share, (refills.any(), is_too_low.any())

    rows = times[:-1], lengths, value[1:], tuple(u[:-1] for u in control)
    share, (refills, is_too_low) = backwards(step, xp.zeros_like(value[0]), rows, equation)
    return edges_from(share, refills, is_too_low, equation.ending)


def quadrature_error_over_time(
    equation: Equation, times: Array, value: Array, control: Scalars
) -> Array | None:
    if not equation.point.yearly_shocks:
        return None
    equation, xp = equation.ready(), array_module(equation, times, value)

    def step(later: Array, row: tuple) -> tuple[Array, Array]:
        time, later_value, u = row
        now = equation.at(time)
        return (plain(yearly_error(now, later_value, u)) + plain(year_before(now, u, later)),) * 2

    none = xp.zeros_like(value[0])
    rows = plain(times)[:-1], value[1:], tuple(u[:-1] for u in control)
    return as_rows(backwards(step, none, rows, equation)[1], none)
