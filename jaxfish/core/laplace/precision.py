"""State-space fits run in float64, whatever the caller's precision.

A small variance makes the states' Hessian too ill-conditioned for float32, and the standard errors
are differences of gradients. If the default device has no float64, they run on the CPU.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.errors import Tree
from jaxfish.core.jit.programs import Arguments, Result
from jaxfish.core.jit.tracing import is_traced, is_transformed
from jaxfish.core.settings import has_float64


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give the result's JAX arrays the caller's precision. NumPy's arrays keep theirs."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if jax.enable_x64.value:
            return function(*arguments, **keywords)
        if is_transformed():
            raise ValueError(
                "A state-space fit cannot run in float32 under jit, vmap or grad. First call "
                'jax.config.update("jax_enable_x64", True).'
            )
        device = jax.default_device.value if has_float64() else jax.local_devices(backend="cpu")[0]
        with jax.enable_x64(True), jax.default_device(device):
            result = function(*arguments, **keywords)
        if isinstance(result, dict):  # a map over the whole would sort its keys
            return cast(Result, {name: _narrowed(leaf) for name, leaf in result.items()})
        return jax.tree.map(_narrowed, result)

    return call


def as_float64(tree: Tree) -> Tree:
    """With NumPy arrays, on which work compiles nothing, for all floats that are not traced."""

    def widened(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(np.float64) if is_traced(leaf) else np.asarray(leaf, np.float64)

    return jax.tree.map(widened, tree)


def _narrowed(leaf: object) -> object:
    return jax.device_put(np.asarray(leaf)) if isinstance(leaf, jax.Array) else leaf
