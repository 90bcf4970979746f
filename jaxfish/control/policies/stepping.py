"""One sample path: Runge-Kutta without noise, and Euler-Maruyama with it."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.control.grids.interpolation import GridFunction, is_outside
from jaxfish.control.policies.feasible_control import Feedback, feasible, wanted
from jaxfish.control.policies.stiffness import fastest_rate
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.core.implicit import without_gradient
from jaxfish.core.model import Scalars
from jaxfish.core.normals import Words, folded, normals, seed_of
from jaxfish.core.xla.fusion import once

Rule: TypeAlias = Callable[[Scalars], Scalars]  # a year's control, as a function of the true state

_PROCESS, _OBSERVATION = range(2)  # the purposes that random numbers are drawn for
_ROUNDING = 8  # in eps of a stock: the most that cutting a catch back to it can leave behind
# The classical Runge-Kutta method, a row for each stage. In shares of a step: when the stage is,
# when the next one is, and its weight.
_STAGES = ((0.0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1.0, 1 / 3), (1.0, 0.0, 1 / 6))


class Path(NamedTuple):
    """A path so far. The numbers of its `start` and `replicate` choose its noise.

    `largest_state` and `stiffness`, which is step × rate, are the most seen at the turn of a year.
    """

    start: Array
    replicate: Array
    state: Scalars
    present_value: Array
    lowest_state: Scalars
    steps_outside: Array
    largest_state: Scalars
    stiffness: Array


class Saved(NamedTuple):
    """What is recorded at a saved time."""

    state: Scalars
    control: Scalars


class Year(NamedTuple):
    """A year to go through. `steps` cuts short the steps after each save; None takes them all."""

    number: Array
    steps: Array | None = None


class _Interval(NamedTuple):
    """The state of the loop from one saved time to the next."""

    path: Path
    first_control: Scalars


class _Rates(NamedTuple):
    drift: Scalars
    earned: Array  # the discounted reward of a whole step at this rate


class _Stages(NamedTuple):
    """The state of the loop over Runge-Kutta's stages."""

    trial: Scalars
    mean: _Rates


