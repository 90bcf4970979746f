"""What the jumps that imitate a diffusion get wrong, to leading order, as an income that undoes it.

A jump that is shared among nodes adds variance, and one that an edge cuts short loses some. The
value's curvature says what that is worth. A jump of several cells also feels the fourth derivative,
which jumps of twice the length measure (Richardson's extrapolation).
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.noise import Column, Reach, columns_at
from jaxfish.control.grids.axis import take
from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.model import Scalars

_RICHARDSON = 2**2 - 1  # a jump of twice the length has four times the error


def noise_bias(
    node: Node, point: Pointwise, reach: Reach, values: Array, value: Array, bends: Scalars
) -> Array:
    """`values` is the flat table of which `value` and `bends` are the node's own."""
    income, columns = jnp.zeros_like(value), columns_at(point, node, reach)
    for column, axes in zip(columns, point.structure.noise_axes, strict=True):
        excess = _worth_of_excess(node, column, axes, bends)
        income -= excess
        if len(axes) == 1 and reach.along_axis is None:
            continue
        longer = column.doubled(point, node)
        near = _gain(column, values, value) - excess
        far = _gain(longer, values, value) - _worth_of_excess(node, longer, axes, bends)
        # Where the two differ by more than their size, the value is not smooth over a jump.
        by_length = jnp.clip(near - far, -abs(near), abs(near)) / _RICHARDSON
        is_stopped = longer.sides[0].stops | longer.sides[1].stops
        income += jnp.where((column.cells > 1) & ~is_stopped, by_length, 0)
    return income if node.ending is None else node.ending.if_alive(income)


def _gain(column: Column, values: Array, value: Array) -> Array:
    gains = (rate * (take(values, target) - value) for target, rate in column.jumps)
    return sum(gains, jnp.zeros_like(value))


def _worth_of_excess(node: Node, column: Column, axes: tuple[int, ...], bends: Scalars) -> Array:
    """Half the curvature times the variance that the jumps have, and the diffusion has not."""
    total = jnp.zeros_like(node.state[0])
    for number in axes:
        axis, x, above = node.axes[number], node.state[number], node.gap_above[number]
        for side in column.sides:
            wanted = side.length * column.shock[number]
            low, high, fraction = axis.locate(x + wanted)
            width = axis.spacing if axis.nodes is None else axis.at(high) - axis.at(low)
            made = wanted if axis.wraps else jnp.clip(wanted, axis.first - x, axis.last - x)
            excess = (made / above) ** 2 - (wanted / above) ** 2
            if len(axes) > 1:
                excess += fraction * (1 - fraction) * (width / above) ** 2
            total += jnp.where(side.stops, 0, side.rate * excess * bends[number])
    return total
