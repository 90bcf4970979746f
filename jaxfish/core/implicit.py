"""Derivatives of a root: search without them, and then use the implicit function theorem."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import Tree


def without_gradient(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)


def with_root_derivative(function: Callable[[Array], Array], root: Array, slope: Array) -> Array:
    """`root`, differentiable in what `function` closes over. `slope` is the Jacobian there."""
    miss = function(root)
    miss = jnp.where(jnp.isfinite(miss), miss, 0)
    solve = jnp.linalg.solve if len(root) > 1 else lambda matrix, vector: vector / matrix[0]
    singular = ~jnp.isfinite(solve(slope, jnp.max(abs(slope), axis=1))).all()
    slope = jnp.where(singular, jnp.eye(len(root), dtype=root.dtype), slope)
    miss -= jax.lax.stop_gradient(miss)
    return root - _only_derivative(solve(slope, jnp.where(singular, 0, miss)))


@jax.custom_jvp
def _only_derivative(zero: Array) -> Array:
    """Lets the compiler drop all the work behind `zero`, unless a derivative is wanted."""
    return jnp.where(False, zero, 0)  # unlike a constant, this is batched as its tangent is


_only_derivative.defjvps(lambda tangent, *_: jnp.where(True, tangent, 0))
