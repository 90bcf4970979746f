"""Optimal control with a free stopping time, by Pontryagin's principle."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxfish.control.open_loop.canonical import best_control
from jaxfish.control.open_loop.horizons import Status, best_horizon
from jaxfish.control.open_loop.newton import Iterate
from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
from jaxfish.control.open_loop.shooting import SEGMENTS, Goal, Shooting, Shot, present_value
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.problem import require_parameters
from jaxfish.core.errors import (
    ConvergenceError,
    fail_if,
    fail_unless_positive,
    plain,
    require_count,
)
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.stale import forget_if_changed
from jaxfish.core.jit.tracing import is_transformed
from jaxfish.core.model import Scalar, State, as_array, precision, with_arrays

_YEARS_OF_REWARD = 10  # a costate's scale is that of so many years' reward, per unit of its state
_EXHAUSTED = 1e-4  # of its scale: a state that ends nearer its floor is on it
_FAULTS = {
    Status.STOP_AT_ONCE: "There is no solution with a stop: it is best to stop at once. Lower "
    "`max_time` if a very short path is expected.",
    Status.NEVER_STOP: "There is no solution with a stop before `max_time`: going on is always "
    "better.",
    Status.NOT_CONVERGED: "The shooting did not converge: check that the Hamiltonian is smooth and "
    "strictly concave in the controls, or change `max_time` or `steps`.",
}


class _Found(NamedTuple):
    """A solution without derivatives, and what is needed to add them."""

    solution: PathSolution
    status: Int[Array, ""]
    shooting: Shooting
    root: Iterate


def solve_path(
    problem: PathProblem, *, max_time: Scalar = 1000.0, steps: int = 240, throw: bool = True
) -> PathSolution:
    """The best path and stopping time. Works under `jit`, `vmap` and `grad`.

    Pontryagin's conditions are solved by multiple shooting, for ever longer fixed horizons.
    Wherever a later stop ceases to pay, the horizon is set free, and the best of those paths wins.

    Args:
        problem: what to solve.
        max_time: the longest horizon that is tried, in years. The shortest is 1e-4 of it.
        steps: Runge-Kutta steps along the path, rounded up to a multiple of 24.
        throw: if False, a failure gives NaN and shows in `PathSolution.converged`.

    Returns:
        The path at time 0 and after each step, with its stopping time and value.

    Raises:
        ConvergenceError: if it is best to stop at once or never, or the shooting fails.
    """
    if not isinstance(problem, PathProblem):
        raise TypeError(f"Expected an instance of a PathProblem, but got {problem!r}.")
    dtype = precision(problem)
    problem = with_arrays(problem, dtype)
    forget_if_changed(_all_code, problem)
    horizon = _checked_horizon(problem, as_array(max_time, dtype), throw)
    # Simpson's rule needs an even number of steps in each segment.
    per_segment = 2 * -(-require_count("steps", steps) // (2 * SEGMENTS))
    found = _search(*without_gradient((problem, horizon)), per_segment)
    solution = _differentiable(problem, found) if is_transformed() else found.solution
    if throw:
        status = plain(found.status)
        for fault, message in _FAULTS.items():
            solution = fail_if(solution, status == int(fault), message, error=ConvergenceError)
    return solution


def _checked_horizon(problem: PathProblem, horizon: Array, throw: bool) -> Array:
    horizon = fail_unless_positive(horizon, "max_time must be a positive number.", finite=True)
    if throw:
        require_parameters(problem)
        is_wrong = ~(plain(as_array(problem.discount, horizon.dtype)) >= 0)
        horizon = fail_if(horizon, is_wrong, "The discount must be zero or more.")
    return horizon


@program
def _search(problem: PathProblem, max_time: Array, steps: int) -> _Found:
    _require_shapes(problem)
    decider = problem.decision_problem()
    x = jnp.asarray(decider.initial_state(), max_time.dtype)
    scrap, costate = jax.value_and_grad(decider.scrap_value)(x, jnp.zeros_like(max_time))
    shooting = _scaled(decider, x, costate, scrap, steps)
    at_rest = jnp.tile(jnp.append(x, costate) / shooting.scale, SEGMENTS)
    root, status = best_horizon(shooting, at_rest, max_time, value_at_once=scrap)
    return _Found(_solution(problem, shooting, root.shot, status), status, shooting, root)


@program
def _differentiable(problem: PathProblem, found: _Found) -> PathSolution:
    """The solution again, with its derivatives by the implicit function theorem."""
    decider, root = problem.decision_problem(), found.root
    floor = _floor(decider, found.shooting.floor)
    shooting = dataclasses.replace(found.shooting, problem=decider, floor=floor)
    unknown = with_root_derivative(
        lambda unknown: shooting.shot(unknown, Goal()).residual, root.unknown, root.jacobian
    )
    return _solution(problem, shooting, shooting.shot(unknown, Goal()), found.status)


def _all_code(problem: PathProblem) -> PyTree:
    """What each function gives at the start, for the problem and for those who decide."""
    _require_shapes(problem)
    results = []
    for own in (problem, problem.decision_problem()):
        x = jnp.asarray(own.initial_state(), precision(problem))
        bounds = own.control_bounds(x)
        u = jnp.asarray(bounds[0], x.dtype)
        results += [x, bounds, own.drift(x, u), own.reward(x, u)]
        results += [own.scrap_value(x, x[0]), own.final_floor()]
    return results


def _require_shapes(problem: PathProblem) -> None:
    x, name = jnp.asarray(problem.initial_state()), type(problem).__name__
    u = jnp.asarray(problem.control_bounds(x)[0])
    if x.ndim != 1 or u.ndim != 1 or u.size == 0:
        raise ValueError(f"{name}.initial_state and control_bounds must return vectors.")
    calls = {"drift": ((x, u), x.shape), "reward": ((x, u), ()), "scrap_value": ((x, x[0]), ())}
    for method, (arguments, wanted) in calls.items():
        if (got := jnp.asarray(getattr(problem, method)(*arguments)).shape) != wanted:
            raise ValueError(f"{name}.{method} must return shape {wanted}, but returned {got}.")


def _scaled(problem: PathProblem, x: State, costate: State, scrap: Array, steps: int) -> Shooting:
    """The shooting equations, in scales taken from a path that stops at once."""
    u = best_control(problem, x, costate)
    reward = abs(problem.reward(x, u)) + abs(problem.discount * scrap)
    reward, size = jnp.where(reward > 0, reward, 1), jnp.where(x == 0, 1, abs(x))
    scale = jnp.append(size, abs(costate) + _YEARS_OF_REWARD * reward / size)
    return Shooting(problem, _floor(problem, x), scale, reward, len(u), steps)


def _floor(problem: PathProblem, like: State) -> State:
    floor = problem.final_floor()
    return jnp.full_like(like, -jnp.inf) if floor is None else jnp.asarray(floor, like.dtype)


def _solution(problem: PathProblem, shooting: Shooting, shot: Shot, status: Array) -> PathSolution:
    path, value, converged = shot.path, shot.value, status == int(Status.SOLVED)
    if shooting.problem is not problem:
        value = present_value(problem, path, problem.scrap_value(path.state[-1], path.time[-1]))
    states = len(shooting.floor)
    exhausted = path.state[-1] - shooting.floor <= _EXHAUSTED * shooting.scale[:states]
    path, value = jax.tree.map(lambda a: jnp.where(converged, a, jnp.nan), (path, value))
    return PathSolution(
        stop_time=path.time[-1],
        time=path.time,
        state=path.state,
        control=path.control,
        shadow_price=path.costate,
        value=value,
        exhausted=exhausted,
        converged=converged,
        labels=labels_of(problem, states, shooting.controls),
    )
