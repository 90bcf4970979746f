"""Gaussian elimination, year by year, of a matrix that is a sum of overlapping blocks.

Each step removes a year's own states, and passes what they imply to the states that the year
shares with the next. So time and memory are linear in the years.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfish.core.laplace.series import Blocks, States


class Factor(NamedTuple):
    """All is NaN unless the matrix is positive definite.

    Given the next 1 January's states x, a year's own have the covariance `root` @ `root`.T,
    and a mean that moves by -`gain` x. `last` is such a root for the last 1 January's.
    """

    root: Float[Array, "year own own"]
    gain: Float[Array, "year own shared"]
    last: Float[Array, "shared shared"]
    log_determinant: Float[Array, ""]


def factorise(blocks: Blocks, shared: int, damping: Array | float = 0.0) -> Factor:
    """Of the matrix with `damping` added to its diagonal."""
    own = blocks.shape[1] - shared

    def eliminate(passed: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = block[:own, :own] + jnp.pad(passed, (0, own - shared))
        whitening = _inverse_root(pivot, damping)
        coupling = whitening @ block[:own, own:]
        return block[own:, own:] - coupling.T @ coupling, (whitening, coupling)

    passed, years = jax.lax.scan(eliminate, jnp.zeros((shared, shared)), blocks)
    whitening, coupling = years
    last = _inverse_root(passed, damping)
    diagonal = jnp.append(jnp.diagonal(whitening, axis1=1, axis2=2), jnp.diag(last))
    return Factor(whitening.mT, whitening.mT @ coupling, last.T, -2 * jnp.log(diagonal).sum())


def _inverse_root(matrix: Array, damping: Array | float) -> Array:
    identity = jnp.eye(len(matrix))
    return solve_triangular(jnp.linalg.cholesky(matrix + damping * identity), identity, lower=True)


def solve(factor: Factor, vector: States) -> States:
    years, own, shared = factor.gain.shape

    def forward(passed: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, entries = year
        entries = entries + jnp.pad(passed, (0, own - shared))
        return -entries @ gain, entries

    def backward(following: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gain, root, entries = year
        found = root @ (entries @ root) - gain @ following
        return found[:shared], found

    rows = vector[:-shared].reshape(years, own)
    passed, rows = jax.lax.scan(forward, jnp.zeros(shared), (factor.gain, rows))
    last = factor.last @ ((vector[-shared:] + passed) @ factor.last)
    _, rows = jax.lax.scan(backward, last, (factor.gain, factor.root, rows), reverse=True)
    return jnp.append(rows, last)


def covariance_roots(factor: Factor) -> Blocks:
    """For each year's window, R such that R @ R.T is its block of the inverse."""
    own, shared = factor.gain.shape[1:]

    def backward(following: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        root, gain = year
        whole = jnp.block([[root, -gain @ following], [jnp.zeros((shared, own)), following]])
        return jnp.linalg.cholesky(whole[:shared] @ whole[:shared].T), whole

    return jax.lax.scan(backward, factor.last, (factor.root, factor.gain), reverse=True)[1]
