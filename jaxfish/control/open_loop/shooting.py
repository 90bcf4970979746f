"""Pontryagin's boundary-value problem, by multiple shooting."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfish.control.open_loop.canonical import best_control, hamiltonian, rates
from jaxfish.control.open_loop.path_problem import PathProblem
from jaxfish.control.open_loop.runge_kutta import runge_kutta
from jaxfish.core.model import Scalar, State

SEGMENTS = 12  # the flow is a saddle, so errors would grow too far along a single shot


class Goal(NamedTuple):
    """How the path is to end. The horizon is fixed if `log_time` is a number, and free if NaN.

    With `exhaust`, the state that is nearest to its floor is made to end on it.
    """

    log_time: Scalar = float("nan")
    exhaust: Bool[Array, ""] | bool = False


class Trajectory(NamedTuple):
    time: Float[Array, " time"]
    state: Float[Array, "time state"]
    control: Float[Array, "time control"]
    costate: Float[Array, "time state"]


class Shot(NamedTuple):
    """The path from some unknowns. `gain` is the worth of stopping a year later."""

    residual: Float[Array, " unknown"]
    path: Trajectory
    gain: Float[Array, ""]
    value: Float[Array, ""]


class Shooting(eqx.Module):
    """The unknowns are the scaled state and costate at each segment's start, and then log T."""

    problem: PathProblem
    floor: State
    scale: Float[Array, " 2*state"]  # of the states and then the costates
    reward_scale: Float[Array, ""]
    controls: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # in each segment

    def shot(self, unknown: Float[Array, " unknown"], goal: Goal) -> Shot:
        """The path, and a residual that is all zero at a solution."""
        problem, n = self.problem, len(self.floor)
        starts = unknown[:-1].reshape(SEGMENTS, -1) * self.scale[None, :]
        path, ends = self._integrated(starts, stop_time=jnp.exp(unknown[-1]))
        time, x, u, costate = (series[-1] for series in path)
        scrap, (by_state, by_time) = jax.value_and_grad(problem.scrap_value, (0, 1))(x, time)
        gain = hamiltonian(problem, x, u, costate) + by_time - problem.discount * scrap
        off_horizon = unknown[-1] - jnp.nan_to_num(goal.log_time)
        residuals = [
            (starts[0, :n] - problem.initial_state()) / self.scale[:n],
            ((starts[1:] - ends[:-1]) / self.scale[None, :]).ravel(),
            self._transversality(x, costate - by_state, goal),
            jnp.where(jnp.isnan(goal.log_time), gain / self.reward_scale, off_horizon)[None],
        ]
        return Shot(jnp.concatenate(residuals), path, gain, present_value(problem, path, scrap))

    def no_shot(self) -> Shot:
        """NaN in the shapes of a shot, to start a loop with."""
        n, times = len(self.floor), SEGMENTS * self.steps + 1

        def nan(*shape: int) -> Array:
            return jnp.full(shape, jnp.nan, self.scale.dtype)

        path = Trajectory(nan(times), nan(times, n), nan(times, self.controls), nan(times, n))
        return Shot(nan(2 * n * SEGMENTS + 1), path, nan(), nan())

    def _integrated(self, starts: Array, stop_time: Array) -> tuple[Trajectory, Array]:
        """The segments end to end, and the state and costate at the end of each."""
        step = stop_time / (SEGMENTS * self.steps)

        def advance(both: Array, _: None) -> tuple[Array, Array]:
            both = runge_kutta(partial(rates, self.problem), both, step)
            return both, both

        ends, segments = jax.vmap(partial(jax.lax.scan, advance, length=self.steps))(starts)
        both = jnp.concatenate([starts[:1], segments.reshape(-1, len(self.scale))])
        state, costate = jnp.split(both, 2, axis=1)
        control = jax.vmap(partial(best_control, self.problem))(state, costate)
        time = stop_time * jnp.linspace(0, 1, len(both), dtype=both.dtype)
        return Trajectory(time, state, control, costate), ends

    def _transversality(self, x: State, multiplier: State, goal: Goal) -> State:
        """Either a floor is reached or its multiplier is zero, and neither is negative."""
        state_scale, costate_scale = jnp.split(self.scale, 2)
        has_floor, multiplier = jnp.isfinite(self.floor), multiplier / costate_scale
        slack = (x - jnp.where(has_floor, self.floor, 0)) / state_scale
        nearest = slack == jnp.min(jnp.where(has_floor, slack, jnp.inf))
        binds = has_floor & ((slack < multiplier) | (nearest & goal.exhaust))
        return jnp.where(binds, slack, multiplier)


def present_value(problem: PathProblem, path: Trajectory, scrap: Array) -> Array:
    """The discounted reward by Simpson's rule, and the discounted `scrap` value."""
    weight = jnp.exp(-problem.discount * path.time)
    flow = weight * jax.vmap(problem.reward)(path.state, path.control)
    panels = flow[:-1:2] + 4 * flow[1::2] + flow[2::2]
    return path.time[1] / 3 * panels.sum() + weight[-1] * scrap
