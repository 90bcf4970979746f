"""The derivative of a finite horizon's values and policies, carried back from its end."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.solvers.linear import evaluate
from jaxfish.control.hjb.envelope import Optimum, best_controls, controls_of, optimal_flows
from jaxfish.control.hjb.equation import Equation
from jaxfish.control.hjb.horizon.steps import (
    as_rows,
    at_horizon,
    at_step,
    time_corrections,
    value_before,
    with_later,
)
from jaxfish.core.implicit import only_derivative, without_gradient
from jaxfish.core.jit.programs import program

_CHANGE_TOL = 1e-6  # of the whole derivative, which each step solves for afresh

# A gradient keeps only the tables at each time, and goes through each step again.
_remembering_little = functools.partial(jax.checkpoint, prevent_cse=False)


@program
def value_change(optimum: Optimum, d_equation: Equation) -> Array:
    _, change = eqx.filter_jvp(
        lambda equation: _values(optimum._replace(equation=equation)),
        (optimum.equation,),
        (d_equation,),
    )
    return jnp.zeros_like(optimum.value) if change is None else change


def _values(optimum: Optimum) -> Array:
    """The solved values, with the derivatives that the equation gives them under a held policy."""
    _, values, policies, (_, throw), times = optimum
    equation = optimum.equation.ready()
    assert times is not None

    def step(later: Array, row: tuple) -> tuple[Array, Array]:
        time, length, value, policy, correction = row
        now = at_step(equation, time, correction)
        if now.point.is_discrete:
            flows = optimal_flows(now, without_gradient(later), controls_of(policy), value)
            change = only_derivative(value_before(now, flows, later, length, None, throw=True))
            return (value + change,) * 2
        noise = with_later(now, now.noise(), later, length, correction)
        flows = optimal_flows(now, value, controls_of(policy), value)
        reward, chain = noise.joined(flows, now.grid.periodic)
        source = only_derivative(chain.residual(reward, now.discount, value))
        chain, discount = without_gradient((chain, now.discount))
        options = {"everywhere": False, "parallel": now.parallel, "throw": throw}
        change = evaluate(chain, discount, source, _CHANGE_TOL, **options)
        return (value + change,) * 2

    final = at_horizon(equation.at(times[-1]))
    corrections = time_corrections(equation, times)
    rows = times[:-1], jnp.diff(times), values[:-1], policies[:-1], corrections
    return as_rows(jax.lax.scan(_remembering_little(step), final, rows, reverse=True)[1], final)


def policy_change(optimum: Optimum, changes: tuple[Equation, Array]) -> Array:
    times, is_discrete = optimum.times, optimum.equation.point.is_discrete
    assert times is not None

    def policies(equation: Equation, values: Array) -> Array:
        equation = equation.ready()

        def at_time(row: tuple) -> Array:
            time, value, policy, correction = row
            return best_controls(at_step(equation, time, correction), value, policy)

        seen = values[1:] if is_discrete else values[:-1]
        rows = times[:-1], seen, optimum.policy[:-1], time_corrections(equation, times)
        found = jax.lax.map(_remembering_little(at_time), rows)
        return as_rows(found, found[-1])

    return eqx.filter_jvp(policies, (optimum.equation, optimum.value), changes)[1]
