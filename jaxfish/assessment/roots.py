"""Roots that are searched for without derivatives, and differentiated by the implicit rule."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.ranges import RATE

Equation: TypeAlias = Callable[[PyTree, Array], Array]  # of its inputs, and of the unknown

_FIRST_F = 0.05  # below most reference points, where the curves are steep and Newton is sure
_SEARCHES = 2  # the second gets the last digits


def f_at_zero(falling: Equation, inputs: PyTree, dtype: DTypeLike) -> tuple[Array, Array]:
    """The F at which `falling(inputs, F)` is zero, or the nearer limit; and whether it is."""
    fixed = partial(falling, without_gradient(inputs))
    lower, upper, start = (jnp.asarray(f, dtype) for f in (0, RATE.high, _FIRST_F))

    def search(_: int, f: Array) -> Array:
        return descend_to_zero(fixed, lower, upper, f, 0.0)

    def residual(inputs_and_found: PyTree, f: Array) -> Array:
        inputs, found = inputs_and_found
        return jnp.where(found, falling(inputs, f[0]), 0)[None]  # a limit has no derivative

    f = jax.lax.fori_loop(0, _SEARCHES, search, start)
    found = (fixed(lower) >= 0) & (f < upper)
    return as_root((inputs, found), f[None], equation=residual)[0], found


@eqx.filter_custom_jvp
def as_root(inputs: PyTree, root: Array, *, equation: Equation) -> Array:
    """`root`, where `equation(inputs, root)` is zero, made differentiable in `inputs`.

    The equation is traced only when a derivative is wanted.
    """
    return root


@as_root.def_jvp
def _root_derivative(primals: tuple, tangents: tuple, *, equation: Equation) -> tuple[Array, Array]:
    inputs, root = primals[0], without_gradient(primals[1])
    slope = jax.jacfwd(partial(equation, without_gradient(inputs)))(root)

    def moved(inputs: PyTree) -> Array:
        return with_root_derivative(partial(equation, inputs), root, slope)

    return eqx.filter_jvp(moved, (inputs,), (tangents[0],))
