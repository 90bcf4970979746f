"""The derivative of a solved value and policy: one linear solve with the final chain."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.solvers.linear import evaluate
from jaxfish.control.hjb.checks.policy_jumps import has_jumps
from jaxfish.control.hjb.envelope import (
    DerivativeOptions,
    Optimum,
    best_controls,
    controls_of,
    optimal_flows,
)
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.horizon import derivative as over_time
from jaxfish.control.problems.inspection import all_results
from jaxfish.core.errors import fail_if, warn_user
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.deferred import deferred


@eqx.filter_custom_jvp
def with_derivatives(
    equation: Equation, value: Array, policy: Array, options: DerivativeOptions, times: Array | None
) -> tuple[Array, Array]:
    """A solved value and policy, given the derivatives that `equation` implies for them."""
    return value, policy


@with_derivatives.def_jvp
def _implicit_rule(primals: PyTree, tangents: PyTree) -> PyTree:
    value, policy = with_derivatives(*primals)  # for a second derivative
    (equation, _, _, options, times), d_equation = primals, tangents[0]
    _warn_of_thresholds(equation, d_equation)
    smooth = _without_jumps(policy, without_gradient(equation), without_gradient(value))
    optimum = Optimum(equation, value, smooth, options, times)
    if times is None:
        d_value = deferred(_value_change, optimum, d_equation, like=value)
    else:
        d_value = over_time.value_change(optimum, d_equation)
    policy_change = _policy_change if times is None else over_time.policy_change
    d_policy = deferred(policy_change, optimum, (d_equation, d_value), like=policy)
    return (value, policy), (d_value, d_policy)


def _warn_of_thresholds(equation: Equation, d_equation: Equation) -> None:
    if not equation.point.structure.stops_sharply:
        return
    x = (jnp.zeros_like(equation.discount),) * equation.point.states
    _, changes = eqx.filter_jvp(
        lambda equation: equation.point.comparisons("stopped", x), (equation,), (d_equation,)
    )
    if jax.tree.leaves(changes):
        warn_user(
            "A threshold in `stopped` is differentiated, on a state that has no noise. A policy "
            "that keeps just clear of it moves node by node, which the derivative misses: check "
            "that one by differences over several cells.",
            RuntimeWarning,
        )


@eqx.filter_custom_jvp
def _without_jumps(policy: Array, equation: Equation, value: Array) -> Array:
    """`policy`. Inside the rule above, only a second derivative comes here to check it."""
    return policy


@_without_jumps.def_jvp
def _refuse_jumps(primals: PyTree, tangents: PyTree) -> PyTree:
    policy, equation, value = primals
    if equation.point.is_discrete or equation.point.has_horizon:
        raise NotImplementedError(
            "The solution of a DiscreteProblem or a finite horizon has only first derivatives: "
            "take differences of the gradient."
        )
    message = (
        "The policy jumps between neighbouring nodes, as a bang-bang policy does, and a second "
        "derivative would miss how the jump moves. Make the reward strictly concave in the "
        "controls, or take differences of the gradient over steps that move the jump many cells."
    )
    jumps = has_jumps(equation.ready(), value, controls_of(without_gradient(policy)))
    return fail_if(policy, jumps, message), tangents[0]


def refuse_hidden_derivatives(equation: Equation) -> None:
    """Raise if a number that `equation` uses without holding it is being differentiated."""
    point = equation.point
    x = jnp.zeros(point.states, equation.discount.dtype)
    _constant(all_results(point.problem, x, point.controls))


@jax.custom_jvp
def _constant(results: PyTree) -> PyTree:
    return results


@functools.partial(_constant.defjvp, symbolic_zeros=True)
def _refuse(primals: PyTree, tangents: PyTree) -> PyTree:
    if all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents)):
        return primals[0], tangents[0]
    raise ValueError(
        "A solution can be differentiated only by the problem's fields, but its functions use a "
        "differentiated number from outside. Make that number a field."
    )


def _value_change(optimum: Optimum, d_equation: Equation) -> Array:
    """The change in the residual at a fixed value, discounted along the optimal chain."""
    equation, value, policy, (tol, throw), _ = optimum

    def residual(equation: Equation) -> tuple[Array, Chain]:
        flows = optimal_flows(equation.ready(), value, controls_of(policy), value)
        reward, chain = equation.noise().joined(flows, equation.grid.periodic)
        return chain.residual(reward, equation.discount, value), chain

    (_, chain), (source, _) = eqx.filter_jvp(residual, (equation,), (d_equation,))
    if source is None:
        return jnp.zeros_like(value)
    return evaluate(chain, equation.discount, source, tol, parallel=equation.parallel, throw=throw)


def _policy_change(optimum: Optimum, changes: tuple[Equation, Array]) -> Array:
    def policy(equation: Equation, value: Array) -> Array:
        return best_controls(equation.ready(), value, optimum.policy)

    return eqx.filter_jvp(policy, (optimum.equation, optimum.value), changes)[1]
