"""Tables by year and age, from whatever a user passes."""

from types import ModuleType

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.core.errors import fail_unless_positive
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import as_array
from jaxfish.core.ranges import POSITIVE, Range


def as_table(given: ArrayLike, dtype: DTypeLike) -> Array:
    """An array from numbers, lists, or a table of pandas or xarray."""
    return as_array(getattr(given, "values", given), dtype)


def spread(name: str, given: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`given`, repeated to fill `shape`."""
    array = as_table(given, dtype)
    try:
        return array if array.shape == shape else _broadcast(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


def usual_ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> float:
    """The median of `top / bottom` where both are above zero, or `otherwise` if they never are."""
    both = (top > 0) & (bottom > 0)
    ratios = top[both] / bottom[both]
    return float(np.median(ratios)) if both.any() else otherwise


def positive(
    name: str, given: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike, within: Range = POSITIVE
) -> Array:
    """`spread` for numbers that must be above zero. That much is checked under `jit` too."""
    within.above_zero().require(name, as_table(given, dtype))
    array = spread(name, given, shape, dtype)
    return fail_unless_positive(array, f"{name} must be greater than zero.", finite=True)


@numpy_unless_traced
def _broadcast(xp: ModuleType, array: Array, shape: tuple[int, ...]) -> Array:
    return xp.broadcast_to(array, shape)
