"""What a user writes for a problem with a free stopping time, and what `solve_path` returns."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.control.problems.labels import Labels
from jaxfish.core.model import Control, Model, Scalar, State, Variable
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray


class PathProblem(Model):
    """Maximise ∫₀ᵀ exp(-discount t) reward dt + exp(-discount T) scrap_value, over u and T.

    The Hamiltonian must be smooth and strictly concave in the controls.
    """

    discount: eqx.AbstractVar[Scalar]

    state_variables: ClassVar[tuple[Variable, ...]] = ()
    control_variables: ClassVar[tuple[Variable, ...]] = ()
    value_unit: ClassVar[str] = ""

    @abc.abstractmethod
    def initial_state(self) -> State:
        """The state at time 0."""

    @abc.abstractmethod
    def drift(self, x: State, u: Control) -> State:
        """The rate of change of each state."""

    @abc.abstractmethod
    def reward(self, x: State, u: Control) -> Float[Array, ""]:
        """The flow of profit until the stop."""

    @abc.abstractmethod
    def control_bounds(self, x: State) -> tuple[Control, Control]:
        """The lowest and highest value of each control. Either may be infinite."""

    def scrap_value(self, x: State, time: Array) -> Float[Array, ""]:
        """What stopping at `time` is worth at that time."""
        return jnp.zeros_like(time)

    def final_floor(self) -> State | None:
        """The least that each state may be at the stop, such as 0 for a reserve; else -inf."""
        return None

    def decision_problem(self) -> "PathProblem":
        """The problem that those who decide really solve, if they ignore part of the reward."""
        return self


class PathSolution(eqx.Module):
    """An optimal path, at evenly spaced times up to the stop. All NaN unless it `converged`.

    Attributes:
        shadow_price: the current value of a unit more of each state, to those who decide.
        value: the problem's own objective along the path.
        exhausted: which states end on their floor.
    """

    stop_time: Float[Array, ""]
    time: Float[Array, " time"]
    state: Float[Array, "time state"]
    control: Float[Array, "time control"]
    shadow_price: Float[Array, "time state"]
    value: Float[Array, ""]
    exhausted: Bool[Array, " state"]
    converged: Bool[Array, ""]
    labels: Labels = eqx.field(static=True)

    def to_xarray(self) -> "xarray.Dataset":
        """Each state, shadow price and control by name, with its unit."""
        state, control, price = map(np.asarray, (self.state, self.control, self.shadow_price))
        tables = {}
        for i, (name, unit) in enumerate(self.labels.states):
            per_unit = f"{self.labels.value_unit} per {unit}" if unit else self.labels.value_unit
            tables[name] = ("time", state[:, i], unit)
            tables[f"{name}_shadow_price"] = ("time", price[:, i], per_unit)
        for j, (name, unit) in enumerate(self.labels.controls):
            tables[name] = ("time", control[:, j], unit)
        return labelled(tables, {"time": (self.time, "year")})

    def __repr__(self) -> str:
        return f"PathSolution({self.labels.model}, stop_time={self.stop_time}, value={self.value})"
