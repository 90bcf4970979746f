"""Call a user's methods: with the time if they ask for it, and with arrays for results."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.problem import DiscreteProblem, Problem
from jaxfish.control.problems.scalarise import scalarised
from jaxfish.control.problems.switches import steps, switches
from jaxfish.core.model import Scalars

OF_STATE = ("control_bounds", "diffusion", "jumps", "stopped", "final_value")  # and no control
_SHARED = ("reward", "control_bounds", "stopped", "final_value")
_NONE_IN_YEARS = ("diffusion", "jumps", "best_control")
_CONTINUOUS = ("drift", *_NONE_IN_YEARS)
_PAIRS = ("control_bounds", "jumps")  # these return two arrays


def declares(function: Callable[..., Any], argument: str) -> bool:
    try:
        return argument in inspect.signature(function).parameters
    except (TypeError, ValueError):  # a built-in function has no signature
        return False


def timed_methods(problem: Problem) -> list[str]:
    """The names of the methods that declare `time`."""
    own = ("transition",) if isinstance(problem, DiscreteProblem) else _CONTINUOUS
    return [name for name in (*own, *_SHARED) if declares(getattr(problem, name), "time")]


class Methods(NamedTuple):
    """A problem's methods at one `time`, which is None unless some method declares it."""

    problem: Problem
    time: Array | None

    def result(self, method: str, *vectors: Array) -> Any:
        """What the method returns. A `DiscreteProblem`'s drift is a year's change with no shock."""
        if isinstance(self.problem, DiscreteProblem):
            if method in _NONE_IN_YEARS:
                return None
            if method == "drift":
                return jnp.asarray(self.result("transition", *vectors)) - vectors[0]
            if method == "transition" and len(vectors) == 2:
                vectors = (*vectors, jnp.zeros(self.problem.shocks, vectors[0].dtype))
        function = getattr(self.problem, method)
        if not callable(function):  # a parameter that has a method's name
            return function if method == "final_value" else None
        time = {"time": self.time} if self.time is not None and declares(function, "time") else {}
        return function(*vectors, **time)

    def as_arrays(self, method: str, *vectors: Array) -> list[Array] | None:
        result = self.result(method, *vectors)
        if result is None:
            return None
        parts = result if method in _PAIRS else [result]
        return [jnp.asarray(part).astype(vectors[0].dtype) for part in parts]


def by_entry(methods: Methods, method: str, *vectors: Scalars) -> list[Scalars]:
    """The entries of each array that the method returns, from those of its arguments."""
    with jax.default_matmul_precision("highest"):
        outputs = scalarised(lambda *v: methods.as_arrays(method, *v), *vectors)
    return [tuple(map(jnp.asarray, output)) for output in outputs]


def all_switches(methods: Methods, x: Scalars, u: Scalars) -> list[Array]:
    """Numbers that are zero where the drift or the reward changes its formula."""

    def both(x: Array, u: Array) -> list[list[Array] | None]:
        return [methods.as_arrays(method, x, u) for method in ("drift", "reward")]

    with jax.default_matmul_precision("highest"):
        return switches(both, x, u)


def comparisons(methods: Methods, method: str, *vectors: Scalars) -> list[Array]:
    """Numbers that change sign where a comparison in the method changes its answer."""
    with jax.default_matmul_precision("highest"):
        return steps(lambda *v: methods.as_arrays(method, *v), *vectors)
