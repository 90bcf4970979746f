"""How the value, the quotas and the steady state answer to each parameter."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import solve
from jaxfish.control.policies.steady import steady_states
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.labels import Labels
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import ConvergenceError, unknown_name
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
        """The elasticities, with a row for each parameter and a column for each outcome."""
        rows = zip(self.parameters, self.elasticity, strict=True)
        table = {name: dict(zip(self.outcomes, row, strict=True)) for name, row in rows}
        return tabulated(table, "parameter")


def sensitivity(
    problem: Problem,
    x: ArrayLike,
    grid: Grid | None = None,
    *,
    parameters: Sequence[str] | None = None,
    **options: Any,
) -> Sensitivity:
    r"""Elasticities of the value and quotas at `x`, and of the steady state found from there.

    That of an outcome $y$ to a parameter $\theta$ comes from the solution's derivative:

    $$
    \frac{\theta}{y} \frac{\partial y}{\partial \theta}
    $$

    The steady state is left out under a horizon, and where a problem that is in years, stops or
    jumps comes to no rest. An outcome of zero has an elasticity of zero.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`.
        x: the state, `(states,)`.
        grid: if None, the problem's `default_grid`.
        parameters: their names; by default all. One that is an array is scaled as a whole.
        **options: for `solve`.

    Returns:
        An object whose `elasticity`, `(parameters, outcomes)`, is the % change in each outcome for
        1% more of each parameter. `level` holds the outcomes themselves, `parameters` and
        `outcomes` are the names, and `to_dataframe()` gives the elasticities as a table.
    """
    dtype = precision(problem)
    if len(shape := as_array(x, dtype).shape) != 1:
        raise ValueError(f"x must be one state, of shape (states,), not {shape}.")
    if isinstance(parameters, str):
        raise TypeError(f"parameters must be a list of names, such as [{parameters!r}].")
    values = with_arrays(problem, dtype).parameters()
    names = tuple(values if parameters is None else parameters)
    if unknown := set(names) - set(values):
        raise unknown_name("parameter", min(unknown), values)

    def outcomes(factors: Array) -> Array:
        scaled = _scaled([values[name] for name in names], factors)
        changed = problem.replace(**dict(zip(names, scaled, strict=True)))
        solution = solve(changed, grid, **options)
        quotas, rest = solution.policy(x), _rest_near(changed, solution, x)
        labels.append(solution.labels)
        return _in_a_row(solution.value(x), quotas, *rest)

    labels: list[Labels] = []
    level, pull_back = jax.vjp(outcomes, as_array(np.ones(len(names)), dtype))
    slopes = [pull_back(row)[0] for row in np.eye(len(level), dtype=level.dtype)]
    states, controls = labels[0].states, labels[0].controls
    steady = [f"steady_{variable.name}" for variable in states + controls]
    columns = ("value", *(variable.name for variable in controls), *steady)
    return Sensitivity(_elasticities(slopes, level), level, names, columns[: len(level)])


def _rest_near(problem: Problem, solution: Solution, x: ArrayLike) -> tuple[Array, ...]:
    """The steady state and its control, or nothing."""
    if solution.schedule is not None:
        return ()
    try:
        (rest,) = steady_states(problem, solution, near=x)
    except ConvergenceError:
        point = prepared(problem, solution.grid.ndim)[0]
        if point.is_discrete or point.structure.stops or point.structure.jumps:
            return ()
        raise
    return rest.state, rest.control


@program
def _scaled(values: list[Array], factors: Array) -> list[Array]:
    return [value * factor for value, factor in zip(values, factors, strict=True)]


@program
def _in_a_row(*parts: Array) -> Array:
    return jnp.hstack(parts)


@numpy_unless_traced
def _elasticities(xp: ModuleType, slopes: list[Array], level: Array) -> Array:
    return xp.stack(slopes, axis=1) * xp.where(level == 0, 0, 1 / level)[None, :]
