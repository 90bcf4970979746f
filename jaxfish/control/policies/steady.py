"""The states at which a policy holds the system still."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction, locate
from jaxfish.control.hjb.diagnose import prepared
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.policies.feasible_control import Policy, as_function, bounded, grid_of, wanted
from jaxfish.control.policies.pontryagin import sharpened
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import ConvergenceError, fail_if, known
from jaxfish.core.implicit import with_root_derivative, without_gradient
from jaxfish.core.model import Control, State, with_arrays

_STARTS = 600
_REACH = 4  # cells: how far the exact steady state may be from the grid's


class SteadyState(NamedTuple):
    """A rest point. `value` is reward / discount; `refined` says it is free of grid error."""

    state: State
    control: Control
    stable: Bool[Array, ""]
    value: Float[Array, ""]
    refined: Bool[Array, ""]


def steady_states(
    problem: ControlProblem,
    policy: Policy = None,
    grid: Grid | None = None,
    *,
    near: Any = None,
    refine: bool = True,
) -> list[SteadyState]:
    """Where the drift under `policy` is zero, stable states first. Noise is left out.

    Args:
        policy: a solution, any function of one state, or None for the unfished system.
        grid: the box to search; by default the solution's, or the problem's.
        near: return just the rest point reached from each of these states. Needed under `jit`
            and `vmap`, where the number of results must be known.
        refine: sharpen a deterministic solution's rest points by Pontryagin's conditions. Points
            where the policy only jumps across zero drift, on a Skiba curve, are then left out.
    """
    function = as_function(policy)
    grid = grid_of(problem, function, grid)
    point, dtype = prepared(problem, grid.ndim)
    function, grid = with_arrays((function, grid), dtype)
    loop = _Loop(point, function, without_gradient(grid))
    refine = refine and isinstance(policy, Solution) and not point.noises
    if near is not None:
        starts = jnp.asarray(near, dtype)
        if starts.shape[-1:] != (grid.ndim,):
            raise ValueError(f"near must have shape (..., {grid.ndim}), not {starts.shape}.")
        roots, found = _search(*without_gradient((loop, starts.reshape(-1, grid.ndim))))
        message = "No steady state was found from `near`: start closer to one."
        roots = jnp.where(found[0][:, None], roots[0], roots[1])
        roots = fail_if(roots, ~found.any(axis=0), message, error=ConvergenceError)
        return [_describe(loop, root, refine) for root in roots]

    ends, settled = map(known, _search(without_gradient(loop), _lattice(loop.grid, dtype)))
    if ends is None:
        raise ValueError("Under jit or vmap, pass near= to say which steady states you want.")
    rough = ends[settled]
    states = [_describe(loop, jnp.asarray(rough[i]), refine) for i in _distinct(loop, rough)]
    states = [s for s in states if not refine or s.refined or s.stable]
    states.sort(key=lambda s: (not s.stable, not s.refined))
    states = [states[i] for i in _distinct(loop, np.array([known(s.state) for s in states]))]
    return sorted(states, key=lambda s: (not s.stable, -float(np.asarray(known(s.value)))))


class _Loop(eqx.Module):
    point: Pointwise
    policy: Any
    grid: Grid

    def control(self, x: Array) -> Array:
        return jnp.stack(bounded(self.point, tuple(x), wanted(self.point, self.policy, tuple(x))))

    def drift(self, x: Array) -> Array:
        return jnp.stack(self.point.drift(tuple(x), tuple(self.control(x))))

    def cell(self, x: Array) -> Array:
        """The distance below which the policy has no detail."""
        if not isinstance(self.policy, GridFunction):
            return 1e-3 * (self.grid.upper - self.grid.lower)
        grid = self.policy.grid
        lows = [locate(grid, i, x[i]).low for i in range(grid.ndim)]
        gaps = (
            jnp.diff(axis).at[i].get(mode="clip") for axis, i in zip(grid.axes, lows, strict=True)
        )
        return jnp.stack(list(gaps))

    def slope(self, x: Array, width: Array) -> Array:
        """The drift's Jacobian by differences, which see past the roughness of a table."""
        ahead = jnp.minimum(x + width, self.grid.upper)
        behind = jnp.maximum(x - width, self.grid.lower)
        own = jnp.eye(len(x), dtype=bool)
        ends = jax.vmap(jax.vmap(self.drift))(
            jnp.stack([jnp.where(own, end[None], x[None]) for end in (ahead, behind)])
        )
        return (ends[0] - ends[1]).T / (ahead - behind)[None, :]


