"""Reading a sharded table at nearby nodes, with only a few rows sent between devices.

XLA cannot know that an index stays near, and would send every device the whole table.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.axis import take


def reader(values: Array, devices: int, reach: int | None, wraps: bool) -> Callable[[Array], Array]:
    """A function from a table of flat indices to the `values` there.

    The first axis is split over the `devices`. No index is more than `reach` rows from its node.
    """
    size, width = len(values), math.prod(values.shape[1:])
    rows = -(-size // devices)
    padding = devices * rows - size
    halo = size if reach is None else reach + wraps * padding
    if devices == 1 or halo > rows:
        return functools.partial(take, values.ravel())

    def by_device(table: Array) -> Array:
        padded = jnp.pad(table.reshape(size, width), [(0, padding), (0, 0)])
        return padded.reshape(devices, rows * width)

    own = by_device(values)
    before, after = jnp.roll(own[:, -halo * width :], 1, 0), jnp.roll(own[:, : halo * width], -1, 0)
    windows = jnp.concatenate([before, own, after], axis=1)
    first = (jnp.arange(devices, dtype=jnp.int32)[:, None] * rows - halo) * width

    def read(index: Array) -> Array:
        within = jnp.minimum((by_device(index) - first) % own.size, windows.shape[1] - 1)
        return jax.vmap(take)(windows, within).reshape(-1, width)[:size].reshape(values.shape)

    return read
