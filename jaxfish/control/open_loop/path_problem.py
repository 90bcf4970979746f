"""What a user writes for a problem with a free stopping time, and what `solve_path` returns."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.control.problems.labels import Labels, apart_from
from jaxfish.core.model import Control, Model, Scalar, State, Variable
from jaxfish.core.tables import labelled

if TYPE_CHECKING:
    import xarray


class PathProblem(Model):
    r"""A problem with a known start, in which the stopping time $T$ is chosen too.

    $$
    \max_{u, T} \int_0^T e^{-\delta t} \, \text{reward}(x, u) \, dt + e^{-\delta T} S(x(T), T)
    $$

    $$
    \frac{dx}{dt} = \text{drift}(x, u)
    $$

    $S$ is the `scrap_value`. Subclass it, declare `discount` and the other parameters as fields,
    and write `initial_state`, `drift`, `reward` and `control_bounds`. The Hamiltonian,
    reward + costate · drift, must be smooth and strictly concave in the controls.

    Attributes:
        discount: the discount rate $\delta$, a year. It may be 0.
        state_variables: a `Variable` for each state; by default they are named x1, x2...
        control_variables: a `Variable` for each control; by default they are named u1, u2...
        value_unit: the unit of the value, for tables and figures.
    """

    discount: eqx.AbstractVar[Scalar]

    state_variables: ClassVar[tuple[Variable, ...]] = ()
    control_variables: ClassVar[tuple[Variable, ...]] = ()
    value_unit: ClassVar[str] = ""

    @abc.abstractmethod
    def initial_state(self) -> State:
        """Where the path starts.

        Returns:
            The state at time 0, `(states,)`.
        """

    @abc.abstractmethod
    def drift(self, x: State, u: Control) -> State:
        """The rate of change of each state.

        Args:
            x: the state, `(states,)`.
            u: the control, `(controls,)`.

        Returns:
            The rates, `(states,)`, each in its state's unit a year.
        """

    @abc.abstractmethod
    def reward(self, x: State, u: Control) -> Float[Array, ""]:
        """The flow of profit until the stop.

        Args:
            x: the state, `(states,)`.
            u: the control, `(controls,)`.

        Returns:
            A scalar, in the value's unit a year.
        """

    @abc.abstractmethod
    def control_bounds(self, x: State) -> tuple[Control, Control]:
        """The lowest and highest value of each control. Either may be infinite.

        Args:
            x: the state, `(states,)`.

        Returns:
            The lower and the upper bounds, each `(controls,)`.
        """

    def scrap_value(self, x: State, time: Array) -> Float[Array, ""]:
        """What stopping is worth, at the time of the stop.

        Args:
            x: the state at the stop, `(states,)`.
            time: the stopping time, in years.

        Returns:
            A scalar, in the value's unit, not discounted. By default 0.
        """
        return jnp.zeros_like(time)

    def final_floor(self) -> State | None:
        """The least that each state may be at the stop. It does not bind before.

        Returns:
            Such as 0 for a reserve, and else minus infinity, `(states,)`; or None for no floor.
        """
        return None

    def decision_problem(self) -> "PathProblem":
        """The problem that those who decide really solve, if they ignore part of the reward.

        Returns:
            The problem whose best path is taken, and then valued by this one. By default itself.
        """
        return self


class PathSolution(eqx.Module):
    """An optimal path, at evenly spaced times up to the stop. All NaN unless it `converged`.

    Attributes:
        stop_time: the best time to stop, in years.
        time: from 0 to the stop, in years, `(times,)`.
        state: the state along the path, `(times, states)`.
        control: the control along the path, `(times, controls)`.
        shadow_price: the current value of a unit more of each state, to those who decide,
            `(times, states)`.
        value: the problem's own objective along the path, discounted to time 0.
        exhausted: which states end on their `final_floor`, `(states,)`.
        converged: whether a best path with a stop was found.
        labels: the model's name, and the names and units of its states, controls and value.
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
        """The path as a labelled dataset.

        Returns:
            Each state, shadow price and control by name, over `time`, with its unit.
        """
        state, control, price = map(np.asarray, (self.state, self.control, self.shadow_price))
        prices = [f"{name}_shadow_price" for name, _ in self.labels.states]
        labels, tables = apart_from(self.labels, "time", *prices), {}
        for i, (name, unit) in enumerate(labels.states):
            per_unit = f"{self.labels.value_unit} per {unit}" if unit else self.labels.value_unit
            tables[name] = ("time", state[:, i], unit)
            tables[f"{name}_shadow_price"] = ("time", price[:, i], per_unit)
        for j, (name, unit) in enumerate(labels.controls):
            tables[name] = ("time", control[:, j], unit)
        return labelled(tables, {"time": (self.time, "year")})

    def __repr__(self) -> str:
        return f"PathSolution({self.labels.model}, stop_time={self.stop_time}, value={self.value})"
