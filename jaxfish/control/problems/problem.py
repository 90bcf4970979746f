"""What a user writes: a discounted control problem, for one point of the state space."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Model, Scalar, State, Variable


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
        """The least that each state can be: 0 for a stock, else -inf. Noise stops there.

        By default a state is a stock if its grid axis starts at or above 0. With no grid at hand,
        states are stocks if neither they nor the lower control bounds start out negative.
        """
        return None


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
