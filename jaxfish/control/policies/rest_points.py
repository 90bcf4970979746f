"""Search a box for the zeros of the drift under a policy, by pseudo-transient continuation.

Each step is an implicit Euler step along the flow. As the steps lengthen it becomes Newton's.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction, locate
from jaxfish.control.policies.feasible_control import Feedback, bounded, wanted
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Control, State

# The figures here are empirical: with them the search finds the published models' rest points.
LOCAL_WIDTH = 0.05  # cells: differences this narrow give the slope within one cell
_SMOOTH_CELL = 1e-3  # of the box: what counts as a cell if the policy is not a table
_STARTS, _MOST_STARTS_ON_AXIS, _LEAST_STARTS_ON_AXIS = 600, 200, 3
_STEPS = 400
# A step's shift is 1 / its length in time, in units of the typical rate of change. Each start is
# tried with none, which finds unstable points too, and with enough to follow the flow.
_FIRST_SHIFTS = (0.0, 20.0)
_SHIFT_DECAY = 0.97  # each step
_LEAST_SHIFT = 1e-6  # keeps the step's matrix invertible where the drift is flat
_REPELLED_STEPS = 250  # for so long, a search along the flow is kept from unstable points
_FIRST_RADIUS, _RADIUS_DECAY = 0.1, 0.985  # the longest move as a share of the box, and its decay
_LEFT_TO_FLOOR = 0.25  # the least share of the distance to the floor that a move leaves
_ON_FLOOR = 1e-2  # cells: a search that ends nearer the floor than this is on it
_AT_REST = 2e-3  # a drift that is smaller, in cells at the typical rate, counts as zero
_LAST_DIGITS = 4  # so does the drift that so many roundings of the state would cause


class ClosedLoop(eqx.Module):
    """A problem under a policy, without noise, in the box of `grid`."""

    point: Pointwise
    policy: Feedback
    grid: Grid

    def control(self, x: State) -> Control:
        return jnp.stack(bounded(self.point, tuple(x), wanted(self.point, self.policy, tuple(x))))

    def drift(self, x: State) -> State:
        """Along a discrete axis it leads to the nearest regime, which is then a stable rest."""
        at = self.in_regime(x)
        return jnp.stack(self.point.drift(tuple(at), tuple(self.control(at)))) + (at - x)

    def in_regime(self, x: State) -> State:
        for axis in self.grid.discrete:
            low, high, fraction = locate(self.grid, axis, x[axis])
            regimes = jnp.asarray(self.grid.axes[axis])
            x = x.at[axis].set(regimes[jnp.where(fraction > 0, high, low)])
        return x

    def cell(self, x: State) -> State:
        """The distance below which the policy has no detail."""
        if not isinstance(self.policy, GridFunction):
            return _SMOOTH_CELL * (self.grid.upper - self.grid.lower)
        grid = self.policy.grid
        gaps = [
            jnp.diff(nodes).at[locate(grid, axis, x[axis]).low].get(mode="clip")
            for axis, nodes in enumerate(grid.axes)
        ]
        return jnp.stack(
            [g * _SMOOTH_CELL if i in grid.discrete else g for i, g in enumerate(gaps)]
        )

    def linearised(self, x: State, width: State) -> tuple[State, Float[Array, "state state"]]:
        """The drift, and its Jacobian by differences, which see past the roughness of a table."""
        ahead = jnp.minimum(x + width, self.grid.upper)
        behind = jnp.maximum(x - width, self.grid.lower)
        n = len(x)
        # The stencil's rows step ahead along each axis, then back along each, and then stay.
        forth, back = (np.eye(2 * n + 1, n, -first, dtype=bool) for first in (0, n))
        stencil = jnp.where(forth, ahead[None], jnp.where(back, behind[None], x[None]))
        drifts = jax.vmap(self.drift)(stencil)
        return drifts[-1], (drifts[:n] - drifts[n:-1]).T / (ahead - behind)[None, :]


class Ends(NamedTuple):
    """Where searches ended: first those by Newton's method, and then those along the flow."""

    state: Float[Array, "2 start state"]
    cell: Float[Array, "2 start state"]
    at_rest: Bool[Array, "2 start"]


@program
def search(loop: ClosedLoop, starts: Float[Array, "start state"] | None) -> Ends:
    """Two searches from each of `starts`, which by default fill the box."""
    lower, upper = loop.grid.lower, loop.grid.upper
    lattice = lower[None] + _unit_lattice(len(lower)).astype(lower.dtype) * (upper - lower)[None]
    lattice = jax.vmap(loop.in_regime)(lattice)
    typical_rate = jnp.mean(abs(jax.vmap(loop.drift)(lattice)) / (upper - lower)[None])

    def end(start: State, first_shift: Array) -> Ends:
        def step(count: Array, x: State) -> State:
            return _step(loop, x, count.astype(x.dtype), first_shift, typical_rate)

        x = jax.lax.fori_loop(0, _STEPS, step, jnp.clip(start, lower, upper))
        x = jnp.where(x - lower < _ON_FLOOR * loop.cell(x), lower, x)
        x = loop.in_regime(x)
        cell, is_over = loop.cell(x), loop.point.stopped(tuple(x))
        drift, jacobian = loop.linearised(x, LOCAL_WIDTH * cell)
        # Across a bang-bang policy's switch, the state's last digit can move the drift by more.
        rounding = abs(jacobian) @ (_LAST_DIGITS * jnp.finfo(x.dtype).eps * abs(x))
        rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)
        is_still = jnp.all(abs(drift) <= _AT_REST * typical_rate * cell + rounding)
        return Ends(x, cell, is_still & ~is_over)

    both_ways = jax.vmap(jax.vmap(end, (0, None)), (None, 0))
    return both_ways(lattice if starts is None else starts, jnp.array(_FIRST_SHIFTS, lower.dtype))


def _unit_lattice(states: int) -> np.ndarray:
    count = round(min(_STARTS ** (1 / states), _MOST_STARTS_ON_AXIS))
    shares = np.linspace(0, 1, max(count, _LEAST_STARTS_ON_AXIS))
    return np.stack(np.meshgrid(*[shares] * states), axis=-1).reshape(-1, states)


def _step(
    loop: ClosedLoop, x: State, count: Array, first_shift: Array, typical_rate: Array
) -> State:
    """One implicit step, worked out in shares of the box."""
    lower, upper = loop.grid.lower, loop.grid.upper
    span = upper - lower
    drift, jacobian = loop.linearised(x, LOCAL_WIDTH * loop.cell(x))
    jacobian = jacobian * span[None, :] / span[:, None]

    shift = typical_rate * (first_shift * _SHIFT_DECAY**count + _LEAST_SHIFT)
    repelled = (first_shift > 0) & (count < _REPELLED_STEPS)
    shift += jnp.where(repelled, jnp.maximum(jnp.diag(jacobian).max(), 0), 0)
    change = jnp.linalg.solve(shift * jnp.eye(len(x), dtype=x.dtype) - jacobian, drift / span)
    change = jnp.where(jnp.isfinite(change), change, 0)

    radius = _FIRST_RADIUS * _RADIUS_DECAY**count
    moved = x + span * change / jnp.maximum(1, abs(change).max() / radius)
    # A path never reaches a floor that holds it, so the search must not jump there.
    moved = jnp.clip(moved, lower + _LEFT_TO_FLOOR * (x - lower), upper)
    return jnp.where((x == lower) & (drift == 0), x, moved)
