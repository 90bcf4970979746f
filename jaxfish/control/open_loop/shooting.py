"""Pontryagin's boundary-value problem, by multiple shooting."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.open_loop.path_problem import PathProblem
from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.implicit import with_root_derivative, without_gradient

SEGMENTS = 12
_NEWTON_STEPS = 40
_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a Newton step, the best of which is taken


class Shooting(eqx.Module):
    """The unknowns are the scaled state and costate at each segment's start, and then log T."""

    problem: PathProblem
    floor: Array
    scale: Array  # of the states and then the costates
    steps: int = eqx.field(static=True)  # in each segment

    def hamiltonian(self, x: Array, u: Array, costate: Array) -> Array:
        return self.problem.reward(x, u) + jnp.sum(costate * self.problem.drift(x, u))

    def control(self, x: Array, costate: Array) -> Array:
        fixed, y, price = without_gradient((self, x, costate))
        low, high = map(jnp.asarray, fixed.problem.control_bounds(y))
        u = jnp.clip(jnp.ones_like(low), low, high).astype(x.dtype)
        for j in [*range(len(u))] * (1 if len(u) == 1 else 3):

            def slope(t: Array, j: int = j, u: Array = u) -> Array:
                return jax.jacfwd(lambda t: fixed.hamiltonian(y, u.at[j].set(t), price))(t)

            ends = jnp.maximum(low[j], -1e12), jnp.minimum(high[j], 1e12)
            u = u.at[j].set(descend_to_zero(slope, *ends, u[j], 0.0))
        # Newton steps get the last digits and the coupling, and carry the derivatives.
        low, high = map(jnp.asarray, self.problem.control_bounds(x))
        pull = jax.grad(fixed.hamiltonian, 1)(y, u, price)
        at_low, at_high = (u <= low) & (pull <= 0), (u >= high) & (pull >= 0)
        free = ~(at_low | at_high)
        for _ in range(min(len(u), 2)):
            u = jnp.where(at_low, low, jnp.where(at_high, high, u))
            bend = jax.hessian(fixed.hamiltonian, 1)(y, jax.lax.stop_gradient(u), price)
            bend = jnp.where(free[:, None] & free[None, :], bend, jnp.eye(len(u), dtype=u.dtype))
            pull = jnp.where(free, jax.grad(self.hamiltonian, 1)(x, u, costate), 0)
            u -= pull / bend[0] if len(u) == 1 else jnp.linalg.solve(bend, pull)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))

    def rates(self, both: Array) -> Array:
        x, costate = jnp.split(both, 2)
        u = self.control(x, costate)

        def along_bounds(y: Array) -> Array:
            # A control on a bound moves with it.
            low, high = map(jnp.asarray, self.problem.control_bounds(y))
            return self.hamiltonian(
                y, jnp.where(u <= low, low, jnp.where(u >= high, high, u)), costate
            )

        return jnp.append(
            self.problem.drift(x, u), self.problem.discount * costate - jax.jacfwd(along_bounds)(x)
        )

    def paths(self, unknown: Array) -> Array:
        """The state and costate after each step of each segment."""
        step = jnp.exp(unknown[-1]) / (SEGMENTS * self.steps)

        def segment(start: Array) -> Array:
            return jax.lax.scan(
                lambda y, _: (runge_kutta(self.rates, y, step),) * 2, start, length=self.steps
            )[1]

        return jax.vmap(segment)(self.starts(unknown))

    def starts(self, unknown: Array) -> Array:
        return unknown[:-1].reshape(SEGMENTS, -1) * self.scale[None, :]

    def at_stop(self, end: Array, time: Array) -> tuple[Array, Array]:
        """The multipliers of the floors, and the gain from stopping a year later."""
        x, costate = jnp.split(end, 2)
        scrap, (by_state, by_time) = jax.value_and_grad(self.problem.scrap_value, (0, 1))(x, time)
        flow = self.hamiltonian(x, self.control(x, costate), costate)
        return costate - by_state, flow + by_time - self.problem.discount * scrap

    def misses(
        self, unknown: Array, log_time: Any, flow_scale: Array, exhaust: Any = False
    ) -> Array:
        """All zero at a solution. T is fixed if `log_time` is a number, and free if it is NaN.

        With `exhaust`, the state that is nearest to its floor is made to end on it.
        """
        starts, ends, n = self.starts(unknown), self.paths(unknown)[:, -1], len(self.floor)
        multiplier, gain = self.at_stop(ends[-1], jnp.exp(unknown[-1]))
        has_floor, multiplier = jnp.isfinite(self.floor), multiplier / self.scale[n:]
        room = (ends[-1, :n] - jnp.where(has_floor, self.floor, 0)) / self.scale[:n]
        nearest = room == jnp.min(jnp.where(has_floor, room, jnp.inf))
        return jnp.concatenate(
            [
                (starts[0, :n] - self.problem.initial_state()) / self.scale[:n],
                ((starts[1:] - ends[:-1]) / self.scale[None, :]).ravel(),
                # Either the floor is reached or its multiplier is zero, and neither is negative.
                jnp.where(
                    has_floor & ((room < multiplier) | (exhaust & nearest)), room, multiplier
                ),
                jnp.where(
                    jnp.isnan(log_time), gain / flow_scale, unknown[-1] - jnp.nan_to_num(log_time)
                )[None],
            ]
        )

    def solved(
        self, guess: Array, log_time: Any, flow_scale: Array, exhaust: Array
    ) -> tuple[Array, Array, Array]:
        """A root by damped Newton steps, the Jacobian there, and whether it is one."""
        tol = jnp.finfo(guess.dtype).eps ** 0.6

        def misses(unknown: Array) -> Array:
            return self.misses(unknown, log_time, flow_scale, exhaust)

        def step(state: Any) -> Any:
            count, unknown, _, _, _ = state
            slope, miss = jax.jacfwd(lambda v: (misses(v),) * 2, has_aux=True)(unknown)
            change = jnp.linalg.solve(slope, miss)
            trials = unknown[None] - jnp.array(_LENGTHS, miss.dtype)[:, None] * change[None]
            sizes = jnp.nan_to_num(jnp.sum(jax.vmap(misses)(trials) ** 2, axis=1), nan=jnp.inf)
            found, better = abs(miss).max() <= tol, sizes.min() < jnp.sum(miss**2)
            return (
                count + 1,
                jnp.where(better, trials[sizes.argmin()], unknown),
                slope,
                found,
                found | ~better,
            )

        no = jnp.asarray(False)
        first = 0, guess, jnp.eye(len(guess), dtype=guess.dtype), no, jnp.isnan(guess[0])
        return jax.lax.while_loop(lambda s: ~s[4] & (s[0] < _NEWTON_STEPS), step, first)[1:4]

    def differentiable(self, root: Array, slope: Array, flow_scale: Array) -> Array:
        return with_root_derivative(
            lambda unknown: self.misses(unknown, jnp.nan, flow_scale), root, slope
        )


def runge_kutta(rates: Any, y: Array, step: Array) -> Array:
    """One classical step, as a loop so that `rates` is compiled once."""

    def stage(state: tuple[Array, Array], weights: Array) -> Any:
        rate = rates(y + weights[0] * step * state[0])
        return (rate, state[1] + weights[1] * rate), None

    tableau = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], y.dtype)
    return y + step * jax.lax.scan(stage, (jnp.zeros_like(y),) * 2, tableau)[0][1]
