"""The derivative of a solved value and policy: one linear solve with the final chain."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.control.chains.linear import evaluate
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.hjb.equation import Equation, Flows, Local
from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.core.implicit import only_derivative
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalars


@program
def with_derivatives(
    equation: Equation, value: Array, policy: Array, tol: Array
) -> tuple[Array, Array]:
    """A solved value and policy, given the derivatives that `equation` implies for them."""
    value, control = _unchanged(equation, value, tuple(jnp.unstack(policy, axis=-1)), tol)
    return value, jnp.stack(control, axis=-1)


@eqx.filter_custom_jvp
def _unchanged(equation: Equation, value: Array, control: Scalars, tol: Array) -> PyTree:
    return value, control


@_unchanged.def_jvp
def _implicit_rule(primals: PyTree, tangents: PyTree) -> PyTree:
    (equation, value, control, tol), d_equation = primals, tangents[0]

    def residual(equation: Equation) -> tuple[Array, PyTree]:
        # The envelope theorem is not enough: a control on a bound or a kink moves with it.
        data = equation.scheme._stencil_data(value, equation.grid.periodic)
        reward, moves = equation.over_stencils(_flows_at_maximum, data, (), (control,))
        chain = equation.chain(moves, equation.noise())
        return reward + chain.generator(value) - equation.discount * value, chain

    def policy(equation: Equation, value: Array) -> Scalars:
        data = equation.scheme._stencil_data(value, equation.grid.periodic)
        return equation.over_stencils(_maximiser, data, (), (control,))

    (_, chain), (source, _) = eqx.filter_jvp(residual, (equation,), (d_equation,))
    if source is None:
        source = jnp.zeros_like(value)
    d_value = evaluate(chain, equation.discount, source, tol, parallel=equation.parallel)
    _, d_control = eqx.filter_jvp(policy, (equation, value), (d_equation, d_value))
    return (value, control), (d_value, d_control)


@program  # traced once for both its uses
def _maximiser(stencil: Stencil, local: Local, u: Scalars) -> Scalars:
    """The best control `u`, with the derivative of Newton's step from it."""
    point, moved = local.point, u
    for group in point.structure.groups if stencil.is_linear else [point.all_controls]:
        objective = Hamiltonian(point, stencil, group)
        step = objective.newton_step(u)
        moved = objective.with_own(moved, objective.own(u) + only_derivative(step))
    return moved


def _flows_at_maximum(stencil: Stencil, local: Local, u: Scalars) -> Flows:
    return local.flows(stencil.node, _maximiser(stencil, local, u))
