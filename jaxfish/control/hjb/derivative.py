"""The derivative of a solved value and policy: one linear solve with the final chain."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.linear import evaluate
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.hjb.equation import Equation, Flows, Local
from jaxfish.control.hjb.jumps import has_jumps
from jaxfish.control.problems.inspection import all_results
from jaxfish.control.problems.pointwise import replaced
from jaxfish.control.search.box import ranges
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.core.errors import fail_if
from jaxfish.core.implicit import only_derivative, without_gradient
from jaxfish.core.jit.deferred import deferred
from jaxfish.core.model import Scalars

_NEAR_ZERO = 1e-4  # of a control's size: the furthest that a search may end from a kink at zero
_TIE = 4  # in units of eps × a node's flow


class _Optimum(NamedTuple):
    equation: Equation
    value: Array
    policy: Array
    tol: Array


@eqx.filter_custom_jvp
def with_derivatives(
    equation: Equation, value: Array, policy: Array, tol: Array
) -> tuple[Array, Array]:
    """A solved value and policy, given the derivatives that `equation` implies for them."""
    return value, policy


@with_derivatives.def_jvp
def _implicit_rule(primals: PyTree, tangents: PyTree) -> PyTree:
    value, policy = with_derivatives(*primals)  # for a second derivative
    equation, d_equation = primals[0], tangents[0]
    smooth = _without_jumps(policy, without_gradient(equation), without_gradient(value))
    optimum = _Optimum(equation, value, smooth, primals[3])
    d_value = deferred(_value_change, optimum, d_equation, like=value)
    d_policy = deferred(_policy_change, optimum, (d_equation, d_value), like=policy)
    return (value, policy), (d_value, d_policy)


@eqx.filter_custom_jvp
def _without_jumps(policy: Array, equation: Equation, value: Array) -> Array:
    """`policy`. Inside the rule above, only a second derivative comes here to check it."""
    return policy


@_without_jumps.def_jvp
def _refuse_jumps(primals: PyTree, tangents: PyTree) -> PyTree:
    policy, equation, value = primals
    message = (
        "The policy jumps between neighbouring nodes, as a bang-bang policy does, and a second "
        "derivative would miss how the jump moves. Make the reward strictly concave in the "
        "controls, or take differences of the gradient over steps that move the jump many cells."
    )
    jumps = has_jumps(equation, value, _controls(without_gradient(policy)))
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


def _value_change(optimum: _Optimum, d_equation: Equation) -> Array:
    """The change in the residual at a fixed value, discounted along the optimal chain."""
    equation, value, policy, tol = optimum

    def residual(equation: Equation) -> tuple[Array, Chain]:
        reward, moves = equation.stencil_map(_flows_at)(value, (), (_controls(policy),))
        chain = equation.chain(moves, equation.noise())
        return reward + chain.generator(value) - equation.discount * value, chain

    (_, chain), (source, _) = eqx.filter_jvp(residual, (equation,), (d_equation,))
    if source is None:
        return jnp.zeros_like(value)
    return evaluate(chain, equation.discount, source, tol, parallel=equation.parallel)


def _flows_at(stencil: Stencil, local: Local, u: Scalars) -> Flows:
    """By the envelope theorem, the best control `u` moves only with its bounds and kinks."""
    moved = u = _with_exact_zeros(stencil, local, u)
    for objective in _objectives(stencil, local):
        step, _ = objective.onto_constraints(u)
        moved = objective.with_own(moved, objective.own(u) + only_derivative(step))
    return local.flows(stencil.node, moved)


def _policy_change(optimum: _Optimum, changes: tuple[Equation, Array]) -> Array:
    def policy(equation: Equation, value: Array) -> Array:
        control = equation.stencil_map(_maximiser)(value, (), (_controls(optimum.policy),))
        return jnp.stack(control, axis=-1)

    return eqx.filter_jvp(policy, (optimum.equation, optimum.value), changes)[1]


def _maximiser(stencil: Stencil, local: Local, u: Scalars) -> Scalars:
    """The best control `u`, with the derivative of Newton's step from it."""
    moved = u = _with_exact_zeros(stencil, local, u)
    for objective in _objectives(stencil, local):
        step = objective.newton_step(u, exact=True)
        moved = objective.with_own(moved, objective.own(u) + only_derivative(step))
    return moved


def _with_exact_zeros(stencil: Stencil, local: Local, u: Scalars) -> Scalars:
    """`u`, with zero for each tiny control that is no better than zero.

    Nearness to a kink is judged against the control's size, so a kink at zero must be hit exactly.
    """
    point = local.point
    if not point.structure.switches:
        return u
    objective, fixed = without_gradient((Hamiltonian(point, stencil, point.all_controls), u))
    slack = _TIE * jnp.finfo(u[0].dtype).eps * objective.flow(objective.reward(fixed))
    errors = []
    for j, own in enumerate(ranges(objective.point, objective.stencil.node)):
        size = jnp.where(own.has_unit, own.typical, own.upper - own.lower)
        is_tiny = (own.idle == 0) & (abs(fixed[j]) <= _NEAR_ZERO * size)
        is_better = objective.is_better(fixed, replaced(fixed, [j], [own.idle]), slack)
        errors.append(jnp.where(is_tiny & ~is_better, fixed[j], 0))
    return tuple(map(jnp.subtract, u, errors))


def _objectives(stencil: Stencil, local: Local) -> list[Hamiltonian]:
    point = local.point
    groups = point.structure.groups if stencil.is_linear else [point.all_controls]
    return [Hamiltonian(point, stencil, group) for group in groups]


def _controls(policy: Array) -> Scalars:
    return tuple(jnp.unstack(policy, axis=-1))
