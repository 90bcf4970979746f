"""Derivatives of a root: search without them, and then use the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import Tree


def without_gradient(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def with_root_derivative(function: Callable[[Array], Array], root: Array, slope: Array) -> Array:
    """`root`, differentiable in what `function` closes over. `slope` is the Jacobian there."""
    miss = function(root)
    miss = jnp.where(jnp.isfinite(miss), miss, 0)
    solve = jnp.linalg.solve if len(root) > 1 else lambda matrix, vector: vector / matrix[0]
    singular = ~jnp.isfinite(solve(slope, jnp.max(abs(slope), axis=1))).all()
    slope = jnp.where(singular, jnp.eye(len(root), dtype=root.dtype), slope)
    miss -= jax.lax.stop_gradient(miss)
    return root - only_derivative(solve(slope, jnp.where(singular, 0, miss)))


@jax.custom_jvp
def only_derivative(x: Array) -> Array:
    """Zero, with the derivative of `x`. Unless that is wanted, the work behind `x` is dropped."""
    return jnp.where(False, x, 0)  # unlike a constant, this is batched as its tangent is


only_derivative.defjvps(lambda tangent, *_: jnp.where(True, tangent, 0))
