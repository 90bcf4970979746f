"""How much a value owes to the few points that stand for a year's shocks."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.chain import Flows, Noise
from jaxfish.control.chains.landings import expectation
from jaxfish.control.chains.quadrature import more_points
from jaxfish.control.chains.stencils import YearStencil
from jaxfish.control.chains.stopping import while_alive
from jaxfish.control.hjb.checks.edges import discounted
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import Scalars


def quadrature_error(equation: Equation, value: Array, control: Scalars) -> Array | None:
    """The `yearly_error`s, discounted along the policy's chain. None if there are no shocks."""
    if not equation.point.yearly_shocks:
        return None
    flows = Flows(yearly_error(equation, value, control), equation.flows(control).moves)
    return discounted(equation, Noise(), flows)


def share_of(error: Array | None, value: Array) -> Array:
    """The mean size of an error, as a share of the value's."""
    xp = array_module(error, value)
    if error is None:
        return xp.zeros((), value.dtype)
    size = xp.maximum(abs(xp.asarray(value)).mean(), xp.finfo(value.dtype).tiny)
    return abs(xp.asarray(error)).mean() / size


def yearly_error(equation: Equation, later: Array, control: Scalars) -> Array:
    """One year's expectation of the `later` value, less that under a rule with more points."""
    return equation.stencil_map(_error_at)(later, (), (control,))


def _error_at(stencil: YearStencil, local: Local, u: Scalars) -> Array:
    point, node, points = local.point, stencil.node, stencil.points
    own, better = (
        expectation(point, count, node.state, u, lambda state: stencil.rise_to(point, state))
        for count in (points, more_points(point, points))
    )
    error = (1 - point.discount) * jnp.where(jnp.isnan(better), 0, own - better)
    return error if node.ending is None else while_alive(node.ending.alive, error)
