"""Where a problem's code changes from one formula to another, so that it has a kink or a step.

A best control often sits on such a place, and its derivative must then follow it.
"""

from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.problems.scalarise import operations

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn


def _lead(entries: Array, axes: Sequence[int]) -> Array:
    """How far the largest entry is ahead of the next."""
    rows = jnp.moveaxis(entries, axes, range(len(axes)))
    ranked = jnp.sort(rows.reshape(-1, *rows.shape[len(axes) :]), axis=0)
    return jnp.diff(ranked[-2:], axis=0)


def _from_nearest(knots: Array, points: Array) -> Array:
    gaps = points.reshape(-1, 1) - knots.reshape(1, -1)
    return jnp.take_along_axis(gaps, abs(gaps).argmin(axis=1, keepdims=True), axis=1)


# For each operation, a function of its operands that is zero where its formula changes.
_SWITCHES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["abs", "norm", "relu", "sign"], lambda a, *_, **__: a),
    **dict.fromkeys(["eq", "ge", "gt", "le", "lt", "max", "min", "ne"], lambda a, b, **_: a - b),
    **dict.fromkeys(["ceil", "floor"], lambda a, **_: a - jnp.round(a)),
    **dict.fromkeys(["argmax", "reduce_max"], lambda a, axes, **_: _lead(a, axes)),
    **dict.fromkeys(["argmin", "reduce_min"], lambda a, axes, **_: _lead(-a, axes)),
    "clamp": lambda low, a, high, **_: jnp.stack([a - low, a - high]),
    "rem": lambda a, b, **_: a - b * jnp.round(a / b),
    "round": lambda a, **_: a - jnp.floor(a) - 0.5,
    "searchsorted": lambda knots, a, *_, **__: _from_nearest(knots, a),  # `interp` calls this
    "sort": lambda a, *_, dimension, **__: jnp.diff(jnp.sort(a, dimension), axis=dimension),
}
_FUNCTIONS = ("norm", "relu", "searchsorted")  # these are known by name, and not as primitives
_COMPARISONS = ("ge", "gt", "le", "lt", "sign")
_MOST = 64  # from one operation; a longer table of them would take too long to compile


def switches(function: Callable[..., PyTree], *vectors: Sequence[Array]) -> list[Array]:
    """Numbers that are zero wherever `function` changes from one formula to another."""
    return _gaps(function, vectors, _SWITCHES)


def steps(function: Callable[..., PyTree], *vectors: Sequence[Array]) -> list[Array]:
    """Those of the `switches` that come from comparisons, at which `function` may have a step."""
    return _gaps(function, vectors, _COMPARISONS)


def _gaps(
    function: Callable[..., PyTree], vectors: Sequence[Sequence[Array]], names: Container[str]
) -> list[Array]:
    found: list[Array] = []
    dtype = jnp.result_type(vectors[0][0])
    for equation, operands in operations(function, vectors, lambda e: _name(e) in names):
        if any(jnp.issubdtype(operand.dtype, jnp.floating) for operand in operands[:2]):
            gaps = _SWITCHES[_name(equation)](*operands, **equation.params).ravel().astype(dtype)
            found.extend(gaps if gaps.size <= _MOST else [gaps[abs(gaps).argmin()]])
    return found


def _name(equation: "JaxprEqn") -> str:
    """The operation's name, or that of the function which it calls."""
    name, called = equation.primitive.name, equation.params.get("name")
    if name == "custom_jvp_call":
        called = getattr(equation.params["call_jaxpr"].jaxpr.debug_info, "func_name", None)
    return called if called in _FUNCTIONS else name
