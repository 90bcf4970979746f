"""The tridiagonal systems of all the lines along one axis, side by side.

The diagonal is never formed, but only its surplus over the other two entries. So nothing is
subtracted, and float32 holds a tiny discount beside large rates (Grassmann et al. 1985).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.control.grids.nodes import shifted
from jaxfish.core.xla.fusion import as_one_kernel

Solver: TypeAlias = Callable[[Array, Array], Array]  # of the rate and the source


class Tridiagonal(NamedTuple):
    """(lost + rate × stay) x + up (x - the next x) + down (x - the one before) = source."""

    up: Array
    down: Array
    lost: Array
    stay: Array


def by_elimination(system: Tridiagonal, axis: int, transposed: bool) -> Solver:
    """Thomas's algorithm, which takes the nodes of a line in turn, as suits a CPU."""
    shape = jnp.moveaxis(system.up, axis, 0).shape

    def as_rows(table: Array) -> Array:
        return jnp.moveaxis(table, axis, 0).reshape(shape[0], -1)

    rows = Tridiagonal(*map(as_rows, system))
    ahead, behind = rows.up, rows.down
    if transposed:  # the pivots stay the same
        ahead, behind = shifted(rows.down, 0, 1, False), shifted(rows.up, 0, -1, False)

    def solve(rate: Array, source: Array) -> Array:
        surplus = rows.lost + rate * rows.stay
        found = as_one_kernel(_eliminated)(
            rows.up, rows.down, surplus, ahead, behind, as_rows(source)
        )
        return jnp.moveaxis(found.reshape(shape), 0, axis)

    return solve


def _eliminated(
    up: Array, down: Array, surplus: Array, ahead: Array, behind: Array, source: Array
) -> Array:
    def pivot(kept: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        up, down, surplus = row
        own = surplus + down * kept
        inverse = 1 / (own + up)
        return own * inverse, inverse

    def carry(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own, share = row
        return (own + share * before,) * 2

    zero = jnp.zeros_like(source[0])
    _, inverse = lax.scan(pivot, zero, (up, down, surplus))
    _, forward = lax.scan(carry, zero, (source * inverse, behind * inverse))
    return lax.scan(carry, zero, (forward, ahead * inverse), reverse=True)[1]


def by_halving(system: Tridiagonal, axis: int, transposed: bool) -> Solver:
    """Parallel cyclic reduction: each round couples a node to those twice as far away."""

    def solve(rate: Array, source: Array) -> Array:
        up, down, surplus = system.up, system.down, system.lost + rate * system.stay
        for reach in (2**k for k in range((source.shape[axis] - 1).bit_length())):

            def around(table: Array, reach: int = reach) -> list[Array]:
                return [shifted(table, axis, step, False) for step in (reach, -reach)]

            next_inverse, last_inverse = around(1 / (surplus + up + down))
            of_next, of_last = up * next_inverse, down * last_inverse
            surplus, source = (
                table + of_next * around(table)[0] + of_last * around(table)[1]
                for table in (surplus, source)
            )
            up, down = of_next * around(up)[0], of_last * around(down)[1]
        return source / surplus

    def solve_transposed(rate: Array, source: Array) -> Array:
        return jax.linear_transpose(lambda source: solve(rate, source), source)(source)[0]

    return solve_transposed if transposed else solve
