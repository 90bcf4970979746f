"""Rewrite a function of short vectors as a function of their entries.

Users write `jnp.array([f, g]) - u`. Mapped over a million nodes, that stacking and slicing stops
XLA from fusing, and it hides which control reaches which state. Replaying the function entry by
entry cures both. An operation not listed here runs unchanged on re-stacked entries, which is
always right and only costs speed. Powers and roots are swapped for ones that are safe at zero.
On a JAX whose jaxprs cannot be read, the whole function runs unchanged.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.control.problems.constants import evaluated
from jaxfish.core.model import Scalars
from jaxfish.core.xla.power import power, root

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn

_LONGEST = 64  # past this, unrolling costs more to compile than it saves

_ELEMENTWISE = """
    abs add add_any and atan atan2 cbrt clamp convert_element_type copy cos cosh div eq erf exp exp2
    expm1 ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rsqrt
    select_n sign sin sinh sqrt square stop_gradient sub tan tanh
""".split()
_LAYOUT = """
    broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose unstack
""".split()
# Operations that only move entries about, with the operands that are data (the rest are indices).
_MOVES = dict.fromkeys(_LAYOUT, slice(None)) | {
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "gather": slice(1),
    "scatter": slice(0, 3, 2),
}
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_prod": jnp.multiply,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
}


class _Entries(list):
    """An array held as the flat list of its scalars."""


_Value: TypeAlias = Any  # entries, a traced array, or a constant of any kind that a jaxpr holds
_Watch: TypeAlias = Callable[["JaxprEqn", list[_Value]], None] | None


def scalarised(function: Callable[..., PyTree], *vectors: Sequence[Array]) -> list[Scalars]:
    """The flat entries of each output of `function`, given the entries of each argument."""
    if _can_replay():
        return _replayed(function, vectors)
    outputs = function(*(jnp.stack(list(vector)) for vector in vectors))
    return [tuple(jnp.ravel(output)) for output in jax.tree.leaves(outputs)]


def operations(
    function: Callable[..., PyTree],
    vectors: Sequence[Sequence[Array]],
    is_wanted: Callable[["JaxprEqn"], bool],
) -> list[tuple["JaxprEqn", list[Array]]]:
    """The wanted operations in `function`, each with the operands that `vectors` give it."""
    found = []

    def note(equation: "JaxprEqn", inputs: list[_Value]) -> None:
        if is_wanted(equation) and not all(map(_is_constant, inputs)):
            found.append((equation, list(map(jnp.asarray, _stacked(equation, inputs)))))

    if _can_replay():
        _replayed(function, vectors, note)
    return found


def always_zero(function: Callable[[Array], PyTree], length: int, dtype: DTypeLike) -> list[bool]:
    """For each entry of `function`'s result, whether the code itself makes it zero."""
    found: list[bool] = []

    def look(x: Array) -> None:
        (entries,) = scalarised(function, tuple(x))
        found.extend(_is_constant(entry) and float(entry) == 0 for entry in entries)

    jax.eval_shape(look, jax.ShapeDtypeStruct((length,), dtype))
    return found


@functools.cache
def _can_replay() -> bool:
    """Whether this JAX's jaxprs can be replayed. They are not promised to keep their form."""

    def sample(x: Array) -> Array:
        return jnp.where(x > 1, x[::-1], (jnp.sqrt(x) + x @ x) ** 1.5)

    def replayed(*x: Array) -> Array:
        return jnp.stack(_replayed(sample, [x])[0])

    try:
        return jax.eval_shape(replayed, np.float32(1), np.float32(2)).shape == (2,)
    except (AttributeError, KeyError, TypeError):
        return False


def _replayed(
    function: Callable[..., PyTree], vectors: Sequence[Sequence[Array]], watch: _Watch = None
) -> list[Scalars]:
    shapes = [jax.ShapeDtypeStruct((len(v),), jnp.result_type(v[0])) for v in vectors]
    jaxpr = jax.make_jaxpr(function)(*shapes)
    return [tuple(_split(out)) for out in _replay(jaxpr, [_Entries(v) for v in vectors], watch)]


