"""The states at which a policy holds the system still."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies import pontryagin
from jaxfish.control.policies.feasible_control import (
    Policy,
    as_function,
    grid_of,
    prepared_policy,
    start_time,
)
from jaxfish.control.policies.rest_points import LOCAL_WIDTH, ClosedLoop, search
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import ConvergenceError, fail_if, known
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import array_module, is_transformed
from jaxfish.core.model import Control, State, as_array, with_arrays

# Distances in cells. A first-order policy puts a rest point a cell or two from the exact one.
_REACH = 4  # how far the exact steady state may be from the grid's
_SAME_POINT = 2.5  # rest points that are closer are one
_STABILITY_WIDTH = 2  # of the differences that judge stability


class SteadyState(NamedTuple):
    """A state that a policy holds still.

    Attributes:
        state: where it is, `(states,)`.
        control: the control that holds it, `(controls,)`.
        stable: whether paths that start nearby return to it under the policy.
        value: the worth of resting there for ever, with no noise, jump or horizon: the reward over
            the discount, or over 1 - `discount_factor`.
        refined: whether it is free of grid error.
    """

    state: State
    control: Control
    stable: Bool[Array, ""]
    value: Float[Array, ""]
    refined: Bool[Array, ""]


class _Examined(NamedTuple):
    """A rest point without derivatives, and what is needed to add them."""

    steady: SteadyState
    cell: State
    jacobian: Float[Array, "state state"]  # of the drift, at the grid's rest point
    active: pontryagin.ActiveSet
    exact: pontryagin.Root | None


def steady_states(
    problem: Problem,
    policy: Policy = None,
    grid: Grid | None = None,
    *,
    near: ArrayLike | None = None,
    refine: bool = True,
) -> list[SteadyState]:
    """Where the drift under `policy` is zero, or a year leaves the state as it is.

    Noise, shocks and jumps are left out, and so are states at which the problem stops. Each regime
    has its own steady states. What changes with time is held as it is at the policy's own time.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`.
        policy: a solution, any function of one state, or None for the unfished system.
        grid: the box to search; by default the solution's, or the problem's.
        near: return just the rest point reached from each of these states, `(..., states)`. Needed
            under `jit` and `vmap`, where the number of results must be known.
        refine: sharpen a deterministic solution's rest points by Pontryagin's conditions. Points
            where the policy only jumps across zero drift, on a Skiba curve, are then left out.

    Returns:
        The stable states and then the others, each in order of falling value; or one for each
        state of `near`, in their order.

    Raises:
        ConvergenceError: if none is reached from some state of `near`.
    """
    feedback = as_function(policy)
    grid = grid_of(problem, feedback, grid)
    point, dtype = prepared(problem, grid.ndim)
    feedback, grid = prepared_policy(feedback, point, dtype), with_arrays(grid, dtype)
    loop = ClosedLoop(point.at(start_time(feedback, dtype)), feedback, without_gradient(grid))
    refine = refine and isinstance(policy, Solution) and policy.schedule is None
    refine = refine and not (point.is_random or grid.discrete)
    if near is None:
        found = _in_the_box(without_gradient(loop), refine)
    else:
        found = _near(*without_gradient((loop, as_array(near, dtype))), refine)
    return [_differentiable(loop, rest) if is_transformed() else rest.steady for rest in found]


def _near(loop: ClosedLoop, starts: Array, refine: bool) -> list[_Examined]:
    states, xp = loop.grid.ndim, array_module(starts)
    if starts.shape[-1:] != (states,):
        raise ValueError(f"near must have shape (..., {states}), not {starts.shape}.")
    ends = without_gradient(search(loop, xp.asarray(starts).reshape(-1, states)))
    xp = array_module(ends)
    (by_newton, by_flow), at_rest = xp.asarray(ends.state), xp.asarray(ends.at_rest)
    roots = xp.where(at_rest[0][:, None], by_newton, by_flow)
    message = "No steady state was found from `near`: start closer to one."
    roots = fail_if(roots, ~at_rest.any(axis=0), message, error=ConvergenceError)
    return [_examined(loop, root, refine) for root in roots]


def _in_the_box(loop: ClosedLoop, refine: bool) -> list[_Examined]:
    state, cell, at_rest = map(known, search(loop, None))
    if state is None or cell is None:
        raise ValueError("Under jit or vmap, pass near= to say which steady states you want.")
    roots, cells = state[at_rest], cell[at_rest]
    found = [_examined(loop, roots[i], refine) for i in _distinct(roots, cells)]
    if refine:
        found = [rest for rest in found if rest.steady.refined or rest.steady.stable]
    # Sharpening can bring two points together, and then the better one stays.
    found.sort(key=lambda rest: (not rest.steady.stable, not rest.steady.refined))
    roots = np.array([known(rest.steady.state) for rest in found])
    found = [found[i] for i in _distinct(roots, np.array([known(rest.cell) for rest in found]))]
    return sorted(found, key=lambda rest: (not rest.steady.stable, -float(rest.steady.value)))


def _distinct(roots: np.ndarray, cells: np.ndarray) -> list[int]:
    """The position of the first root in each cluster."""
    left, kept = np.arange(len(roots)), []
    while len(left):
        kept.append(first := int(left[0]))
        left = left[(abs(roots[left] - roots[first]) > _SAME_POINT * cells[first]).any(axis=1)]
    return kept


@program
def _examined(loop: ClosedLoop, root: State, refine: bool) -> _Examined:
    """The control, value and stability at a rest point, which is sharpened if it can be."""
    point, cell = loop.point, loop.cell(root)
    widths = jnp.stack([LOCAL_WIDTH * cell, _STABILITY_WIDTH * cell])
    _, (local, wide) = jax.vmap(loop.linearised, (None, 0))(root, widths)
    rates = jnp.linalg.eigvals(without_gradient(wide))
    stable = abs(1 + rates).max() < 1 if point.is_discrete else rates.real.max() < 0
    x, u = root, loop.control(root)
    active = pontryagin.active_set(point, x, u, on_floor=root == loop.grid.lower)
    exact, refined = None, jnp.asarray(not isinstance(loop.policy, GridFunction))
    if refine:
        exact = pontryagin.sharpened(point, active)
        y, v = pontryagin.state_and_control(point, active, exact.unknown)
        refined = exact.found & jnp.all((abs(y - root) <= _REACH * cell) & (y >= loop.grid.lower))
        refined &= ~point.stopped(tuple(y))
        x, u = jnp.where(refined, y, x), jnp.where(refined, v, u)
    steady = SteadyState(x, u, stable, _value(loop, x, u), refined)
    # A policy may hold a differentiated number in its closure.
    return without_gradient(_Examined(steady, loop.cell(x), local, active, exact))


@program
def _differentiable(loop: ClosedLoop, rest: _Examined) -> SteadyState:
    """The steady state again, with its derivatives by the implicit function theorem."""
    point, root, on_floor = loop.point, rest.active.state, rest.active.on_floor
    jacobian = jnp.where(on_floor[:, None], jnp.eye(len(root), dtype=root.dtype), rest.jacobian)
    x = with_root_derivative(lambda x: jnp.where(on_floor, 0, loop.drift(x)), root, jacobian)
    u = loop.control(x)
    if rest.exact is not None:
        exact = pontryagin.differentiable(point, rest.active, rest.exact)
        y, v = pontryagin.state_and_control(point, rest.active, exact.unknown)
        x, u = jnp.where(rest.steady.refined, y, x), jnp.where(rest.steady.refined, v, u)
    return rest.steady._replace(state=x, control=u, value=_value(loop, x, u))


def _value(loop: ClosedLoop, x: State, u: Control) -> Array:
    return loop.point.reward(tuple(x), tuple(u)) / loop.point.discount
