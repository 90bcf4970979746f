"""How the value, the quotas and the steady state answer to each parameter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solve import solve
from jaxfish.control.policies.steady import steady_states
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import unknown_name
from jaxfish.core.model import precision
from jaxfish.core.tables import tabulated

if TYPE_CHECKING:
    import pandas


class Sensitivity(eqx.Module):
    """`elasticity[p, q]` is the % change in outcome q for 1% more of parameter p.

    `level` holds the outcomes themselves. An outcome of zero has an elasticity of zero.
    """

    elasticity: Float[Array, "parameter outcome"]
    level: Float[Array, " outcome"]
    parameters: tuple[str, ...] = eqx.field(static=True)
    outcomes: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pandas.DataFrame":
        rows = zip(self.parameters, self.elasticity, strict=True)
        table = {name: dict(zip(self.outcomes, row, strict=True)) for name, row in rows}
        return tabulated(table, "parameter")


def sensitivity(
    problem: ControlProblem,
    x: Any,
    grid: Grid | None = None,
    *,
    parameters: Sequence[str] | None = None,
    **options: Any,
) -> Sensitivity:
    """Elasticities of the value and quotas at `x`, and of the steady state found from there.

    A parameter that is an array is scaled as a whole. `options` go to `solve`.
    """
    values = problem.parameters()
    names = tuple(values if parameters is None else parameters)
    for name in set(names) - set(values):
        raise unknown_name("parameter", name, values)

    def outcomes(factors: Array) -> Array:
        scaled = {name: values[name] * factor for name, factor in zip(names, factors, strict=True)}
        changed = problem.replace(**scaled)
        solution = solve(changed, grid, **options)
        (rest,) = steady_states(changed, solution, near=x)
        return jnp.concatenate(
            [solution.value(x)[None], solution.policy(x), rest.state, rest.control]
        )

    level, pull_back = jax.vjp(outcomes, jnp.ones(len(names), precision(problem)))
    slopes = jnp.stack([pull_back(row)[0] for row in jnp.eye(len(level), dtype=level.dtype)], 1)
    labels = labels_of(problem, len(x), (len(level) - 1 - len(x)) // 2)
    steady = [f"steady_{variable.name}" for variable in labels.states + labels.controls]
    columns = ("value", *(variable.name for variable in labels.controls), *steady)
    inverse = jnp.where(level == 0, 0, 1 / level)
    return Sensitivity(slopes * inverse[None, :], level, names, columns)
