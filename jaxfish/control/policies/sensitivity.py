"""How the value, the quotas and the steady state answer to each parameter."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solve import solve
from jaxfish.control.policies.steady import steady_states
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import unknown_name
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import as_array, precision, with_arrays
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
    dtype = precision(problem)
    values = with_arrays(problem, dtype).parameters()
    names = tuple(values if parameters is None else parameters)
    if unknown := set(names) - set(values):
        raise unknown_name("parameter", min(unknown), values)

    def outcomes(factors: Array) -> Array:
        scaled = _scaled([values[name] for name in names], factors)
        changed = problem.replace(**dict(zip(names, scaled, strict=True)))
        solution = solve(changed, grid, **options)
        (rest,) = steady_states(changed, solution, near=x)
        return _in_a_row(solution.value(x), solution.policy(x), rest.state, rest.control)

    level, pull_back = jax.vjp(outcomes, as_array(np.ones(len(names)), dtype))
    slopes = [pull_back(row)[0] for row in np.eye(len(level), dtype=level.dtype)]
    labels = labels_of(problem, len(x), (len(level) - 1 - len(x)) // 2)
    steady = [f"steady_{variable.name}" for variable in labels.states + labels.controls]
    columns = ("value", *(variable.name for variable in labels.controls), *steady)
    return Sensitivity(_elasticities(slopes, level), level, names, columns)


@program
def _scaled(values: list[Array], factors: Array) -> list[Array]:
    return [value * factor for value, factor in zip(values, factors, strict=True)]


@program
def _in_a_row(*parts: Array) -> Array:
    return jnp.hstack(parts)


@numpy_unless_traced
def _elasticities(xp: ModuleType, slopes: list[Array], level: Array) -> Array:
    return xp.stack(slopes, axis=1) * xp.where(level == 0, 0, 1 / level)[None, :]
