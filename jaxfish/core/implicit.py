"""Control over derivatives. A root is found without them, and given them by the implicit rule."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxfish.core.errors import Tree, warn_user


def without_gradient(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def with_slope(function: Callable[[Array], Tree], t: Array) -> tuple[Tree, Tree]:
    """A function of one number at `t`, and its derivative there."""
    return jax.jvp(function, (t,), (jnp.ones_like(t),))


def clipped(x: Array, low: Array | float, high: Array | float) -> Array:
    """As `jnp.clip`, which would halve the derivative of an `x` that is exactly on a bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def with_root_derivative(function: Callable[[Array], Array], root: Array, slope: Array) -> Array:
    """`root`, with derivatives of every order in what `function` closes over.

    `slope` is the Jacobian there. If it is singular, the root is held still.
    """
    solve = jnp.linalg.solve if len(root) > 1 else lambda matrix, vector: vector / matrix[0]
    root, slope = without_gradient((root, slope))
    singular = ~jnp.isfinite(solve(slope, jnp.max(abs(slope), axis=1))).all()
    slope = jnp.where(singular, jnp.eye(len(root), dtype=root.dtype), slope)

    def miss(x: Array) -> Array:
        found = function(x)
        return jnp.where(singular, x - root, jnp.where(jnp.isfinite(found), found, 0))

    def tangent_solve(linearised: Callable[[Array], Array], change: Array) -> Array:
        # A second derivative differentiates `linearised`, and so sees how the slope changes.
        return jax.lax.custom_linear_solve(
            linearised, change, lambda _, b: solve(slope, b), lambda _, b: solve(slope.T, b)
        )

    return jax.lax.custom_root(miss, root, lambda _, found: found, tangent_solve)


@jax.custom_jvp
def only_derivative(x: Array) -> Array:
    """Zero, with the derivative of `x`. Unless that is wanted, the work behind `x` is dropped."""
    return jnp.where(False, x, 0)  # unlike a constant, this is batched as its tangent is


only_derivative.defjvps(lambda tangent, *_: jnp.where(True, tangent, 0))


def warn_if_differentiated(tree: Tree, message: str) -> Tree:
    @jax.custom_jvp
    def watched(tracers: PyTree) -> PyTree:
        return tracers

    @watched.defjvp
    def warn(primals: PyTree, tangents: PyTree) -> PyTree:
        warn_user(message, RuntimeWarning)
        return primals[0], tangents[0]

    tracers, others = eqx.partition(tree, lambda leaf: isinstance(leaf, jax.core.Tracer))
    return eqx.combine(watched(tracers), others) if jax.tree.leaves(tracers) else tree


def held_once(tree: Tree) -> Tree:
    """`tree`, as a constant to the nearest derivative only. Those taken around that one see it.

    A derivative rule may hold a Jacobian still, but a second derivative needs to know how it moves.
    """
    return jax.tree.map(lambda x: _held_once(x) if isinstance(x, jax.core.Tracer) else x, tree)


@jax.custom_jvp
def _held_once(x: Array) -> Array:
    return x


@functools.partial(_held_once.defjvp, symbolic_zeros=True)
def _no_change(primals: PyTree, _: PyTree) -> PyTree:
    return primals[0], SymbolicZero(jax.typeof(primals[0]).to_tangent_aval())