def _lattice(grid: Grid, dtype: Any) -> Array:
    shares = np.linspace(0, 1, max(3, round(min(_STARTS ** (1 / grid.ndim), 200))))
    cube = np.stack(np.meshgrid(*[shares] * grid.ndim), axis=-1).reshape(-1, grid.ndim)
    return grid.lower[None] + jnp.asarray(cube, dtype) * (grid.upper - grid.lower)[None]


@eqx.filter_jit
def _search(loop: _Loop, starts: Array) -> tuple[Array, Array]:
    """From each start, a root by Newton's method and a root by following the flow."""
    lower, upper = loop.grid.lower, loop.grid.upper
    span, eye = upper - lower, jnp.eye(len(lower), dtype=starts.dtype)
    typical = jnp.mean(abs(jax.vmap(loop.drift)(_lattice(loop.grid, starts.dtype))) / span[None])

    def descend(x: Array, inertia: Array) -> tuple[Array, Array]:
        # Implicit steps along the flow, which turn into Newton's as the inertia fades.
        def step(count: Array, x: Array) -> Array:
            slope = loop.slope(x, 0.05 * loop.cell(x)) * span[None, :] / span[:, None]
            drag = typical * (inertia * 0.97 ** count.astype(x.dtype) + 1e-6)
            drag += jnp.where(count < 250, inertia > 0, False) * jnp.maximum(
                jnp.diag(slope).max(), 0
            )
            drift = loop.drift(x)
            change = jnp.linalg.solve(drag * eye - slope, drift / span)
            change = jnp.where(jnp.isfinite(change), change, 0)
            longest = 0.1 * 0.985 ** count.astype(x.dtype)
            moved = x + span * change / jnp.maximum(1, abs(change).max() / longest)
            # A path never reaches a floor that holds it, so the search must not jump there.
            moved = jnp.clip(moved, lower + 0.25 * (x - lower), upper)
            return jnp.where((x == lower) & (drift == 0), x, moved)

        x = jax.lax.fori_loop(0, 400, step, jnp.clip(x, lower, upper))
        x = jnp.where(x - lower < 1e-2 * loop.cell(x), lower, x)
        return x, jnp.all(abs(loop.drift(x)) <= 2e-3 * typical * loop.cell(x))

    inertias = jnp.array([0, 20], starts.dtype)
    return jax.vmap(jax.vmap(descend, (0, None)), (None, 0))(starts, inertias)


def _distinct(loop: _Loop, roots: np.ndarray) -> list[int]:
    """The position of the first root in each cluster."""
    left, kept = np.arange(len(roots)), []
    while len(left):
        kept.append(int(left[0]))
        reach = 2.5 * np.asarray(_cell(without_gradient(loop), jnp.asarray(roots[left[0]])))
        left = left[(abs(roots[left] - roots[left[0]]) > reach).any(axis=1)]
    return kept


_cell = eqx.filter_jit(_Loop.cell)


@eqx.filter_jit
def _describe(loop: _Loop, root: Array, refine: bool) -> SteadyState:
    fixed, point = without_gradient(loop), loop.point
    cell, on_floor = fixed.cell(root), root == loop.grid.lower
    slope = fixed.slope(root, 0.05 * cell)
    slope = jnp.where(on_floor[:, None], jnp.eye(len(root), dtype=root.dtype), slope)
    x = with_root_derivative(lambda x: jnp.where(on_floor, 0, loop.drift(x)), root, slope)
    u, refined = loop.control(x), jnp.asarray(not isinstance(loop.policy, GridFunction))
    if refine:
        y, v, refined = sharpened(point, root, fixed.control(root), on_floor)
        refined &= jnp.all((abs(y - root) <= _REACH * cell) & (y >= loop.grid.lower))
        x, u = jnp.where(refined, y, x), jnp.where(refined, v, u)
    value = point.reward(tuple(x), tuple(u)) / point.problem.discount
    return SteadyState(x, u, _is_stable(fixed.slope(root, 2 * cell)), value, refined)


def _is_stable(slope: Array) -> Array:
    return jnp.linalg.eigvals(slope).real.max() < 0
