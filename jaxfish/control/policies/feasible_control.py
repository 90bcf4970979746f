"""Apply any policy to a problem: within its bounds, and never taking what is not there."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction, at_point
from jaxfish.control.hjb.solution import Solution
from jaxfish.control.hjb.solve import grid_for
from jaxfish.control.problems.methods import declares
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import fail_if, plain
from jaxfish.core.implicit import clipped
from jaxfish.core.jit.stale import forget_if_changed
from jaxfish.core.model import Control, Scalars, State, as_array, with_arrays
from jaxfish.core.xla.fusion import once

# A function of the state and perhaps `time`; or None for no control.
Feedback: TypeAlias = Callable[..., Control] | None
Policy: TypeAlias = Solution | Feedback

_TIME_ROUNDING = 1e-5  # of a horizon


class Scheduled(GridFunction):
    """A finite horizon's policy as it is `now`, with its table over all times."""

    over_time: GridFunction
    now: Array

    @property
    def times(self) -> Array:
        return self.over_time.grid.axes[0]


def as_function(policy: Policy) -> Feedback:
    if isinstance(policy, Solution):
        table, schedule = policy.policy, policy.schedule
        if schedule is None:
            return table
        return Scheduled(table.grid, table.values, schedule.policy, schedule.now)
    if policy is not None and not callable(policy):
        raise TypeError(
            "policy must be a Solution, a function of the state, or None for no control; "
            f"got {type(policy).__name__}."
        )
    return policy


def depends_on_time(policy: Feedback) -> bool:
    return isinstance(policy, Scheduled) or (policy is not None and declares(policy, "time"))


def start_time(policy: Feedback, dtype: np.dtype) -> Array:
    return as_array(policy.now if isinstance(policy, Scheduled) else 0, dtype)


def require_within_horizon(policy: Scheduled, time: ArrayLike) -> Scheduled:
    horizon = plain(policy.times)[-1]
    return fail_if(
        policy,
        time > (1 + _TIME_ROUNDING) * horizon,
        "That goes past the horizon of the solution, where it has no policy.",
        detail=lambda: f"Its horizon is {horizon:g}.",
    )


def prepared_policy(policy: Feedback, point: Pointwise, dtype: np.dtype) -> Feedback:
    """The policy with its numbers as arrays."""
    policy = with_arrays(policy, dtype)
    if policy is not None:
        forget_if_changed(_applied, policy, np.zeros(point.states, dtype))
    return policy


def _applied(policy: Callable[[State], Control], x: State) -> Control:
    return jnp.asarray(_called(policy, x, 0 * x[0]))


def _called(policy: Callable[..., Control], x: State, time: Array) -> Control:
    return policy(x, time=time) if declares(policy, "time") else policy(x)


def grid_of(problem: Problem, policy: Feedback, grid: Grid | None) -> Grid:
    """The given grid, or else the policy's own, or else the problem's."""
    own = policy.grid if isinstance(policy, GridFunction) else None
    return grid_for(problem, own if grid is None else grid)


def wanted(point: Pointwise, policy: Feedback, x: Scalars, time: Array | None = None) -> Scalars:
    """What the policy asks for at `x`, by default at its own start.

    A table is read at the nearest point of its grid.
    """
    if policy is None:
        return point.idle(x)
    if isinstance(policy, GridFunction):
        if policy.grid.ndim != len(x):
            raise ValueError(f"The policy has {policy.grid.ndim} states, the problem {len(x)}.")
        if isinstance(policy, Scheduled) and time is not None:
            entries = at_point(policy.over_time, (time, *x))
        else:
            entries = at_point(policy, x)
        shape: tuple[int, ...] = (len(entries),)
    else:
        found = _called(policy, jnp.stack(x), jnp.zeros_like(x[0]) if time is None else time)
        u = jnp.atleast_1d(jnp.asarray(found, x[0].dtype))
        entries, shape = tuple(u), u.shape
    if shape != (point.controls,):
        raise ValueError(f"The policy must return shape ({point.controls},), not {shape}.")
    return entries


def bounded(point: Pointwise, x: Scalars, u: Scalars) -> Scalars:
    """`u` within its bounds at `x`."""
    return tuple(clipped(v, low, high) for v, low, high in zip(u, *point.bounds(x), strict=True))


def feasible(point: Pointwise, x: Scalars, u: Scalars, least_drift: Sequence[Array]) -> Scalars:
    """`u` within its bounds, and cut back where it would push a drift below its least."""
    u, idle = bounded(point, x, u), point.idle(x)
    shares = []  # for each state, the share of the control that it can bear
    for used, free, least in zip(point.drift(x, u), point.drift(x, idle), least_drift, strict=True):
        short = (used < least) & (used < free)
        room = jnp.maximum(free - jnp.where(short, least, 0), 0)
        shares.append(jnp.where(short, room / jnp.where(short, free - used, 1), 1))

    def cut(j: int) -> Array:
        own = [share for share, moved in zip(shares, point.moved_by, strict=True) if j in moved]
        return idle[j] + functools.reduce(jnp.minimum, own, jnp.ones_like(u[j])) * (u[j] - idle[j])

    return tuple(once(cut(j)) for j in range(point.controls))
