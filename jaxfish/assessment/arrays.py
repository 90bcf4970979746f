"""Checks and small sums on tables by year and age, which compile nothing unless they are traced.

A sum over a few thousand cells takes NumPy microseconds. As a program it would take a tenth of a
second to compile, and again for each number of years.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.core.errors import Tree, fail_if, known
from jaxfish.core.model import as_array
from jaxfish.core.programs import program

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def numpy_unless_traced(
    function: Callable[Concatenate[ModuleType, Arguments], Result],
) -> Callable[Arguments, Result]:
    """Supply the first argument, `xp`: `numpy`, or `jax.numpy` under `jit`, `vmap` or `grad`.

    The results are JAX arrays either way.
    """

    @program
    @functools.wraps(function)
    def traced(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(jnp, *arguments, **keywords)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _is_traced((arguments, keywords)):
            return traced(*arguments, **keywords)
        given, named = _each_array(np.asarray, (arguments, keywords))
        with np.errstate(all="ignore"):  # JAX is silent about NaN, too
            return on_device(function(np, *given, **named))

    return call


def on_device(tree: Tree) -> Tree:
    """`tree` with JAX arrays for NumPy's. Their numbers can still be read inside `jit`."""
    with jax.ensure_compile_time_eval():
        return _each_array(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def readable(array: Array) -> Array:
    """For checks: the numbers in NumPy if they can be read, or else the traced array."""
    numbers: Any = known(array)
    return array if numbers is None else numbers


def as_table(given: Any, dtype: DTypeLike) -> Array:
    """An array from numbers, lists, or a table of pandas or xarray."""
    return as_array(getattr(given, "values", given), dtype)


def spread(name: str, given: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`given`, repeated to fill `shape`."""
    array = as_table(given, dtype)
    try:
        return array if array.shape == shape else _broadcast(array, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.") from None


def positive(name: str, given: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`spread` for numbers that must be finite and above zero."""
    array = spread(name, given, shape, dtype)
    seen = readable(array)
    return fail_if(array, ~(seen > 0) | (seen == np.inf), f"{name} must be greater than zero.")


@numpy_unless_traced
def _broadcast(xp: ModuleType, array: Array, shape: tuple[int, ...]) -> Array:
    return xp.broadcast_to(array, shape)


def _is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _each_array(function: Callable[[Array], Any], tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, tree)
