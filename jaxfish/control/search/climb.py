"""The peak of a `Bellman` objective that lies uphill of a start.

Interpolation gives this objective a kink wherever a landing crosses a grid line, and curvature says
nothing of those. So each line is searched with heights and slopes alone. The tangents at the ends
of a bracket meet at the peak if that is a kink, and they bound what is left to gain.

An evaluation is costly, and nodes search side by side. So each turn of the one loop evaluates once,
on whichever line its node has reached.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.search.bellman import Bellman
from jaxfish.control.search.box import Range
from jaxfish.control.search.trials import spread_over
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import anywhere

_MOST_TURNS = 300  # an audit shows what a search that ends so has left
_MOST_STARTS = 64  # further ones, while none has a finite objective
_FIRST_STRIDE, _GROWTH = 0.03, 4  # of a control's range; and the factor from one to the next
_PARABOLIC = 0.1  # a parabola's tangents meet half-way, and so nearly do a smooth function's
_LEAST_SHARE, _MOST_SHARE = 1e-4, 0.9  # of a bracket, so that it always shrinks
_EXPANSION = 16  # times the last step, if that did not halve the slope
_BACKTRACK = (0.1, 0.5)  # the least and most of a bracket, where the objective is not concave
_ROUNDING = 8  # in units of eps × the objective's terms
_CLEAR = 10  # times that rounding: heights that differ less do not show where tangents meet


class Peak(NamedTuple):
    control: Scalars
    height: Array


class _Start(NamedTuple):
    tried: Array
    u: Array
    height: Array


class _Trial(NamedTuple):
    u: Array
    height: Array
    slope: Array


class _Line(NamedTuple):
    """The search along one line. If it `is_bracketed`, the peak lies between `best` and `far`.

    Attributes:
        least: the least share of the bracket that the next trial goes.
        settled: how many lines in a row the best point is known to be the peak of.
        anchor: where the last pattern move began.
    """

    number: Array
    stride: Array
    is_bracketed: Array
    far: _Trial
    least: Array
    first_height: Array
    settled: Array
    anchor: Array


class _Climb(NamedTuple):
    turns: Array
    best: _Trial
    line: _Line
    following: Array


class _Task(NamedTuple):
    """What stays the same throughout a climb."""

    objective: Bellman
    lower: Array
    upper: Array
    unit: Array  # each control's first stride
    slack: Array

    def rounding(self, height: Array) -> Array:
        terms = abs(height) + self.objective.stencil.variation()
        return _ROUNDING * jnp.finfo(height.dtype).eps * terms

    def is_worth(self, gain: Array, height: Array) -> Array:
        return gain > self.slack + jnp.finfo(height.dtype).eps * abs(height)


def climb(
    objective: Bellman, whole: list[Range], old: Scalars, slack: Array, first: Array, starts: Array
) -> Peak:
    """Climb from the best of so many `starts`, from number `first` on. Number 0 is `old`."""
    lower, upper = jnp.stack([own.lower for own in whole]), jnp.stack([own.upper for own in whole])
    start = jnp.clip(jnp.stack(old), lower, upper)
    low, high = map(jnp.stack, objective.point.bounds(objective.stencil.node.state))
    unit = _FIRST_STRIDE * jnp.where(jnp.isfinite(high - low), high - low, abs(start) + 1)
    task, lines = _Task(objective, lower, upper, unit, slack), _line_count(objective)

    def is_open(now: _Climb) -> Array:
        return now.line.settled < lines

    def turn(now: _Climb) -> _Climb:
        trial = _tried(objective, now.following)
        started = trial, _new_line(task, trial, jnp.int32(0), jnp.int32(0), trial.u)
        best, line = chosen(now.turns == 0, started, _narrowed(task, now.best, now.line, trial))
        for _ in range(min(lines, 2)):  # a line may have nothing to offer from its start
            line = _unless_exhausted(task, best, line)
        following = _Climb(now.turns + 1, best, line, _proposal(task, best, line)[0])
        return chosen(is_open(now), following, now)

    def unfinished(now: _Climb) -> Array:
        return anywhere(is_open(now) & (now.turns < _MOST_TURNS))

    def start_number(number: Array) -> Array:
        return jnp.where(number == 0, start, spread_over(whole, low, high, number))

    u = _best_start(task, start_number, first, starts)
    none = _Trial(u, jnp.full_like(slack, -jnp.inf), jnp.zeros_like(u))
    line = _new_line(task, none, jnp.int32(0), jnp.int32(0), u)
    last = jax.lax.while_loop(unfinished, turn, _Climb(jnp.int32(0), none, line, u))
    failed = (last.best.height == -jnp.inf) | ~jnp.all(low <= high)
    u, height = (jnp.where(failed, jnp.nan, part) for part in (last.best.u, last.best.height))
    return Peak(tuple(u), height)


def _best_start(
    task: _Task, start_number: Callable[[Array], Array], first: Array, count: Array
) -> Array:
    def unfinished(now: _Start) -> Array:
        has_none = anywhere(now.height == -jnp.inf) & (now.tried < count + _MOST_STARTS)
        return (now.tried < count) | has_none

    def try_next(now: _Start) -> _Start:
        u = start_number(first + now.tried)
        height = task.objective(tuple(u))
        wins = height - task.rounding(height) > now.height
        wins &= (now.tried < count) | (now.height == -jnp.inf)  # so that neighbours have no say
        return _Start(now.tried + 1, *chosen(wins, (u, height), (now.u, now.height)))

    none = _Start(jnp.int32(0), start_number(first), jnp.full_like(task.slack, -jnp.inf))
    return jax.lax.while_loop(unfinished, try_next, none).u


def _tried(objective: Bellman, u: Array) -> _Trial:
    """A control at which the objective is NaN is not allowed."""
    slope, height = jax.jacfwd(lambda u: (objective(tuple(u)),) * 2, has_aux=True)(u)
    huge = jnp.finfo(u.dtype).max ** 0.5
    slope = jnp.where(jnp.isnan(slope), 0, jnp.clip(slope, -huge, huge))
    return _Trial(u, jnp.where(jnp.isnan(height), -jnp.inf, height), slope)


def _trades(objective: Bellman) -> list[tuple[int, int, int]]:
    """Those in the states that no shock smooths."""
    point = objective.point
    return [(i, j, k) for i, j, k in point.trades if i not in point.structure.shocked]


def _line_count(objective: Bellman) -> int:
    controls = objective.point.controls
    return controls + len(_trades(objective)) + (controls > 1)


def _new_line(task: _Task, best: _Trial, number: Array, settled: Array, anchor: Array) -> _Line:
    """The lines are each control alone, each trade along a kink, and Powell's pattern move."""
    objective, unit = task.objective, task.unit
    axes = jnp.eye(len(unit), dtype=unit.dtype)
    ways = [axis * unit for axis in axes]
    if trades := _trades(objective):
        jacobian = objective.drift_jacobian(tuple(best.u))
        for i, j, k in trades:
            way = jacobian[i, k] * axes[j] - jacobian[i, j] * axes[k]
            way /= jnp.max(abs(way) / unit)
            ways.append(jnp.where(jnp.isfinite(way), way, 0))
    if len(unit) > 1:
        ways.append(best.u - anchor)
        anchor = jnp.where(number == len(ways) - 1, best.u, anchor)
    stride = jax.lax.select_n(number, *ways)
    stride = jnp.where(jnp.sum(stride * best.slope) < 0, -stride, stride)
    least = jnp.full_like(best.height, _LEAST_SHARE)
    return _Line(number, stride, jnp.asarray(False), best, least, best.height, settled, anchor)


