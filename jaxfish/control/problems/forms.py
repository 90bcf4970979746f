"""How a function's results are built from some of its arguments, read from its traced code.

Derivatives cannot show this: a step such as `where(u.sum() > cap, penalty, 0)` has none, yet it
couples the controls. An operation that is not listed here is taken at its worst.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, JaxprEqn

_LINEAR = """
    add add_any broadcast_in_dim concatenate copy cumsum neg pad reduce_sum reshape rev slice split
    squeeze stack sub transpose unstack
""".split()
# Operations that are linear so long as only these of their operands vary.
_LINEAR_IN = {
    "div": [{0}],
    "dot_general": [{0}, {1}],
    "dynamic_slice": [{0}],
    "gather": [{0}],
    "mul": [{0}, {1}],
    "scatter": [{0, 2}],
    "scatter-add": [{0, 2}],
    "select_n": [{1, 2}],
}
_SMOOTH = """
    atan cbrt cos cosh div dot_general erf exp exp2 expm1 integer_pow log log1p logistic mul pow
    reduce_prod rsqrt sin sinh sqrt square tan tanh
""".split()
_NO_FORWARD_DERIVATIVE = ("custom_vjp", "callback")


class Form(NamedTuple):
    """A result, as a function of the arguments that vary.

    Attributes:
        terms: the result is a sum, and these are the positions of the arguments in each term.
        has_jvp: whether JAX can differentiate it in forward mode.
    """

    terms: frozenset[frozenset[int]] = frozenset()
    is_affine: bool = True
    is_smooth: bool = True
    has_jvp: bool = True


def forms(
    function: Callable[..., Sequence[Array]], varying: Sequence[PyTree], fixed: Sequence[PyTree]
) -> list[Form]:
    """The form of each result of `function(*varying, *fixed)`."""
    traced = jax.make_jaxpr(function)(*varying, *fixed)
    given = [Form(frozenset([frozenset([position])])) for position in range(len(varying))]
    try:
        return _through(traced, given + [Form()] * len(fixed))
    except (AttributeError, KeyError):  # a JAX whose jaxprs have another form
        worst = _merged(_summed(given), is_smooth=False)
        return [worst] * len(jax.eval_shape(function, *varying, *fixed))


def _through(traced: "ClosedJaxpr", given: list[Form]) -> list[Form]:
    jaxpr = traced.jaxpr
    found = dict(zip(map(id, jaxpr.invars), given, strict=True))

    def read(variables: Sequence[object]) -> list[Form]:
        return [found.get(id(var), Form()) for var in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.params.get("name") == "_guarded_power":
            results = [_result("pow", equation, operands)]
        elif equation.primitive.name == "jit":
            results = _through(equation.params["jaxpr"], operands)
        else:
            results = [_result(equation.primitive.name, equation, operands)] * len(equation.outvars)
        found.update(zip(map(id, equation.outvars), results, strict=True))
    return read(jaxpr.outvars)


def _result(name: str, equation: "JaxprEqn", operands: list[Form]) -> Form:
    total = _summed(operands)
    varying = {position for position, form in enumerate(operands) if form.terms}
    if not varying or name in _LINEAR or any(varying <= some for some in _LINEAR_IN.get(name, [])):
        return total
    is_cast = name == "convert_element_type"
    if is_cast and jnp.issubdtype(equation.params["new_dtype"], jnp.floating):
        return total
    has_jvp = total.has_jvp and not any(word in name for word in _NO_FORWARD_DERIVATIVE)
    return _merged(total, is_smooth=name in _SMOOTH)._replace(has_jvp=has_jvp)


def _summed(parts: list[Form]) -> Form:
    return Form(
        frozenset().union(*(part.terms for part in parts)),
        all(part.is_affine for part in parts),
        all(part.is_smooth for part in parts),
        all(part.has_jvp for part in parts),
    )


def _merged(form: Form, is_smooth: bool) -> Form:
    """The form of a function of `form` that is not linear."""
    term = frozenset().union(*form.terms)
    return Form(frozenset([term]), False, form.is_smooth and is_smooth, form.has_jvp)