class Stepper(eqx.Module):
    """A problem under a policy, in time steps. Every method is for one path."""

    point: Pointwise
    policy: Feedback
    floor: Array
    key: PRNGKeyArray | None
    observation_noise: Array | None
    yearly: bool = eqx.field(static=True)
    saves: int = eqx.field(static=True)  # in a year
    steps_per_save: int = eqx.field(static=True)

    @property
    def step(self) -> float:
        return 1 / (self.saves * self.steps_per_save)

    def through(self, path: Path, years: Year) -> tuple[Path, Saved]:
        """The path after `years`, and its records by year and save."""
        # A gradient keeps only the start of each year, and goes through the year again.
        year = jax.checkpoint(lambda path, year: self._year(path, year), prevent_cse=False)
        return jax.lax.scan(year, path, years)

    def record(self, path: Path, year: int) -> Saved:
        """The record at the start of `year`, which the path has reached."""
        return Saved(path.state, self._control(self._rule(path, year), path.state, path.state))

    def _year(self, path: Path, year: Year) -> tuple[Path, Saved]:
        rule = self._rule(path, year.number)
        seed = seed_of(self._key(path, year.number, _PROCESS)) if self.point.noises else None
        steps = self.steps_per_save if year.steps is None else year.steps
        dtype = path.present_value.dtype

        def interval(path: Path, first: Array) -> tuple[Path, Saved]:
            def step(taken: Array, now: _Interval) -> _Interval:
                count = first + taken
                time = year.number.astype(dtype) + self.step * count.astype(dtype)
                moved, u = self._step(now.path, rule, time, seed, count)
                # Saving the first step's control spares the program a second copy of the policy.
                kept = (
                    jnp.where(taken == 0, new, old)
                    for new, old in zip(u, now.first_control, strict=True)
                )
                return _Interval(moved, tuple(kept))

            no_control = (jnp.zeros((), dtype),) * self.point.controls
            end = jax.lax.fori_loop(0, steps, step, _Interval(path, no_control))
            return end.path, Saved(path.state, end.first_control)

        end, saved = jax.lax.scan(interval, path, self.steps_per_save * jnp.arange(self.saves))
        u = tuple(by_save[0] for by_save in saved.control)
        return self._with_stiffness(path.state, end, u, has_run=steps > 0), saved

    def _with_stiffness(self, first: Scalars, end: Path, u: Scalars, has_run: Array | bool) -> Path:
        """The path at the `end` of a year, with the stiffness at both ends of that year."""
        fixed, first, last, u = without_gradient((self, first, end.state, u))
        largest = tuple(
            jnp.maximum(most, jnp.maximum(abs(a), abs(b)))
            for most, a, b in zip(end.largest_state, first, last, strict=True)
        )
        died = tuple(map(jnp.less_equal, last, fixed.floor))

        def rate_at(x: Scalars) -> Array:
            moved = fixed._moved(x, fixed.point.drift(x, u), self.step)
            return fastest_rate(fixed.point, x, u, moved, largest, died)

        found = jnp.where(has_run, self.step * jnp.maximum(rate_at(first), rate_at(last)), 0)
        return end._replace(largest_state=largest, stiffness=jnp.maximum(end.stiffness, found))

    def _key(self, path: Path, year: Array | int, purpose: int) -> PRNGKeyArray:
        assert self.key is not None  # `simulate` refuses noise without a key
        return folded(self.key, path.start, path.replicate, year, purpose)

    def _rule(self, path: Path, year: Array | int) -> Rule:
        """The policy as it acts in a year: on an estimate of the state, and perhaps only once."""
        bias = None
        if (sd := self.observation_noise) is not None:
            key = self._key(path, year, _OBSERVATION)
            error = jax.random.normal(key, (self.point.states,), jnp.float32)
            bias = jnp.exp(sd * error.astype(sd.dtype) - sd**2 / 2)

        def rule(x: Scalars) -> Scalars:
            estimate = x if bias is None else tuple(map(jnp.multiply, x, bias))
            return wanted(self.point, self.policy, estimate)

        if not self.yearly:
            return rule
        quota = rule(path.state)
        return lambda _: quota

    def _control(self, rule: Rule, x: Scalars, start: Scalars) -> Scalars:
        """The control at `x`, cut back so that a step from `start` ends above the floor."""
        least = [(floor - s) / self.step for floor, s in zip(self.floor, start, strict=True)]
        return feasible(self.point, x, rule(x), least)

    def _step(
        self, path: Path, rule: Rule, time: Array, seed: Words | None, count: Array
    ) -> tuple[Path, Scalars]:
        """The path a step later, and the control at the start of the step."""
        if seed is None:
            rates, u = self._runge_kutta(rule, path.state, time)
        else:
            draws = normals(seed, count, self.point.noises)
            rates, u = self._euler_maruyama(rule, path.state, time, draws)
        x, outside = self._moved(path.state, rates.drift, self.step), path.steps_outside
        if isinstance(self.policy, GridFunction):
            outside += is_outside(self.policy.grid, x).astype(outside.dtype)
        moved = path._replace(
            state=x,
            present_value=path.present_value + rates.earned,
            lowest_state=tuple(map(jnp.minimum, x, path.lowest_state)),
            steps_outside=outside,
        )
        return moved, u

    def _euler_maruyama(
        self, rule: Rule, x: Scalars, time: Array, draws: list[Array]
    ) -> tuple[_Rates, Scalars]:
        u = self._control(rule, x, x)
        drift, earned = self._rates(x, u, time + self.step / 2)
        white = [draw.astype(time.dtype) * self.step**-0.5 for draw in draws]
        rows = zip(*self.point.shocks(x), strict=True)
        noise = [functools.reduce(jnp.add, map(jnp.multiply, row, white)) for row in rows]

        def with_noise(rate: Array, noise: Array, entry: Array, floor: Array) -> Array:
            # Noise that cannot take more than is there may not give more either. So it makes no
            # fish on average, and stops on the floor, as it does in `solve`.
            room = jnp.maximum(rate + (entry - floor) / self.step, 0)
            return rate + jnp.where(abs(noise) > room, jnp.copysign(room, noise), noise)

        drift = tuple(map(with_noise, drift, noise, x, self.floor))
        return _Rates(drift, earned), u

    def _runge_kutta(self, rule: Rule, x: Scalars, time: Array) -> tuple[_Rates, Scalars]:
        def add(so_far: _Stages, stage: Array) -> tuple[_Stages, Scalars]:
            now, following, weight = stage
            u = self._control(rule, so_far.trial, x)
            rates = self._rates(so_far.trial, u, time + now * self.step)
            mean = jax.tree.map(lambda total, rate: total + weight * rate, so_far.mean, rates)
            trial = self._moved(x, rates.drift, following * self.step)
            return _Stages(trial, mean), u

        first = _Stages(x, jax.tree.map(jnp.zeros_like, _Rates(x, time)))
        last, controls = jax.lax.scan(add, first, jnp.asarray(_STAGES, time.dtype))
        return last.mean, tuple(by_stage[0] for by_stage in controls)

    def _rates(self, x: Scalars, u: Scalars, time: Array) -> _Rates:
        weight = self.step * jnp.exp(-self.point.problem.discount * time)
        return _Rates(self.point.drift(x, u), weight * self.point.reward(x, u))

    def _moved(self, x: Scalars, drift: Scalars, duration: Array | float) -> Scalars:
        def moved(entry: Array, rate: Array, floor: Array) -> Array:
            new = once(entry + duration * rate)
            # What rounding leaves of a stock that was fished out must not grow back.
            rounding = _ROUNDING * jnp.finfo(entry.dtype).eps * abs(entry)
            return jnp.where(new <= floor + rounding, floor, new)

        return tuple(map(moved, x, drift, self.floor))
