"""What a user writes: a discounted control problem, for one point of the state space."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.core.errors import unknown_name

Scalar: TypeAlias = float | Array
State: TypeAlias = Float[Array, " state"]
Control: TypeAlias = Float[Array, " control"]
Scalars: TypeAlias = tuple[Array, ...]  # a short vector, held entry by entry


class Variable(NamedTuple):
    """The name and unit of a state or control, for tables, files and figures."""

    name: str
    unit: str = ""

    @property
    def label(self) -> str:
        words = self.name.replace("_", " ")
        return f"{words} ({self.unit})" if self.unit else words


def parameter(
    default: Any = dataclasses.MISSING,
    unit: str = "",
    *,
    fit: Literal["free", "positive", "fixed"] = "free",
    **options: Any,
) -> Any:
    """Declare a parameter with its unit, and how a fit treats it unless told otherwise."""
    return eqx.field(default=default, metadata={"unit": unit, "fit": fit}, **options)


class Model(eqx.Module):
    """Anything whose fields are named parameters."""

    def parameters(self) -> dict[str, Any]:
        """The parameters that hold numbers, by name."""
        values = {f.name: getattr(self, f.name) for f in _traced_fields(self)}
        return {
            name: value
            for name, value in values.items()
            if eqx.is_array_like(value) and not isinstance(value, bool)
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        changed = copy.copy(self)
        for name, value in changes.items():
            if name not in fields:
                raise unknown_name("parameter", name, fields)
            convert = fields[name].metadata.get("converter")
            object.__setattr__(changed, name, convert(value) if convert else value)
        return changed


class ControlProblem(Model):
    """Maximise E ∫ exp(-discount t) reward(x, u) dt, where dx = drift dt + diffusion dW.

    Subclass it, declare `discount` and the other parameters as fields, and write `drift`,
    `reward` and `control_bounds` for one point. Everything else is optional.
    """

    discount: eqx.AbstractVar[Scalar]

    state_variables: ClassVar[tuple[Variable, ...]] = ()
    control_variables: ClassVar[tuple[Variable, ...]] = ()
    value_unit: ClassVar[str] = ""

    @abc.abstractmethod
    def drift(self, x: State, u: Control) -> State:
        """The rate of change of each state."""

    @abc.abstractmethod
    def reward(self, x: State, u: Control) -> Float[Array, ""]:
        """The flow of profit."""

    @abc.abstractmethod
    def control_bounds(self, x: State) -> tuple[Control, Control]:
        """The lowest and highest value of each control. Either may be infinite."""

    def diffusion(self, x: State) -> Float[Array, "state noise"] | None:
        """The response of each state to each independent Brownian motion; None if there is none."""
        return None

    def best_control(self, x: State, costate: State) -> Control | None:
        """A closed form for the u that maximises reward + costate · drift; None to search for it.

        The solver clips the result to the bounds. That is exact for a control that acts alone;
        for coupled controls the solver searches anyway.
        """
        return None

    def default_grid(self) -> Grid | None:
        """The grid that `solve` uses when given none."""
        return None

    def first_guess(self, stocks: Array, catches: Array) -> dict[str, Any]:
        """Starting values for a fit to these series, for parameters still at their defaults."""
        return {}

    def state_floor(self) -> State | None:
        """The least that each state can be in a simulation: 0 for a stock, else -inf.

        By default a state is a stock if its grid axis starts at or above 0. With no grid at hand,
        states are stocks if neither they nor the lower control bounds start out negative.
        """
        return None


def _traced_fields(problem: Model) -> list[dataclasses.Field]:
    return [f for f in dataclasses.fields(problem) if not f.metadata.get("static", False)]


def precision(*trees: Any) -> np.dtype:
    """The floating type of the JAX arrays in `trees`, or else JAX's default."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    floats = [array for array in arrays if eqx.is_inexact_array(array)]
    return np.promote_types(jnp.result_type(float, *floats), np.float32)


def with_arrays(tree: Any, dtype: np.dtype) -> Any:
    """`tree` with its floats as arrays, so that `jit` traces them and does not recompile."""

    def convert(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    if isinstance(tree, Model):
        # `capacity=100` is a parameter like any other, unless the field is declared an int.
        whole = [f.name for f in _traced_fields(tree) if f.type not in (int, "int")]
        values = tree.parameters()
        whole = [name for name in whole if name in values and _whole(values[name])]
        tree = tree.replace(**{name: jnp.asarray(values[name], dtype) for name in whole})
    return jax.tree.map(convert, tree)


def _whole(value: Any) -> bool:
    return jnp.ndim(value) == 0 and jnp.issubdtype(jnp.result_type(value), jnp.integer)


def variables(
    problem: ControlProblem, states: int, controls: int
) -> tuple[tuple[Variable, ...], tuple[Variable, ...]]:
    """The problem's states and controls, as x1, x2... and u1, u2... where it names none."""

    def named(given: tuple[Variable, ...], letter: str, count: int) -> tuple[Variable, ...]:
        if given and len(given) != count:
            names = ", ".join(variable.name for variable in given)
            raise ValueError(
                f"{type(problem).__name__} has {len(given)} variables ({names}), but got {count}."
            )
        return given or tuple(Variable(f"{letter}{i + 1}") for i in range(count))

    return named(problem.state_variables, "x", states), named(
        problem.control_variables, "u", controls
    )
