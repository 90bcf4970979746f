"""One sample path: Runge-Kutta without noise, and Euler-Maruyama with it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.grids.interpolation import GridFunction, is_outside
from jaxfish.control.policies.feasible_control import feasible, wanted
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.model import Scalars
from jaxfish.core.normals import normals, seed_of
from jaxfish.core.xla.fusion import once

_PROCESS, _OBSERVATION = range(2)  # the purposes that random numbers are drawn for
_STAGES = ((0.0, 0.5, 0.5, 1.0), (0.5, 0.5, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


class Progress(NamedTuple):
    state: Scalars
    value: Array
    lowest: Scalars
    steps_outside: Array


class Stepper(eqx.Module):
    point: Pointwise
    policy: Any
    floor: Array
    observation_noise: Array | None
    yearly: bool = eqx.field(static=True)
    saves: int = eqx.field(static=True)
    steps_per_save: int = eqx.field(static=True)

    @property
    def step(self) -> float:
        return 1 / (self.saves * self.steps_per_save)

    def path(self, x0: Array, key: Array, years: int) -> tuple[Progress, Array, Array]:
        """The end of one path, and its states and controls at the saved times."""
        zero = jnp.zeros((), x0.dtype)
        start = Progress(tuple(x0), zero, tuple(x0), zero)
        year = jax.checkpoint(lambda now, number: self._year(now, number, key), prevent_cse=False)
        end, saved = jax.lax.scan(year, start, jnp.arange(years))
        rule = self._rule(end.state, jax.random.fold_in(key, years))
        last = end.state, self._control(rule, end.state, end.state)
        state, control = (
            jnp.stack([jnp.append(a, b) for a, b in zip(*pair, strict=True)], axis=-1)
            for pair in zip(saved, last, strict=True)
        )
        return end, state, control

    def _rule(self, x: Scalars, key: Array) -> Any:
        """The year's control as a function of the true state."""
        bias: Any = [1] * len(x)
        if self.observation_noise is not None:
            error = jax.random.normal(jax.random.fold_in(key, _OBSERVATION), (len(x),), jnp.float32)
            sd = self.observation_noise
            bias = jnp.exp(sd * error.astype(sd.dtype) - sd**2 / 2)

        def rule(x: Scalars) -> Scalars:
            return wanted(self.point, self.policy, tuple(map(jnp.multiply, x, bias)))

        if not self.yearly:
            return rule
        quota = rule(x)
        return lambda _: quota

    def _control(self, rule: Any, x: Scalars, start: Scalars) -> Scalars:
        least = [(floor - s) / self.step for floor, s in zip(self.floor, start, strict=True)]
        return feasible(self.point, x, rule(x), least)

    def _year(self, now: Progress, year: Array, key: Array) -> tuple[Progress, Any]:
        key, dtype = jax.random.fold_in(key, year), now.value.dtype
        rule = self._rule(now.state, key)
        seed = seed_of(jax.random.fold_in(key, _PROCESS))
        advance = self._euler_maruyama if self.point.noises else self._runge_kutta

        def step(now: Progress, count: Array) -> tuple[Progress, None]:
            time = year.astype(dtype) + self.step * count.astype(dtype)
            x, earned = advance(rule, now.state, time, normals(seed, count, self.point.noises))
            off = now.steps_outside
            if isinstance(self.policy, GridFunction):
                off += is_outside(self.policy.grid, x).astype(dtype)
            return Progress(
                x, now.value + earned, tuple(map(jnp.minimum, x, now.lowest)), off
            ), None

        def save(now: Progress, counts: Array) -> tuple[Progress, Any]:
            saved = now.state, self._control(rule, now.state, now.state)
            return jax.lax.scan(step, now, counts)[0], saved

        counts = jnp.arange(self.saves * self.steps_per_save, dtype=jnp.int32)
        return jax.lax.scan(save, now, counts.reshape(self.saves, -1))

    def _moved(self, x: Scalars, rates: Any, time: Any) -> Scalars:
        moved = [once(entry + time * rate) for entry, rate in zip(x, rates, strict=True)]
        # What rounding leaves of a stock that was fished out must not grow back.
        dust = [8 * jnp.finfo(entry.dtype).eps * abs(entry) for entry in x]
        return tuple(
            jnp.where(new <= floor + rest, floor, new)
            for new, floor, rest in zip(moved, self.floor, dust, strict=True)
        )

    def _rates(self, rule: Any, x: Scalars, start: Scalars, time: Array) -> tuple[Scalars, Array]:
        u = self._control(rule, x, start)
        weight = self.step * jnp.exp(-self.point.problem.discount * time)
        return self.point.drift(x, u), weight * self.point.reward(x, u)

    def _euler_maruyama(self, rule: Any, x: Scalars, time: Array, noise: list) -> Any:
        drift, earned = self._rates(rule, x, x, time + self.step / 2)
        for shock, draw in zip(self.point.shocks(x), noise, strict=True):
            kick = draw.astype(time.dtype) * self.step**-0.5
            drift = tuple(rate + kick * size for rate, size in zip(drift, shock, strict=True))
        return self._moved(x, drift, self.step), earned

    def _runge_kutta(self, rule: Any, x: Scalars, time: Array, noise: list) -> Any:
        def stage(state: Any, tableau: Any) -> tuple[Any, None]:
            (trial, total), (now, following, weight) = state, tableau
            rates = self._rates(rule, trial, x, time + now * self.step)
            total = jax.tree.map(lambda so_far, rate: so_far + weight * rate, total, rates)
            return (self._moved(x, rates[0], following * self.step), total), None

        nothing = jax.tree.map(jnp.zeros_like, (x, time))
        tableau = tuple(jnp.asarray(_STAGES, time.dtype))
        (_, (drift, earned)), _ = jax.lax.scan(stage, (x, nothing), tableau)
        return self._moved(x, drift, self.step), earned
