"""The parameters of a fit, as one vector with bounds."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.problems.problem import ControlProblem
from jaxfish.control.problems.scalarise import dependence
from jaxfish.core.errors import fail_if, known, unknown_name


class Unknowns(eqx.Module):
    """Named scalars, the positive ones as logarithms, followed by a triangular noise matrix."""

    names: tuple[str, ...] = eqx.field(static=True)
    in_logs: tuple[bool, ...] = eqx.field(static=True)
    lower: Array
    upper: Array

    def natural(self, vector: Array) -> Array:
        count = len(self.names)
        own = [jnp.exp(v) if log else v for v, log in zip(vector, self.in_logs, strict=False)]
        return jnp.concatenate([jnp.array(own, vector.dtype), vector[count:]])

    def vector(self, model: ControlProblem) -> Array:
        values = jnp.array([getattr(model, name) for name in self.names], self.lower.dtype)
        in_logs = np.array(self.in_logs, bool)
        message = "A parameter that must be positive starts at zero or below: set it first."
        values = fail_if(values, in_logs & ~(values > 0), message)
        return jnp.where(in_logs, jnp.log(jnp.where(in_logs, values, 1)), values)

    def apply(self, model: ControlProblem, vector: Array, states: int) -> tuple[Any, Array | None]:
        """The model with these values, and the noise matrix if the vector holds one."""
        values = self.natural(vector)
        model = model.replace(**dict(zip(self.names, values, strict=False)))
        if len(vector) == len(self.names):
            return model, None
        empty = jnp.zeros((states, states), vector.dtype)
        return model, empty.at[np.tril_indices(states)].set(values[len(self.names) :])


def choose(
    model: ControlProblem,
    shaping: list[str],
    free: Collection[str] | None,
    fixed: Collection[str],
    positive: Collection[str],
    bounds: Mapping[str, tuple[Any, Any]],
    dtype: Any,
) -> Unknowns:
    """By default, the parameters `shaping` the likelihood that the model does not mark as fixed."""
    free = [free] if isinstance(free, str) else free
    fixed, positive = ([g] if isinstance(g, str) else g for g in (fixed, positive))
    scalars = scalar_parameters(model)
    for name in (*(free or ()), *fixed, *positive, *bounds):
        if name not in scalars:
            raise unknown_name("parameter", name, scalars)
    marks = {field.name: field.metadata.get("fit") for field in dataclasses.fields(model)}
    names = [name for name in shaping if marks[name] != "fixed"] if free is None else free
    names = [name for name in dict.fromkeys(names) if name not in fixed]
    if not names:
        raise ValueError("No parameter is free: name one in `free`.")
    in_logs = [name in positive or marks[name] == "positive" for name in names]
    ends = []
    for name, log in zip(names, in_logs, strict=True):
        low, high = bounds.get(name, (None, None))
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not low < high or (log and high <= 0):
            raise ValueError(f"The bounds of {name} leave no room: ({low}, {high}).")
        ends.append((np.log(low) if low > 0 else -np.inf, np.log(high)) if log else (low, high))
    lower, upper = jnp.asarray(np.transpose(ends), dtype)
    return Unknowns(tuple(names), tuple(in_logs), lower, upper)


def scalar_parameters(model: ControlProblem) -> dict[str, Any]:
    return {name: value for name, value in model.parameters().items() if jnp.ndim(value) == 0}


def reaching(model: ControlProblem, function: Any) -> list[str]:
    """The scalar parameters that `function(model)` depends on."""
    values = {k: v for k, v in scalar_parameters(model).items() if eqx.is_inexact_array(v)}

    def outputs(*numbers: Array) -> list[Array]:
        return jax.tree.leaves(function(model.replace(**dict(zip(values, numbers, strict=True)))))

    found = frozenset().union(*dependence(outputs, *values.values()))
    return [name for position, name in enumerate(values) if position in found]


def at_default(model: ControlProblem, name: str) -> bool:
    default = next(field.default for field in dataclasses.fields(model) if field.name == name)
    value = known(getattr(model, name))
    return (
        value is not None
        and isinstance(default, int | float)
        and bool(np.isclose(value, default, 1e-6, 0))
    )
