"""What a user writes: a problem in continuous time or in years, for one point of the state space.

A method that declares an argument `time` is given it, in years from the start.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.core.model import Control, Model, Scalar, State, Variable


class Problem(Model):
    """What a `ControlProblem` and a `DiscreteProblem` have in common."""

    state_variables: ClassVar[tuple[Variable, ...]] = ()
    control_variables: ClassVar[tuple[Variable, ...]] = ()
    value_unit: ClassVar[str] = ""

    @abc.abstractmethod
    def reward(self, x: State, u: Control) -> Float[Array, ""]:
        """The profit in a year."""

    @abc.abstractmethod
    def control_bounds(self, x: State) -> tuple[Control, Control]:
        """The lowest and highest value of each control. Either may be infinite."""

    def stopped(self, x: State) -> Bool[Array, ""] | None:
        """Whether the problem ends at this state, as on collapse; None if it never does."""
        return None

    def final_value(self, x: State) -> Scalar:
        """What is paid on stopping, and at the horizon."""
        return 0.0

    def default_grid(self) -> Grid | None:
        """The grid that `solve` uses when given none."""
        return None

    def default_horizon(self) -> float | None:
        """The horizon that `solve` uses when given none; None is for ever."""
        return None

    def state_floor(self) -> State | None:
        """The least that each state can be: 0 for a stock, else -inf. Noise stops there.

        By default a state is a stock if its grid axis starts at or above 0. With no grid at hand,
        states are stocks if neither they nor the lower control bounds start out negative.
        """
        return None


class ControlProblem(Problem):
    """Maximise E ∫ exp(-discount t) reward(x, u) dt, where dx = drift dt + diffusion dW.

    Subclass it, declare `discount` and the other parameters as fields, and write `drift`,
    `reward` and `control_bounds` for one point. Everything else is optional.
    """

    discount: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def drift(self, x: State, u: Control) -> State:
        """The rate of change of each state."""

    def diffusion(self, x: State) -> Float[Array, "state noise"] | None:
        """The response of each state to each independent Brownian motion; None if there is none."""
        return None

    def jumps(self, x: State) -> tuple[Float[Array, " jump"], Float[Array, "jump state"]] | None:
        """The yearly rate of each kind of sudden change, and the state that it leads to."""
        return None

    def best_control(self, x: State, costate: State) -> Control | None:
        """A closed form for the u that maximises reward + costate · drift; None to search for it.

        The solver clips the result to the bounds. That is exact for a control that acts alone;
        for coupled controls the solver searches anyway.
        """
        return None

    def first_guess(self, stocks: Array, catches: Array) -> dict[str, Any]:
        """Starting values for a fit to these series, for parameters still at their defaults."""
        return {}


class DiscreteProblem(Problem):
    """Maximise E Σ discount_factor^t reward(x, u), where next year's x = transition(x, u, shock).

    Subclass it, declare `discount_factor` and the other parameters as fields, and write
    `transition`, `reward` and `control_bounds` for one point. Each year brings `shocks` independent
    standard normal numbers, after the control has been chosen.
    """

    discount_factor: eqx.AbstractVar[Scalar]
    shocks: ClassVar[int] = 0

    @abc.abstractmethod
    def transition(self, x: State, u: Control, shock: Float[Array, " shock"]) -> State:
        """Next year's state."""


def require_problem(problem: object) -> None:
    if not isinstance(problem, ControlProblem | DiscreteProblem):
        raise TypeError(
            f"Expected an instance of a ControlProblem or a DiscreteProblem, but got {problem!r}."
        )


def variables(
    problem: Problem, states: int, controls: int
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
