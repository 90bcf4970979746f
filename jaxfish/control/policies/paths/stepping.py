"""One sample path: Runge-Kutta without noise, Euler-Maruyama with it, or year by year."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.control.grids.interpolation import GridFunction, is_outside
from jaxfish.control.policies.feasible_control import Feedback, bounded, feasible, wanted
from jaxfish.control.policies.paths.events import after_jumps, just_below, where_stopped
from jaxfish.control.policies.paths.stiffness import fastest_rate
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars
from jaxfish.core.normals import Words, folded, normals, seed_of
from jaxfish.core.xla.fusion import once

Rule: TypeAlias = Callable[[Scalars, Array], Scalars]  # a year's control, by true state and time

_PROCESS, _OBSERVATION = range(2)  # the purposes that random numbers are drawn for
_ROUNDING = 8  # in eps of a stock: the most that cutting a catch back to it can leave behind
_JUMP_STIFFNESS = 10  # so that a step is shortened until it has a tenth of a jump at most
# The classical Runge-Kutta method, a row for each stage. In shares of a step: when the stage is,
# when the next one is, and its weight.
_STAGES = ((0.0, 0.5, 1 / 6), (0.5, 0.5, 1 / 3), (0.5, 1.0, 1 / 3), (1.0, 0.0, 1 / 6))


class Fate(NamedTuple):
    """Whether a path has yet to stop or reach the horizon, and when it stopped, or infinity."""

    is_running: Array
    stopped_at: Array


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
    fate: Fate | None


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
    """A problem under a policy, in time steps. Every method is for one path.

    Years and steps are counted from the time `start`.
    """

    point: Pointwise
    policy: Feedback
    floor: Array
    key: PRNGKeyArray | None
    observation_noise: Array | None
    start: Array
    horizon: Array | None
    yearly: bool = eqx.field(static=True)
    saves: int = eqx.field(static=True)  # in a year
    steps_per_save: int = eqx.field(static=True)

    @property
    def step(self) -> float:
        return 1 / (self.saves * self.steps_per_save)

    @property
    def can_end(self) -> bool:
        return self.point.structure.stops or self.horizon is not None

    def through(self, path: Path, years: Year) -> tuple[Path, Saved]:
        """The path after `years`, and its records by year and save."""
        # A gradient keeps only the start of each year, and goes through the year again.
        year = jax.checkpoint(lambda path, year: self._year(path, year), prevent_cse=False)
        return jax.lax.scan(year, path, years)

    def record(self, path: Path, year: int) -> Saved:
        """The record at the start of `year`, which the path has reached."""
        u = self._control(self._rule(path, year), path.state, path.state, self._elapsed(year))
        return Saved(path.state, _while_running(path, u))

    def _elapsed(self, year: Array | int) -> Array:
        return jnp.asarray(year).astype(self.start.dtype)

    def _point(self, elapsed: Array) -> Pointwise:
        return self.point.at(self.start + elapsed)

    def _year(self, path: Path, year: Year) -> tuple[Path, Saved]:
        if self.can_end:
            path = chosen(year.number == 0, self._judged(path, self._elapsed(0), step=0), path)
        rule = self._rule(path, year.number)
        seed = seed_of(self._key(path, year.number, _PROCESS)) if self.point.is_random else None
        steps = self.steps_per_save if year.steps is None else year.steps
        dtype = path.present_value.dtype

        def interval(path: Path, first: Array) -> tuple[Path, Saved]:
            def step(taken: Array, now: _Interval) -> _Interval:
                count = first + taken
                time = year.number.astype(dtype) + self.step * count.astype(dtype)
                moved, u = self._step(now.path, rule, time, seed, count)
                # Saving the first step's control spares the program a second copy of the policy.
                return _Interval(moved, chosen(taken == 0, u, now.first_control))

            no_control = (jnp.zeros((), dtype),) * self.point.controls
            end = jax.lax.fori_loop(0, steps, step, _Interval(path, no_control))
            return end.path, Saved(path.state, end.first_control)

        end, saved = jax.lax.scan(interval, path, self.steps_per_save * jnp.arange(self.saves))
        u = tuple(by_save[0] for by_save in saved.control)
        if self.point.is_discrete:
            return end, saved
        has_run = (steps > 0) & (end.fate is None or end.fate.is_running)
        now = dataclasses.replace(self, point=self._point(self._elapsed(year.number)))
        return now._with_stiffness(path.state, end, u, has_run), saved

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
            jumping = _JUMP_STIFFNESS * sum(rate for rate, _ in fixed.point.jumps(x))
            return jnp.maximum(fastest_rate(fixed.point, x, u, moved, largest, died), jumping)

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

        def rule(x: Scalars, elapsed: Array) -> Scalars:
            estimate = x if bias is None else tuple(map(jnp.multiply, x, bias))
            return wanted(self._point(elapsed), self.policy, estimate, self.start + elapsed)

        if not self.yearly:
            return rule
        quota = rule(path.state, self._elapsed(year))
        return lambda *_: quota

    def _control(self, rule: Rule, x: Scalars, start: Scalars, elapsed: Array) -> Scalars:
        """The control at `x`, cut back so that a step from `start` ends above the floor."""
        if self.point.is_discrete:
            return bounded(self._point(elapsed), x, rule(x, elapsed))
        least = [(floor - s) / self.step for floor, s in zip(self.floor, start, strict=True)]
        return feasible(self._point(elapsed), x, rule(x, elapsed), least)

    def _step(
        self, path: Path, rule: Rule, time: Array, seed: Words | None, count: Array
    ) -> tuple[Path, Scalars]:
        """The path a step later, and the control at the start of the step."""
        point, x = self.point, path.state
        needed = point.yearly_shocks + point.noises + bool(point.structure.jumps)
        draws = [] if seed is None else normals(seed, count, needed)
        if point.is_discrete:
            u, now = self._control(rule, x, x, time), self._point(time)
            earned = self._discounting(time) * now.reward(x, u)
            x = now.transition(x, u, tuple(draw.astype(time.dtype) for draw in draws))
        else:
            if point.noises:
                rates, u = self._euler_maruyama(rule, x, time, draws[: point.noises])
            else:
                rates, u = self._runge_kutta(rule, x, time)
            x, earned = self._moved(x, rates.drift, self.step), rates.earned
            if point.structure.jumps:
                x = after_jumps(self._point(time), x, self.step, draws[-1])
        moved = path._replace(state=x, present_value=path.present_value + earned)
        if self.can_end:
            moved = self._judged(moved, time + self.step, self.step)
        moved = self._noted(moved)
        if path.fate is None:
            return moved, u
        return chosen(path.fate.is_running, moved, path), _while_running(path, u)

    def _judged(self, path: Path, elapsed: Array, step: float) -> Path:
        """The path with its final value paid, if it has stopped or reached the horizon."""
        assert path.fate is not None
        point, time = self._point(elapsed), self.start + elapsed
        stops, x = where_stopped(point, path.state, self.floor, step)
        ends = stops if self.horizon is None else stops | (time > self.horizon - self.step / 2)
        paid = jnp.where(ends, self._discounting(elapsed) * point.final_value(x), 0)
        fate = Fate(~ends, jnp.where(stops, time, jnp.inf))
        return path._replace(state=x, present_value=path.present_value + paid, fate=fate)

    def _noted(self, path: Path) -> Path:
        """The path on or above its floor, with its records brought up to date."""
        x, outside = path.state, path.steps_outside
        if self.point.is_discrete or self.point.structure.jumps or self.can_end:
            x = tuple(
                jnp.where(v < floor, floor, v) for v, floor in zip(x, self.floor, strict=True)
            )
        if isinstance(self.policy, GridFunction):
            is_off = is_outside(self.policy.grid, x) & (path.fate is None or path.fate.is_running)
            outside += is_off.astype(outside.dtype)
        lowest = tuple(map(jnp.minimum, x, path.lowest_state))
        return path._replace(state=x, lowest_state=lowest, steps_outside=outside)

    def _euler_maruyama(
        self, rule: Rule, x: Scalars, time: Array, draws: list[Array]
    ) -> tuple[_Rates, Scalars]:
        u, point = self._control(rule, x, x, time), self._point(time)
        drift, earned = self._rates(x, u, time + self.step / 2)
        white = [draw.astype(time.dtype) * self.step**-0.5 for draw in draws]
        rows = zip(*point.shocks(x), strict=True)
        noise = [functools.reduce(jnp.add, map(jnp.multiply, row, white)) for row in rows]

        def with_noise(i: int) -> Array:
            # Noise that cannot take more than is there may not give more either. So it makes no
            # fish on average, and stops on the floor, as it does in `solve`.
            room = jnp.maximum(drift[i] + (x[i] - self.floor[i]) / self.step, 0)
            is_cut = abs(noise[i]) > room
            if point.structure.stops:  # unless the problem ends there
                is_cut &= ~point.stopped(replaced(x, [i], [just_below(self.floor[i])]))
            return drift[i] + jnp.where(is_cut, jnp.copysign(room, noise[i]), noise[i])

        return _Rates(tuple(map(with_noise, range(len(x)))), earned), u

    def _runge_kutta(self, rule: Rule, x: Scalars, time: Array) -> tuple[_Rates, Scalars]:
        def add(so_far: _Stages, stage: Array) -> tuple[_Stages, Scalars]:
            now, following, weight = stage
            u = self._control(rule, so_far.trial, x, time + now * self.step)
            rates = self._rates(so_far.trial, u, time + now * self.step)
            mean = jax.tree.map(lambda total, rate: total + weight * rate, so_far.mean, rates)
            trial = self._moved(x, rates.drift, following * self.step)
            return _Stages(trial, mean), u

        first = _Stages(x, jax.tree.map(jnp.zeros_like, _Rates(x, time)))
        last, controls = jax.lax.scan(add, first, jnp.asarray(_STAGES, time.dtype))
        return last.mean, tuple(by_stage[0] for by_stage in controls)

    def _rates(self, x: Scalars, u: Scalars, time: Array) -> _Rates:
        point = self._point(time)
        return _Rates(point.drift(x, u), self.step * self._discounting(time) * point.reward(x, u))

    def _discounting(self, elapsed: Array) -> Array:
        if self.point.is_discrete:
            return (1 - self.point.discount) ** elapsed
        return jnp.exp(-self.point.discount * elapsed)

    def _moved(self, x: Scalars, drift: Scalars, duration: Array | float) -> Scalars:
        def moved(entry: Array, rate: Array, floor: Array) -> Array:
            new = once(entry + duration * rate)
            # What rounding leaves of a stock that was fished out must not grow back.
            rounding = _ROUNDING * jnp.finfo(entry.dtype).eps * abs(entry)
            return jnp.where(new <= floor + rounding, floor, new)

        return tuple(map(moved, x, drift, self.floor))


def _while_running(path: Path, u: Scalars) -> Scalars:
    return u if path.fate is None else tuple(jnp.where(path.fate.is_running, v, 0) for v in u)
