"""The parameters of a fit, as one vector with bounds."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxfish.control.problems.dependence import dependence
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import fail_if, known, plain, unknown_name
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Model, Scalar, as_array

Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
SomeModel = TypeVar("SomeModel", bound=Model)

NOT_POSITIVE = "A parameter that must be positive starts at zero or below: set it first."
_SAME = 1e-6  # a relative gap this small may be only a default rounded to float32


class Unknowns(eqx.Module):
    """Named scalars, the positive ones as logarithms, followed by a triangular noise matrix."""

    names: tuple[str, ...] = eqx.field(static=True)
    in_logs: tuple[bool, ...] = eqx.field(static=True)
    lower: Float[Array, " name"]
    upper: Float[Array, " name"]

    def vector(self, values: Mapping[str, Scalar]) -> Array:
        """The vector that holds these values of the named parameters."""
        start = as_array([values[name] for name in self.names], self.lower.dtype)
        wrong = ~(plain(start) > 0) & np.array(self.in_logs)
        return _with_logs(fail_if(start, wrong, NOT_POSITIVE), self.in_logs)

    def natural(self, vector: Array) -> Array:
        """The parameters' own values, from a vector or from rows of them."""
        return _without_logs(vector, self.logarithmic(vector.shape[-1]))

    def logarithmic(self, length: int) -> tuple[bool, ...]:
        """Which entries of a vector are logarithms. Those of the noise are not."""
        return self.in_logs + (False,) * (length - len(self.names))

    def box(self, length: int) -> tuple[Array, Array]:
        """The bounds of a vector. The noise has none."""
        unbounded = jnp.full(length - len(self.names), jnp.inf, self.lower.dtype)
        return jnp.append(self.lower, -unbounded), jnp.append(self.upper, unbounded)

    def apply(
        self, model: ControlProblem, vector: Array, states: int
    ) -> tuple[ControlProblem, Array | None]:
        """The model with these values, and the noise matrix if the vector holds one."""
        values = self.natural(vector)
        model = model.replace(**dict(zip(self.names, values, strict=False)))
        if len(vector) == len(self.names):
            return model, None
        empty = jnp.zeros((states, states), vector.dtype)
        return model, empty.at[np.tril_indices(states)].set(values[len(self.names) :])


@numpy_unless_traced
def _with_logs(xp: ModuleType, values: Array, in_logs: tuple[bool, ...]) -> Array:
    chosen = np.array(in_logs)
    return xp.where(chosen, xp.log(xp.where(chosen, values, 1)), values)


@numpy_unless_traced
def _without_logs(xp: ModuleType, vectors: Array, in_logs: tuple[bool, ...]) -> Array:
    chosen = np.broadcast_to(in_logs, vectors.shape)
    return xp.where(chosen, xp.exp(xp.where(chosen, vectors, 0)), vectors)


def choose(
    model: Model,
    shaping: list[str],
    free: Collection[str] | None,
    fixed: Collection[str],
    positive: Collection[str],
    bounds: Bounds,
    dtype: DTypeLike,
    may_be_empty: bool = False,
) -> Unknowns:
    """By default, the parameters `shaping` the likelihood that the model does not mark as fixed."""
    free, fixed, positive = None if free is None else listed(free), listed(fixed), listed(positive)
    scalars = scalar_parameters(model)
    for name in (*(free or ()), *fixed, *positive, *bounds):
        if name not in scalars:
            raise unknown_name("parameter", name, scalars)
    marks = {field.name: field.metadata.get("fit") for field in dataclasses.fields(model)}
    names = [name for name in shaping if marks[name] != "fixed"] if free is None else free
    names = [name for name in dict.fromkeys(names) if name not in fixed]
    if not names and not may_be_empty:
        raise ValueError("No parameter is free: name one in `free`.")
    in_logs = [name in positive or marks[name] == "positive" for name in names]
    ends = [_in_vector(bounds, name, log) for name, log in zip(names, in_logs, strict=True)]
    lower, upper = (as_array([pair[side] for pair in ends], dtype) for side in (0, 1))
    return Unknowns(tuple(names), tuple(in_logs), lower, upper)


def listed(names: Collection[str]) -> list[str]:
    """One name may be given bare."""
    return [names] if isinstance(names, str) else list(names)


def bounds_of(bounds: Bounds, name: str, in_logs: bool) -> tuple[float, float]:
    """In the parameter's own unit, and infinite where there is none."""
    low, high = bounds.get(name, (None, None))
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not low < high or (in_logs and high <= 0):
        raise ValueError(f"The bounds of {name} leave no room: ({low}, {high}).")
    return low, high


def _in_vector(bounds: Bounds, name: str, in_logs: bool) -> tuple[float, float]:
    low, high = bounds_of(bounds, name, in_logs)
    return (np.log(low) if low > 0 else -np.inf, np.log(high)) if in_logs else (low, high)


def scalar_parameters(model: Model) -> dict[str, Scalar]:
    return {name: value for name, value in model.parameters().items() if jnp.ndim(value) == 0}


def float_parameters(model: Model) -> dict[str, Scalar]:
    """The scalar parameters that can have a derivative."""
    scalars = scalar_parameters(model)
    return {name: value for name, value in scalars.items() if eqx.is_inexact_array(value)}


def reaching(model: SomeModel, function: Callable[[SomeModel], PyTree]) -> list[str]:
    """The scalar parameters that `function(model)` depends on."""
    values = float_parameters(model)

    def outputs(*numbers: Array) -> list[Array]:
        return jax.tree.leaves(function(model.replace(**dict(zip(values, numbers, strict=True)))))

    found = frozenset().union(*dependence(outputs, *values.values()))
    return [name for position, name in enumerate(values) if position in found]


def at_default(model: Model, name: str) -> bool:
    default = next(field.default for field in dataclasses.fields(model) if field.name == name)
    value = known(getattr(model, name))
    return (
        value is not None
        and isinstance(default, int | float)
        and bool(np.isclose(value, default, rtol=_SAME, atol=0))
    )
