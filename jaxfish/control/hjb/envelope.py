"""How a best control, and what it brings about, answer to a change at one node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.chain import Flows
from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.problems.pointwise import replaced
from jaxfish.control.search.bellman import BellmanOnKinks, objective_of
from jaxfish.control.search.box import ranges
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.core.implicit import only_derivative, without_gradient
from jaxfish.core.model import Scalars

_NEAR_ZERO = 1e-4  # of a control's size: the furthest that a search may end from a kink at zero
_TIE = 4  # in units of eps × a node's flow


class DerivativeOptions(NamedTuple):
    """The tolerance of a derivative, and whether one that fails raises, or is NaN."""

    tol: Array
    throw: bool


class Optimum(NamedTuple):
    """Under a horizon, the tables have the `times` on their first axis."""

    equation: Equation
    value: Array
    policy: Array
    options: DerivativeOptions
    times: Array | None


def optimal_flows(equation: Equation, seen: Array, control: Scalars, value: Array) -> Flows:
    """The flows of the `control` that is best for the value `seen`, and that gives `value`."""
    return equation.stencil_map(_flows_at)(seen, (), (control, value))


def best_controls(equation: Equation, value: Array, policy: Array) -> Array:
    """The `policy`, with its derivative."""
    return jnp.stack(equation.stencil_map(_maximiser)(value, (), (controls_of(policy),)), axis=-1)


def controls_of(policy: Array) -> Scalars:
    return tuple(jnp.unstack(policy, axis=-1))


def _flows_at(stencil: Stencil, whole: Local, u: Scalars, value: Array) -> Flows:
    """By the envelope theorem, the best control `u` moves only with its bounds and kinks."""
    local = _held_if_stopped(stencil, whole)
    moved = u = _with_exact_zeros(stencil, local, u)
    for objective in _objectives(stencil, local):
        if local.point.is_discrete:
            objective = BellmanOnKinks(*objective)
        step, _ = objective.onto_constraints(u)
        moved = objective.with_own(moved, objective.own(u) + only_derivative(step))
    reward, moves = local.flows(stencil.node, moved)
    if stencil.node.ending is not None:  # a stopped node's flows make up for the discount
        reward += only_derivative(whole.point.discount - local.point.discount) * value
    return Flows(reward, moves)


def _held_if_stopped(stencil: Stencil, local: Local) -> Local:
    """Where the problem has stopped, its functions may have infinite derivatives."""
    if (ending := stencil.node.ending) is None:
        return local

    def held(leaf: object) -> object:
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jnp.where(ending.alive > 0, leaf, jax.lax.stop_gradient(leaf))
        return leaf

    return local._replace(point=jax.tree.map(held, local.point))


def _maximiser(stencil: Stencil, local: Local, u: Scalars) -> Scalars:
    """The best control `u`, with the derivative of Newton's step from it."""
    local = _held_if_stopped(stencil, local)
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
    objective, fixed = without_gradient((objective_of(point, stencil, point.all_controls), u))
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
    return [objective_of(point, stencil, group) for group in groups]