def _proposal(task: _Task, best: _Trial, line: _Line) -> tuple[Array, Array]:
    """The control to try next, and the most that the line can still gain if it is concave."""
    onward = jnp.clip(best.u + line.stride, task.lower, task.upper)
    way = jnp.where(line.is_bracketed, line.far.u, onward) - best.u
    near, far = jnp.sum(best.slope * way), jnp.sum(line.far.slope * way)
    change, bend = line.far.height - best.height, near - far
    meeting, secant = (change - far) / bend, near / bend
    is_blurred = (far < 0) & (bend + abs(change) < _CLEAR * task.rounding(best.height))
    is_concave = (far < 0) & (change >= far)
    is_smooth = is_blurred | (is_concave & (abs(meeting - 0.5) < _PARABOLIC))
    backtrack = jnp.clip(near / (2 * (near - change)), *_BACKTRACK)
    share = jnp.where(is_smooth, secant, jnp.where(is_concave, meeting, backtrack))
    inside = best.u + jnp.clip(share, line.least, _MOST_SHARE) * way
    most = near * jnp.where(is_blurred, secant, jnp.where(is_concave, meeting, 1))
    following = jnp.where(line.is_bracketed, inside, onward)
    most = jnp.where(line.is_bracketed, most, near / _FIRST_STRIDE)
    is_new = jnp.any(following != best.u) & ~(line.is_bracketed & jnp.all(following == line.far.u))
    return following, jnp.where(is_new & (near > 0), most, 0)


def _narrowed(task: _Task, best: _Trial, line: _Line, trial: _Trial) -> tuple[_Trial, _Line]:
    """The best point and the bracket, after a `trial` (Moré and Thuente 1994)."""
    is_lower = trial.height < best.height - task.rounding(best.height)
    has_turned = jnp.sum(trial.slope * (best.u - trial.u)) > 0
    far = chosen(is_lower, trial, chosen(has_turned, best, line.far))
    is_bracketed = line.is_bracketed | is_lower | has_turned
    # With a cliff at the far end, the secant would crawl.
    step = trial.u - best.u
    crawls = ~is_lower & (2 * jnp.sum(trial.slope * step) > jnp.sum(best.slope * step))
    faster = jnp.minimum(_EXPANSION * abs(step).sum() / abs(line.far.u - best.u).sum(), 0.5)
    least = jnp.where(crawls & line.is_bracketed, faster, _LEAST_SHARE)
    line = line._replace(stride=_GROWTH * line.stride, is_bracketed=is_bracketed)
    return chosen(is_lower, best, trial), line._replace(far=far, least=least)


def _unless_exhausted(task: _Task, best: _Trial, line: _Line) -> _Line:
    """The same line, or the next if this has no more to give."""
    has_gained = task.is_worth(best.height - line.first_height, best.height)
    number, settled = line.number + 1, jnp.where(has_gained, 1, line.settled + 1)
    following = _new_line(task, best, number % _line_count(task.objective), settled, line.anchor)
    return chosen(task.is_worth(_proposal(task, best, line)[1], best.height), line, following)
