"""Powers with finite derivatives at zero, and fast elementary functions in float64.

XLA calls the C library for each float64 power, `log` and `expm1`, which takes most of a control
step or a VPA. The series here vectorise, and agree with it to about 1e-14.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, PyTree

# Their sum is log 2, and a whole multiple of the first is exact (Cody and Waite's reduction).
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD  # √½ as a float64
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # of a float64
_LEAST_LOG, _MOST_LOG = -708, 709  # between these, exp gives a normal float64
_LAST_ORDER = 17  # of the series for atanh
_TINY_64, _TINY_32 = 1e-60, 1e-12  # these stand for zero, and one over their cube is still finite
_SQUARINGS, _BELL_TERMS = 7, 6  # exp(y) is the 128th power of a Taylor series at y / 128


def power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """`base ** exponent`, differentiated at zero as if the base were tiny."""
    dtype = jnp.result_type(float, base, exponent)
    return _guarded_power(jnp.asarray(base, dtype), jnp.asarray(exponent, dtype))


@jax.jit
def _guarded_power(base: Array, exponent: Array) -> Array:
    """`forms` knows this by its name, and so does not take the guard for a step."""
    near = _power(_off_zero(base), exponent)
    at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, jnp.inf)).astype(base.dtype)
    # A steep negative power of the tiny base overflows, and is then infinite already.
    return near - lax.stop_gradient(jnp.where((base == 0) & (near != jnp.inf), near - at_zero, 0))


def root(x: ArrayLike) -> Array:
    """The square root, differentiated at zero as if `x` were tiny."""
    x = jnp.asarray(x, jnp.result_type(float, x))
    near = jnp.sqrt(_off_zero(x))
    return near - lax.stop_gradient(jnp.where(x == 0, near, 0))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a number above zero."""
    return _log(x) if x.dtype == jnp.float64 else jnp.log(x)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """exp(x) - 1, for x below 709."""
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    scale, even, odd = _pade(x)
    return (scale * (2 * odd) + (scale - 1) * (even - odd)) / (even - odd)


expm1.defjvps(lambda tangent, result, _: tangent * (result + 1))


@jax.custom_jvp
def bell(x: Array) -> Array:
    """exp(-x² / 2), to within 1e-13 of its peak. It saves the observed sea a fifth of its time."""
    if x.dtype != jnp.float64:
        return jnp.exp(-0.5 * x * x)
    small = jnp.maximum(x * x * (-0.5 / 2**_SQUARINGS), -1)
    result = jnp.ones_like(x)
    for order in range(_BELL_TERMS, 0, -1):
        result = 1 + small * (1 / order) * result
    for _ in range(_SQUARINGS):
        result *= result
    return result


bell.defjvps(lambda tangent, result, x: -tangent * x * result)


def _off_zero(x: Array) -> Array:
    return x + jnp.where(x == 0, _TINY_64 if x.dtype == jnp.float64 else _TINY_32, 0).astype(
        x.dtype
    )


@jax.custom_jvp
@jax.jit
def _power(base: Array, exponent: Array) -> Array:
    if base.dtype != jnp.float64:
        size = jnp.exp(exponent * jnp.log(abs(base)))
        return _sign(base, exponent) * size
    return _exp(exponent * _log(abs(base)), _sign(base, exponent))


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_rule(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (base, exponent), (d_base, d_exponent) = primals, tangents
    result = _power(base, exponent)
    terms = []
    if not isinstance(d_base, SymbolicZero):
        terms.append(d_base * exponent * (1 / base))
    if not isinstance(d_exponent, SymbolicZero):
        terms.append(d_exponent * jnp.log(abs(base)))
    return result, result * sum(terms[1:], terms[0])


def _sign(base: Array, exponent: Array) -> Array:
    odd = exponent - 2 * jnp.floor(exponent * 0.5)
    negative = jnp.where(odd == 0, 1, jnp.where(odd == 1, -1, jnp.nan))
    return jnp.where(base < 0, negative, 1).astype(base.dtype)


def _log(x: Array) -> Array:
    """With x = 2ⁿ m and m near 1, log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    twos = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (twos << _MANTISSA_BITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    # Estrin's scheme: the terms pair up, where Horner's would make each wait for the last.
    terms: list[Any] = [2 / order for order in range(1, _LAST_ORDER, 2)]
    scale = ratio * ratio
    while len(terms) > 1:
        terms = [low + high * scale for low, high in zip(terms[::2], terms[1::2], strict=True)]
        scale = scale * scale
    series = terms[0] + 2 / _LAST_ORDER * scale
    return jnp.where(x < jnp.inf, twos.astype(x.dtype) * math.log(2) + ratio * series, x)


def _exp(x: Array, factor: Array) -> Array:
    scale, even, odd = _pade(x)
    scale = jnp.where(x > _MOST_LOG, jnp.inf, jnp.where(x < _LEAST_LOG, 0, scale))
    return factor * scale * (even + odd) / (even - odd)


def _pade(x: Array) -> tuple[Array, Array, Array]:
    """With x = n log 2 + r: 2ⁿ, and the even and odd parts of exp r's (6, 6) Padé numerator."""
    inside = jnp.clip(x, float(_LEAST_LOG), float(_MOST_LOG))
    twos = jnp.floor(inside * (1 / math.log(2)) + 0.5)
    rest = inside - twos * _LN2_HIGH - twos * _LN2_LOW
    square = rest * rest
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = rest * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    bits = (twos.astype(jnp.int64) + _EXPONENT_BIAS) << _MANTISSA_BITS
    return lax.bitcast_convert_type(bits, jnp.float64), even, odd
