"""Refuse a problem whose methods take or return the wrong things."""

import inspect
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxfish.control.problems.methods import OF_STATE, Methods, declares
from jaxfish.control.problems.problem import ControlProblem, DiscreteProblem, Problem, variables
from jaxfish.core.errors import require_count
from jaxfish.core.model import as_array

_WITHOUT_CONTROL = {"diffusion": "noise that depends", "jumps": "jumps that depend"}


class Counts(NamedTuple):
    """What the shapes of a problem's results show of it."""

    controls: int
    noises: int
    jumps: int
    has_closed_form: bool
    stops: bool


def require_signatures(problem: Problem) -> None:
    owner = type(problem).__name__
    if isinstance(problem, ControlProblem):
        for method, what in _WITHOUT_CONTROL.items():
            if not _takes(problem, method, 1):
                raise TypeError(
                    f"{owner}.{method} must take the state alone: write {method}(self, x). For "
                    f"{what} on a control, make that control a state, and control its rate of "
                    "change."
                )
    elif isinstance(problem, DiscreteProblem):
        require_count(f"{owner}.shocks", problem.shocks, least=0)
        if not _takes(problem, "transition", 3):
            raise TypeError(f"Write {owner}.transition(self, x, u, shock), even with no shocks.")
        for method in _WITHOUT_CONTROL:
            if callable(getattr(problem, method, None)):
                raise TypeError(
                    f"{owner} is a DiscreteProblem, which has no {method}: set `shocks`, and let "
                    "them act in `transition`."
                )
    for method in ("stopped", "final_value"):
        if not _takes(problem, method, 1):
            raise TypeError(f"Write {owner}.{method}(self, x), or {method}(self, x, time).")


def _takes(problem: Problem, method: str, arguments: int) -> bool:
    if not callable(function := getattr(problem, method)):
        return True
    time = {"time": 0} if declares(function, "time") else {}
    try:
        inspect.signature(function).bind(*range(arguments), **time)
    except TypeError:
        return False
    return True


def checked_shapes(methods: Methods, states: int, dtype: np.dtype) -> Counts:
    problem = methods.problem
    owner = type(problem).__name__
    if problem.state_variables and len(problem.state_variables) != states:
        names = ", ".join(variable.name for variable in problem.state_variables)
        raise ValueError(f"{owner} needs an axis or entry for each of {names}, but got {states}.")

    def shapes(method: str, *lengths: int) -> list[tuple[int, ...]] | None:
        vectors = [jax.ShapeDtypeStruct((length,), dtype) for length in lengths]
        parts = jax.eval_shape(lambda *v: methods.as_arrays(method, *v), *vectors)
        return None if parts is None else [part.shape for part in parts]

    def refuse(method: str, wanted: str, got: list[tuple[int, ...]] | None) -> ValueError:
        found = "None" if got is None else " and ".join(f"shape {shape}" for shape in got)
        return ValueError(f"{owner}.{method} must return {wanted}, but returned {found}.")

    bounds = shapes("control_bounds", states)
    if not bounds or len(bounds) != 2 or bounds[0] != bounds[1] or len(bounds[0]) != 1:
        raise refuse("control_bounds", "lower and upper bounds, each of shape (controls,)", bounds)
    (controls,) = bounds[0]
    if controls == 0:
        raise refuse("control_bounds", "bounds for at least one control", bounds)
    variables(problem, states, controls)
    if isinstance(problem, DiscreteProblem):
        _require_enough_shocks(methods, states, controls, problem.shocks, dtype)
        if (got := shapes("transition", states, controls)) != [(states,)]:
            raise refuse("transition", f"the next state, shape ({states},)", got)
    if (got := shapes("drift", states, controls)) != [(states,)]:
        raise refuse("drift", f"one rate per state, shape ({states},)", got)
    if (got := shapes("reward", states, controls)) != [()]:
        raise refuse("reward", "a scalar, shape ()", got)
    if (closed := shapes("best_control", states, states)) not in (None, [(controls,)]):
        raise refuse("best_control", f"shape ({controls},)", closed)
    noise = shapes("diffusion", states)
    if noise and (len(noise[0]) != 2 or noise[0][0] != states):
        raise refuse("diffusion", f"a matrix of shape ({states}, noises)", noise)
    jumps = shapes("jumps", states)
    if jumps is not None and not (jumps and jumps[1:] == [(*jumps[0], states)] and jumps[0]):
        raise refuse("jumps", f"rates of shape (k,) and states of shape (k, {states})", jumps)
    if (got := shapes("final_value", states)) not in ([()], [(1,)]):
        raise refuse("final_value", "a scalar, shape ()", got)
    if (stops := shapes("stopped", states)) not in (None, [()], [(1,)]):
        raise refuse("stopped", "one True or False, as from jnp.any", stops)
    if stops:
        _require_yes_or_no(methods, states, dtype)
    _require_enough_entries(methods, states, controls, dtype)
    noises, kinds = noise[0][1] if noise else 0, jumps[0][0] if jumps else 0
    return Counts(controls, noises, kinds, closed is not None, stops is not None)


def _require_enough_shocks(
    methods: Methods, states: int, controls: int, shocks: int, dtype: np.dtype
) -> None:
    if _reads_past_the_end(methods, "transition", (states, controls, shocks), 2, dtype):
        raise ValueError(
            f"{type(methods.problem).__name__}.transition reads more shocks than its {shocks}: "
            "set `shocks` to their number."
        )


def _require_enough_entries(methods: Methods, states: int, controls: int, dtype: np.dtype) -> None:
    dynamics = "transition" if isinstance(methods.problem, DiscreteProblem) else "drift"
    calls: dict[str, tuple[int, ...]] = dict.fromkeys((dynamics, "reward"), (states, controls))
    causes = "states than the grid or the start has", "controls than control_bounds gives"
    for method, lengths in (calls | dict.fromkeys(OF_STATE, (states,))).items():
        for which, length in enumerate(lengths):
            if _reads_past_the_end(methods, method, lengths, which, dtype):
                raise ValueError(
                    f"{type(methods.problem).__name__}.{method} reads more {causes[which]}, which "
                    f"is {length}. The first has the index 0."
                )


def _reads_past_the_end(
    methods: Methods, method: str, lengths: tuple[int, ...], which: int, dtype: np.dtype
) -> bool:
    """JAX reads the last entry for an index past the end, so one vector is given as NumPy's."""

    def call(*vectors: Array) -> None:
        in_numpy = as_array(np.zeros(lengths[which]), dtype)
        methods.result(method, *vectors[:which], in_numpy, *vectors[which + 1 :])

    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(call, *(jax.ShapeDtypeStruct((length,), dtype) for length in lengths))
    except IndexError as error:
        return f"with size {lengths[which]}" in str(error)
    except Exception:  # code that needs a JAX array, or a fault that the next call reports
        return False
    return False


def _require_yes_or_no(methods: Methods, states: int, dtype: np.dtype) -> None:
    x = jax.ShapeDtypeStruct((states,), dtype)
    if jax.eval_shape(lambda x: methods.result("stopped", x), x).dtype != bool:
        raise ValueError(
            f"{type(methods.problem).__name__}.stopped must return True or False, as from "
            "x[0] <= limit, and not a number."
        )
