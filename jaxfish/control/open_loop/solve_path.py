"""Optimal control with a free stopping time, by Pontryagin's principle."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
from jaxfish.control.open_loop.shooting import SEGMENTS, Shooting
from jaxfish.control.problems.labels import labels_of
from jaxfish.core.errors import ConvergenceError, fail_if, require_count
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalar, precision, with_arrays

_HORIZONS = 48
_SHORTEST = 1e-4  # of max_time
_PEAKS = 3
_FAULTS = {
    1: "There is no solution with a stop: it is best to stop at once. Lower `max_time` if a very "
    "short path is expected.",
    2: "There is no solution with a stop before `max_time`: going on is always better.",
    3: "The shooting did not converge: check that the Hamiltonian is smooth and strictly concave "
    "in the controls, or change `max_time` or `steps`.",
}


def solve_path(
    problem: PathProblem, *, max_time: Scalar = 1000.0, steps: int = 240, throw: bool = True
) -> PathSolution:
    """The best path and stopping time. Works under `jit`, `vmap` and `grad`.

    The problem is solved for ever longer fixed horizons up to `max_time`. Wherever a later stop
    ceases to pay, the horizon is set free, and the best of those paths wins.

    Args:
        steps: Runge-Kutta steps along the path, rounded up to a multiple of 24.
        throw: if False, a failure gives NaN and shows in `PathSolution.converged`.
    """
    if not isinstance(problem, PathProblem):
        raise TypeError(f"Expected an instance of a PathProblem, but got {problem!r}.")
    dtype = precision(problem)
    problem, horizon = with_arrays(problem, dtype), jnp.asarray(max_time, dtype)
    horizon = fail_if(
        horizon, ~(horizon > 0) | jnp.isinf(horizon), "max_time must be a positive number."
    )
    horizon = fail_if(
        horizon, throw & ~(problem.discount >= 0), "The discount must be zero or more."
    )
    _require_shapes(problem)
    solution, fault = _solve(
        problem, horizon, 2 * -(-require_count("steps", steps) // (2 * SEGMENTS))
    )
    for code, message in _FAULTS.items() if throw else ():
        solution = fail_if(solution, fault == code, message, error=ConvergenceError)
    return solution


def _require_shapes(problem: PathProblem) -> None:
    x, name = jnp.asarray(problem.initial_state()), type(problem).__name__
    u = jnp.asarray(problem.control_bounds(x)[0])
    if x.ndim != 1 or u.ndim != 1 or u.size == 0:
        raise ValueError(f"{name}.initial_state and control_bounds must return vectors.")
    calls = {"drift": ((x, u), x.shape), "reward": ((x, u), ()), "scrap_value": ((x, x[0]), ())}
    for method, (arguments, wanted) in calls.items():
        got = jax.eval_shape(
            lambda *a, method=method: jnp.asarray(getattr(problem, method)(*a)), *arguments
        ).shape
        if got != wanted:
            raise ValueError(f"{name}.{method} must return shape {wanted}, but returned {got}.")


@eqx.filter_jit
def _solve(problem: PathProblem, max_time: Array, steps: int) -> tuple[PathSolution, Array]:
    decider = problem.decision_problem()
    x = jnp.asarray(decider.initial_state(), max_time.dtype)
    floor = decider.final_floor()
    floor = jnp.full_like(x, -jnp.inf) if floor is None else jnp.asarray(floor, x.dtype)
    costate = jax.grad(decider.scrap_value)(x, 0 * max_time)
    shooting = Shooting(decider, floor, jnp.ones(2 * len(x), x.dtype), steps)
    u = shooting.control(x, costate)
    flow = abs(decider.reward(x, u)) + abs(decider.discount * decider.scrap_value(x, 0 * max_time))
    flow, size = jnp.where(flow > 0, flow, 1), jnp.where(x == 0, 1, abs(x))
    scale, flow = without_gradient((jnp.append(size, abs(costate) + 10 * flow / size), flow))
    shooting = eqx.tree_at(lambda s: s.scale, shooting, scale)

    still = jnp.tile(jnp.append(x, costate) / scale, SEGMENTS)
    root, slope, fault = _search(*without_gradient((shooting, still, max_time, flow)))
    time, state, control, price = _path(shooting, shooting.differentiable(root, slope, flow))
    numbers = time[-1], time, state, control, price, _value(problem, time, state, control)
    exhausted = state[-1] - floor <= 1e-4 * scale[: len(x)]
    numbers = jax.tree.map(lambda a: jnp.where(fault == 0, a, jnp.nan), numbers)
    fields: Any = *numbers, exhausted, fault == 0, labels_of(problem, len(x), len(u))
    return PathSolution(*fields), fault


def _search(shooting: Shooting, still: Array, max_time: Array, flow: Array) -> tuple[Array, ...]:
    logs = jnp.log(max_time) + jnp.linspace(jnp.log(_SHORTEST), 0, _HORIZONS, dtype=flow.dtype)

    def appraise(root: Array) -> tuple[Array, Array]:
        time, state, control, price = _path(shooting, root)
        gain = shooting.at_stop(jnp.append(state[-1], price[-1]), time[-1])[1]
        return gain, _value(shooting.problem, time, state, control)

    def step(record: Any, count: Array) -> Any:
        """First each fixed horizon from the one before, then the free ones from the best peaks."""
        roots, gains, values = record
        # A peak in the value is where it last rose, with a fall or a failure after it.
        peaks = jnp.where((gains[:-1] > 0) & ~(gains[1:] > 0), values[:-1], -jnp.inf)[
            : _HORIZONS - 1
        ]
        # A horizon that cannot outlast a reserve is found only by making that reserve run out, so
        # each peak gets three tries: as it is, with that forced, and from there with it free.
        rank, attempt = jnp.divmod(jnp.maximum(count - _HORIZONS, 0), 3)
        peak, fixed = jnp.argsort(-peaks)[rank], count < _HORIZONS
        last = jnp.max(jnp.where(jnp.isfinite(values), jnp.arange(len(values)), 0))
        guess = jnp.where(
            fixed,
            roots[last].at[-1].set(logs[count]),
            roots[jnp.where(attempt == 2, count - 1, peak)],
        )
        hopeless = jnp.where(fixed, count > last + 3, peaks[peak] == -jnp.inf)
        hopeless |= (attempt > 0) & (gains[peak + 1] <= 0)
        log_time = jnp.where(fixed, logs[count], jnp.nan)
        root, slope, found = shooting.solved(
            jnp.where(hopeless, jnp.nan, guess), log_time, flow, attempt == 1
        )
        gain, value = (jnp.where(found & (attempt != 1), a, jnp.nan) for a in appraise(root))
        root = jnp.where(found, root, roots[last])
        return (
            roots.at[count].set(root),
            gains.at[count].set(gain),
            values.at[count].set(value),
        ), slope

    total = _HORIZONS + 3 * _PEAKS
    unknown = jnp.full(total, jnp.nan, flow.dtype)
    first = jnp.tile(jnp.append(still, logs[0]), (total, 1)), unknown, unknown
    (roots, gains, values), slopes = jax.lax.scan(step, first, jnp.arange(total))
    values = jnp.nan_to_num(values, nan=-jnp.inf, neginf=-jnp.inf)
    best, best_fixed = _HORIZONS + jnp.argmax(values[_HORIZONS:]), jnp.argmax(values[:_HORIZONS])
    at_once = shooting.problem.scrap_value(
        shooting.starts(roots[0])[0, : len(shooting.floor)], 0 * flow
    )
    rival = jnp.maximum(values[best_fixed], at_once)
    wins = values[best] >= rival - 1e-4 * abs(rival)
    stop_now = jnp.isfinite(values[0]) & (at_once >= values[best_fixed])
    never = gains[_HORIZONS - 1] > 0
    return (
        roots[best],
        slopes[best],
        jnp.where(wins, 0, jnp.where(stop_now, 1, jnp.where(never, 2, 3))),
    )


def _path(shooting: Shooting, root: Array) -> tuple[Array, Array, Array, Array]:
    both = jnp.concatenate([shooting.starts(root)[:1], *shooting.paths(root)])
    state, price = jnp.split(both, 2, axis=1)
    time = jnp.exp(root[-1]) * jnp.linspace(0, 1, len(both), dtype=both.dtype)
    return time, state, jax.vmap(shooting.control)(state, price), price


def _value(problem: PathProblem, time: Array, state: Array, control: Array) -> Array:
    weight = jnp.exp(-problem.discount * time)
    flow = weight * jax.vmap(problem.reward)(state, control)
    simpson = time[1] / 3 * (flow[:-1:2].sum() + 4 * flow[1::2].sum() + flow[2::2].sum())
    return simpson + weight[-1] * problem.scrap_value(state[-1], time[-1])