def _replay(closed: "ClosedJaxpr", arguments: Sequence[_Value], watch: _Watch) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> _Value:
        return var.val if hasattr(var, "val") else values[var]

    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if watch is not None:
            watch(equation, inputs)
        if equation.primitive.name == "jit":
            results = _replay(equation.params["jaxpr"], inputs, watch)
        else:
            results = _evaluate(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _evaluate(equation: "JaxprEqn", inputs: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if not any(isinstance(value, _Entries) for value in inputs):
        types = [_type(var).dtype for var in equation.outvars]
        is_index = all(jnp.issubdtype(t, jnp.integer) or t == np.bool_ for t in types)
        is_fill = name == "broadcast_in_dim" and math.prod(equation.params["shape"]) <= _LONGEST
        if (is_index or is_fill) and all(map(_is_constant, inputs)) and not equation.effects:
            return list(map(np.ndarray.astype, evaluated(equation, inputs), types))
        return _bind(equation, inputs)
    sizes = [math.prod(_type(var).shape) for var in (*equation.invars, *equation.outvars)]
    if min(sizes) > 0 and max(sizes) <= _LONGEST and (results := _by_entry(equation, inputs)):
        return results
    outputs = _bind(equation, _stacked(equation, inputs))
    return [_split(out) if 0 < out.size <= _LONGEST else out for out in outputs]


def _stacked(equation: "JaxprEqn", inputs: list[_Value]) -> list[_Value]:
    return [
        jnp.stack(value).reshape(_type(var).shape) if isinstance(value, _Entries) else value
        for value, var in zip(inputs, equation.invars, strict=True)
    ]


def _by_entry(equation: "JaxprEqn", inputs: list[_Value]) -> list[_Entries] | None:
    name, parameters = equation.primitive.name, equation.params
    shapes = [_type(var).shape for var in equation.invars]
    positions = [np.arange(math.prod(shape)).reshape(shape) for shape in shapes]
    if name in _ELEMENTWISE:
        return [_Entries(_bind(equation, scalars)[0] for scalars in _operands(equation, inputs))]
    if name in _MOVES:
        return _moved(equation, inputs, range(len(inputs))[_MOVES[name]])
    if name == "scatter-add" and parameters["unique_indices"] and _is_constant(inputs[1]):
        with jax.ensure_compile_time_eval():
            empty, labels = np.zeros(shapes[0], np.int32), jnp.int32(positions[2] + 1)
            added = np.ravel(
                jax.lax.scatter_add(empty, inputs[1], labels, parameters["dimension_numbers"])
            )
        base, updates = _split(inputs[0]), _split(inputs[2])
        return [_Entries(b + updates[i - 1] if i else b for b, i in zip(base, added, strict=True))]
    if name in _REDUCTIONS:
        entry, fold = _split(inputs[0]), _REDUCTIONS[name]
        rows = _rows(positions[0], parameters["axes"])
        return [_Entries(functools.reduce(fold, [entry[i] for i in row]) for row in rows)]
    if name == "dot_general" and not parameters["dimension_numbers"][1][0]:
        left, right = map(_split, inputs)
        rows, columns = map(_rows, positions, parameters["dimension_numbers"][0])
        products = (
            [left[i] * right[j] for i, j in zip(row, column, strict=True)]
            for row in rows
            for column in columns
        )
        return [_Entries(functools.reduce(jnp.add, terms) for terms in products)]
    return None


def _operands(equation: "JaxprEqn", inputs: list[_Value]) -> list[list[_Value]]:
    """The scalars that an elementwise operation takes for each entry of its result."""
    shapes = [_type(var).shape for var in equation.invars]
    positions = np.broadcast_arrays(*(np.arange(math.prod(s)).reshape(s) for s in shapes))
    entries, picks = list(map(_split, inputs)), zip(*map(np.ravel, positions), strict=True)
    return [[entry[i] for entry, i in zip(entries, pick, strict=True)] for pick in picks]


def _moved(equation: "JaxprEqn", inputs: list[_Value], data: range) -> list[_Entries] | None:
    """Learn where entries go by running the operation on their labels."""
    if not all(_is_constant(value) for i, value in enumerate(inputs) if i not in data):
        return None
    pool: list[Array] = []
    labels = list(inputs)
    for i in data:
        shape = _type(equation.invars[i]).shape
        labels[i] = len(pool) + np.arange(math.prod(shape), dtype=np.float32).reshape(shape)
        pool += _split(inputs[i])
    moved = [result.ravel() for result in evaluated(equation, labels)]
    if equation.params.get("fill_value") is not None or np.isnan(np.concatenate(moved)).any():
        return None
    return [_Entries(pool[int(label)] for label in result) for result in moved]


def _rows(positions: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """One row for each entry that is left when `axes` are summed over."""
    summed = math.prod(positions.shape[axis] for axis in axes)
    return np.moveaxis(positions, axes, range(-len(axes), 0)).reshape(-1, summed)


def _bind(equation: "JaxprEqn", inputs: Sequence[_Value]) -> list[_Value]:
    primitive = equation.primitive
    if primitive.name == "select_n" and _is_constant(inputs[0]) and np.ndim(inputs[0]) == 0:
        return [inputs[1 + int(inputs[0])]]
    if primitive.name == "sqrt":
        return [root(inputs[0])]
    if primitive.name == "pow":
        if _is_constant(inputs[1]) and np.ndim(inputs[1]) == 0 and float(inputs[1]).is_integer():
            return [jax.lax.integer_pow(inputs[0], int(inputs[1]))]
        return [power(*inputs)]
    result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _split(value: _Value) -> _Entries:
    if isinstance(value, _Entries):
        return value
    if np.ndim(value) == 0:
        return _Entries([value])
    flat = np.ravel(value) if _is_constant(value) else jnp.ravel(value)
    return _Entries(flat[i] for i in range(flat.size))


def _type(var: Any) -> jax.core.ShapedArray:
    return var.aval


def _is_constant(value: _Value) -> bool:
    return not isinstance(value, _Entries | jax.core.Tracer)
