"""A chain's slow modes, from the small chain that its lumps of nodes make.

Noise in proportion to a stock dies away towards the floor of its axis. Each grid line there mixes
only slowly with the next, and is a slow mode by itself, so the lumps are thinnest at the floor.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain, stacked
from jaxfish.control.grids.axis import take

_MOST_LUMPS = 520  # their matrix is inverted
_MOST_ON_AXIS = 40  # one state needs no more
_GRADING = 0.4  # a lump's number grows as this power of its distance from the floor
_LEAST_LOSS = 1e-7  # float32's rounding; discounting never quite vanishes from a node


def lumped_solver(chain: Chain, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """Solves x = source + chain · x on average over each lump, with one x for the whole lump."""
    lump, count = _lumps(shape)
    # Built from what leaves each lump, the diagonal has nothing to cancel.
    lost = jnp.maximum(1 - chain.leaving_rate(), _LEAST_LOSS).ravel()
    target, rate = stacked(chain.as_jumps())
    pair = count * lump[None, :] + take(lump, target)
    flows = jnp.zeros(count * count, lost.dtype).at[pair].add(rate, mode="promise_in_bounds")
    flows = jnp.where(jnp.eye(count, dtype=bool), 0, flows.reshape(count, count))
    leaving = jax.ops.segment_sum(lost, lump, count) + flows.sum(axis=1)
    factors = jax.scipy.linalg.lu_factor(jnp.diag(leaving) - flows)

    def solve(source: Array) -> Array:
        totals = jax.ops.segment_sum(source.ravel(), lump, count)
        return take(jax.scipy.linalg.lu_solve(factors, totals), lump).reshape(shape)

    return solve


def _lumps(shape: tuple[int, ...]) -> tuple[Array, int]:
    """The lump of each node in the flattened grid, and how many there are."""
    most = min(math.floor(_MOST_LUMPS ** (1 / len(shape))), _MOST_ON_AXIS)
    lump, count = jnp.zeros(1, jnp.int32), 1
    for nodes in shape:
        graded = np.ceil((most - 1) * np.linspace(0, 1, nodes) ** _GRADING)
        used, index = np.unique(graded, return_inverse=True)
        lump = (len(used) * lump[:, None] + jnp.asarray(index, jnp.int32)[None, :]).ravel()
        count *= len(used)
    return lump, count
