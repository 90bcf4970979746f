"""Whether a policy jumps between neighbouring nodes, as a bang-bang policy does.

As a parameter changes, such a jump moves one node at a time. The value on the grid then has a
kink at each move, and between the kinks it lacks the curvature that the true value has.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.grids.nodes import Node, shifted
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalars

_SAME = 1e-4  # of a control's size: neighbours that differ less have the same one
_ROUNDING = 100  # in units of eps × the objective's terms
_POINTS = 9  # from one node's control to its neighbour's


@program
def has_jumps(equation: Equation, value: Array, control: Scalars) -> Array:
    sides = equation.over_nodes(_sides_at, (), (control,))
    above = [
        jax.tree.map(lambda table, axis=axis: shifted(table, axis, 1, True), (control, sides))
        for axis in range(value.ndim)
    ]
    return equation.stencil_map(_jumps_at)(value, (), (control, sides, above)).any()


def _sides_at(node: Node, local: Local, u: Scalars) -> Scalars:
    """For each control: -1 on its lower bound, 1 on its upper, 0 between, and NaN if they meet."""
    return tuple(
        jnp.where(low < high, (v >= high).astype(v.dtype) - (v <= low), jnp.nan)
        for v, low, high in zip(u, *local.point.bounds(node.state), strict=True)
    )


def _jumps_at(
    stencil: Stencil, local: Local, u: Scalars, sides: Scalars, above: list[tuple[Scalars, Scalars]]
) -> Array:
    jumps = jnp.asarray(False)
    for axis, (other, other_sides) in enumerate(above):
        if stencil.node.axes[axis].is_discrete:
            continue
        for group in local.point.structure.groups:
            objective = Hamiltonian(local.point, stencil, group)
            start, end = objective.own(u), objective.own(other)
            side, other_side = objective.own(sides), objective.own(other_sides)
            # Along a bound, or from where there is no choice, a control changes without a jump.
            is_free = side * other_side <= 0
            is_free &= abs(end - start) > _SAME * (abs(start) + abs(end))
            is_between = ~stencil.node.on_ceiling[axis] & is_free.any()
            change = jnp.where(is_free, end - start, 0)
            jumps |= is_between & _is_flat_or_convex(objective, u, change)
    return jumps if stencil.node.ending is None else jumps & ~stencil.node.ending.is_over


def _is_flat_or_convex(objective: Hamiltonian, u: Scalars, change: Array) -> Array:
    """Whether the objective fails to bend downwards somewhere along a `change` from `u`."""
    rising = objective.rising(u)

    def height(share: Array) -> Array:
        v = objective.with_own(u, objective.own(u) + share * change)
        return objective(v, rising) if objective.stencil.is_linear else objective.reward(v)

    shares = jnp.linspace(0, 1, _POINTS, dtype=change.dtype)
    heights = jax.vmap(height)(shares)
    curvatures = jax.vmap(jax.jacfwd(jax.jacfwd(height)))(shares[1:-1])
    # A step, such as a fixed cost, has no curvature, and shows only in the heights.
    rounding = _ROUNDING * jnp.finfo(change.dtype).eps * objective.flow(jnp.max(abs(heights)))
    return (curvatures >= 0).any() | (jnp.diff(heights, 2) > rounding).any()
