"""What a user writes: a problem in continuous time or in years, for one point of the state space.

A method that declares an argument `time` is given it, in years from the start.
"""

import abc
import difflib
import inspect
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.core.errors import warn_user
from jaxfish.core.model import Control, Model, Scalar, State, Variable, declared_ranges
from jaxfish.core.ranges import SHARE, Range

_ALIKE = 0.85  # of two names, by difflib's ratio: "jump" is a slip for "jumps", "my_reward" is none

# A user's model may count time in another unit than years, and then often has a discount of 1. One
# whose discount is higher still declares that on its field.
_ANY_DISCOUNT = {"discount": Range(high=1), "discount_factor": SHARE.above_zero()}


class Problem(Model):
    """What a `ControlProblem` and a `DiscreteProblem` have in common."""

    state_variables: ClassVar[tuple[Variable, ...]] = ()
    control_variables: ClassVar[tuple[Variable, ...]] = ()
    value_unit: ClassVar[str] = ""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _warn_of_misspelt_methods(cls)

    @abc.abstractmethod
    def reward(self, x: State, u: Control) -> Float[Array, ""]:
        """The profit at a state, under a control.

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

    def stopped(self, x: State) -> Bool[Array, ""] | None:
        """Whether the problem ends at this state, as on collapse.

        Args:
            x: the state, `(states,)`.

        Returns:
            One True or False; or None if the problem never stops.
        """
        return None

    def final_value(self, x: State) -> Scalar:
        """What is paid on stopping, and at the horizon.

        Args:
            x: the state, `(states,)`.

        Returns:
            A scalar, in the value's unit, not discounted. By default 0.
        """
        return 0.0

    def default_grid(self) -> Grid | None:
        """The grid that `solve` uses when given none.

        Returns:
            A grid with an axis for each state; or None if one must be given.
        """
        return None

    def default_horizon(self) -> float | None:
        """The horizon that `solve` uses when given none.

        Returns:
            A number of years; or None for no end.
        """
        return None

    def state_floor(self) -> State | None:
        """The least that each state can be. Noise stops there.

        By default a state is a stock if its grid axis starts at or above 0. With no grid at hand,
        states are stocks if neither they nor the lower control bounds start out negative.

        Returns:
            0 for a stock and else minus infinity, `(states,)`; or None for that default.
        """
        return None


def _warn_of_misspelt_methods(cls: type) -> None:
    """Most methods have a default, which would be used without a word."""
    inherited = {name for base in cls.__mro__[1:] for name in vars(base)}
    ours = [base for base in cls.__mro__[1:] if base.__module__ == __name__]
    left = [name for base in ours for name in _public_methods(base) if name not in vars(cls)]
    for name in _public_methods(cls):
        if name not in inherited and (meant := difflib.get_close_matches(name, left, 1, _ALIKE)):
            warn_user(
                f"jaxfish never calls {cls.__name__}.{name}. Did you mean {meant[0]!r}? If it is a "
                "helper, start its name with an underscore.",
                UserWarning,
            )


def _public_methods(cls: type) -> list[str]:
    names = (name for name in vars(cls) if not name.startswith("_"))
    return [name for name in names if inspect.isfunction(getattr(cls, name, None))]


class ControlProblem(Problem):
    r"""A problem in continuous time: choose the control $u$ to maximise the discounted reward.

    $$
    V(x_0) = \max_u \mathbb{E} \int_0^\infty e^{-\delta t} \, \text{reward}(x, u) \, dt
    $$

    $$
    dx = \text{drift}(x, u) \, dt + \text{diffusion}(x) \, dW
    $$

    Subclass it, declare `discount` and the other parameters as fields, and write `drift`,
    `reward` and `control_bounds` for one point. Everything else is optional. A method of the
    state that declares a further argument `time` is given it, in years from the start.

    Attributes:
        discount: the discount rate $\delta$, a year. It may be 0 only under a horizon.
        state_variables: a `Variable` for each state; by default they are named x1, x2...
        control_variables: a `Variable` for each control; by default they are named u1, u2...
        value_unit: the unit of the value, for tables and figures.
    """

    discount: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def drift(self, x: State, u: Control) -> State:
        """The rate of change of each state.

        Args:
            x: the state, `(states,)`.
            u: the control, `(controls,)`.

        Returns:
            The rates, `(states,)`, each in its state's unit a year.
        """

    def diffusion(self, x: State) -> Float[Array, "state noise"] | None:
        """The response of each state to each independent Brownian motion.

        Args:
            x: the state, `(states,)`.

        Returns:
            A matrix `(states, noises)`, in each state's unit per √year; or None for no noise.
        """
        return None

    def jumps(self, x: State) -> tuple[Float[Array, " jump"], Float[Array, "jump state"]] | None:
        """Sudden changes of the state, which come at random times.

        Args:
            x: the state, `(states,)`.

        Returns:
            The yearly rate of each kind, `(kinds,)`, and the state that it leads to,
            `(kinds, states)`; or None for no jumps.
        """
        return None

    def best_control(self, x: State, costate: State) -> Control | None:
        """A closed form for the control that maximises reward + costate · drift.

        The solver clips the result to the bounds. That is exact for a control that acts alone;
        for coupled controls the solver searches anyway.

        Args:
            x: the state, `(states,)`.
            costate: the value's slope along each state, `(states,)`.

        Returns:
            The control, `(controls,)`; or None to search for it.
        """
        return None

    def first_guess(self, stocks: Array, catches: Array) -> dict[str, Any]:
        """Starting values for `calibration.fit`, for parameters that are still at their defaults.

        Args:
            stocks: the observed stocks at the start of each year's change, `(years, states)`.
            catches: the catches during those years, `(years, controls)`.

        Returns:
            A value for any of the parameters, by name.
        """
        return {}


class DiscreteProblem(Problem):
    r"""A problem with one decision a year: choose each $u_t$ to maximise the discounted reward.

    $$
    V(x_0) = \max_u \mathbb{E} \sum_{t=0}^\infty \beta^t \, \text{reward}(x_t, u_t)
    $$

    $$
    x_{t+1} = \text{transition}(x_t, u_t, z_t)
    $$

    Subclass it, declare `discount_factor` and the other parameters as fields, and write
    `transition`, `reward` and `control_bounds` for one point. A method of the state that declares
    a further argument `time` is given it, in years from the start.

    Attributes:
        discount_factor: $\beta$, what a unit next year is worth now. It may be 1 only under a
            horizon.
        shocks: how many independent standard normal numbers $z_t$ each year brings, after the
            control has been chosen. Declare it as a `ClassVar`.
        state_variables: a `Variable` for each state; by default they are named x1, x2...
        control_variables: a `Variable` for each control; by default they are named u1, u2...
        value_unit: the unit of the value, for tables and figures.
    """

    discount_factor: eqx.AbstractVar[Scalar]
    shocks: ClassVar[int] = 0

    @abc.abstractmethod
    def transition(self, x: State, u: Control, shock: Float[Array, " shock"]) -> State:
        """Next year's state.

        Args:
            x: the state, `(states,)`.
            u: the control, `(controls,)`.
            shock: the year's standard normal numbers, `(shocks,)`.

        Returns:
            The state a year later, `(states,)`.
        """


def require_problem(problem: object) -> None:
    if not isinstance(problem, ControlProblem | DiscreteProblem):
        raise TypeError(
            f"Expected an instance of a ControlProblem or a DiscreteProblem, but got {problem!r}."
        )


def discount_name(problem: Problem) -> str:
    return "discount_factor" if isinstance(problem, DiscreteProblem) else "discount"


def require_parameters(problem: Model) -> None:
    """Refuse a parameter that is outside its range. A discount has one though none is declared."""
    values = problem.parameters()
    for name, allowed in (_ANY_DISCOUNT | declared_ranges(problem)).items():
        allowed.require(name, values.get(name))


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

    return (
        named(problem.state_variables, "x", states),
        named(problem.control_variables, "u", controls),
    )
