"""Linear maps that are traced only if their result, or their transpose, is wanted.

A derivative rule must give a tangent for every result. JAX traces them all, and drops those that
nobody asked for only when it compiles. For the gradient of a solved value, that would mean tracing
the policy's derivative, which takes longer than all the rest. So such a map is one opaque primitive
until it is evaluated, and reverse mode compiles only the transposes that a cotangent reaches.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.core.jit.programs import Structure, program, split


class _Map(NamedTuple):
    """A function of flat arrays: first `fixed_count` that it depends on, and then the tangents."""

    function: Callable[[PyTree, PyTree], Array]
    arguments: Structure
    fixed_count: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def apply(self, *arrays: Array) -> Array:
        return self.function(*self.arguments.filled(list(arrays)))


def deferred(
    function: Callable[[PyTree, PyTree], Array], fixed: PyTree, tangents: PyTree, like: Array
) -> Array:
    """`function(fixed, tangents)`, which is linear in `tangents` and shaped `like` an array."""
    arguments, arrays = split((fixed, tangents))
    linear = _Map(function, arguments, len(split(fixed)[1]), like.shape, like.dtype)
    if _primitive is None:
        return _applied(linear, arrays)
    return _primitive.bind(*arrays, linear=linear)


@program
def _applied(linear: _Map, arrays: list[Array]) -> Array:
    return linear.apply(*arrays)


@program
def _transposed(linear: _Map, fixed: list[Array], types: list[tuple], cotangent: Array) -> tuple:
    tangents = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types]
    return jax.linear_transpose(functools.partial(linear.apply, *fixed), *tangents)(cotangent)


def _new_primitive() -> "jax.extend.core.Primitive | None":
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir
    from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes

    def apply(*arrays: Array, linear: _Map) -> Array:
        return _applied(linear, list(arrays))

    def transpose(cotangent: Array, *arrays: PyTree, linear: _Map) -> list:
        if isinstance(cotangent, Zero):
            return [None] * len(arrays)
        fixed, tangents = list(arrays[: linear.fixed_count]), arrays[linear.fixed_count :]
        types = [t.aval if is_undefined_primal(t) else t for t in tangents]
        found = _transposed(linear, fixed, [(t.shape, t.dtype) for t in types], cotangent)
        wanted = map(is_undefined_primal, tangents)
        return [None] * len(fixed) + [c if w else None for c, w in zip(found, wanted, strict=True)]

    def jvp(arrays: tuple, changes: tuple, linear: _Map) -> tuple[Array, Array | Zero]:
        changes = tuple(None if isinstance(change, Zero) else change for change in changes)
        result, change = eqx.filter_jvp(linear.apply, tuple(arrays), changes)
        return result, Zero(jax.typeof(result)) if change is None else change

    def batch(arrays: tuple, axes: tuple, linear: _Map) -> tuple[Array, int]:
        return jax.vmap(functools.partial(apply, linear=linear), tuple(axes))(*arrays), 0

    primitive = Primitive("deferred")
    primitive.def_impl(apply)
    primitive.def_abstract_eval(lambda *_, linear: jax.core.ShapedArray(linear.shape, linear.dtype))
    mlir.register_lowering(primitive, mlir.lower_fun(apply, multiple_results=False))
    primitive_transposes[primitive], primitive_jvps[primitive] = transpose, jvp
    batching.primitive_batchers[primitive] = batch
    return primitive


try:
    _primitive = _new_primitive()
except (ImportError, AttributeError):  # this JAX defines primitives in another way
    _primitive = None
