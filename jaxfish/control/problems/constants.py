"""Carry out a traced operation on constants, while the code around it is still being traced."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn


def _broadcast(x: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    x: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: tuple | None
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: tuple) -> np.ndarray:
    first = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: tuple) -> np.ndarray:
    if any(min(low, high) < 0 or inner for low, high, inner in padding_config):
        raise TypeError  # left to JAX
    return np.pad(x, [(low, high) for low, high, _ in padding_config], constant_values=filler)


def _reshape(x: np.ndarray, new_sizes: tuple, dimensions: tuple | None, **_: object) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# JAX would compile each operation by itself, so the ones that most models use are done in NumPy.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "dynamic_slice": _dynamic_slice,
    "eq": np.equal,
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "lt": np.less,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def evaluated(equation: "JaxprEqn", inputs: Sequence[Any]) -> list[np.ndarray]:
    """The results of `equation` for `inputs`, which need not have the types it was traced with."""
    primitive = equation.primitive
    try:
        result = _IN_NUMPY[primitive.name](*map(np.asarray, inputs), **equation.params)
    except (KeyError, TypeError):  # another operation, or one that this JAX gives other parameters
        with jax.ensure_compile_time_eval():
            result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(map(np.asarray, result if primitive.multiple_results else [result]))
