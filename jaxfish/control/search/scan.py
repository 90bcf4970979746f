"""The best control anywhere in its range, for an objective with several peaks, flats or cliffs.

A scan walks along the range, keeps the highest few peaks that it passes, and closes in on each by
golden sections. It uses no derivative. Coupled controls are scanned in pairs, one scan inside
another, which follows a ridge or a cliff's edge in any direction.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.control.search.bellman import objective_of
from jaxfish.control.search.box import Range, ranges, special_values
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import anywhere

_PEAKS = 3  # a peak that the walk passes a little off its top can seem lower than two others
_PEAKS_OF_A_PAIR = 2  # fewer, since each takes a scan of the other control
_GROWTH = 8  # over the number of points: a stride, as a share of the distance from idle
_NEAREST = 1e-4  # of the control's typical size: strides shrink no further, this near to idle
_WIDENING = 3  # strides double this many e-folds away from the typical size
_LEAST_STRIDE = 4  # in units of eps × the control, so that a walk always moves on
_STAGGERS = 89  # different first strides
_GOLDEN = 0.381966  # of the longer side of a bracket: where to try next
_MOST_SECTIONS = {"float32": 30, "float64": 50}  # enough to put a cliff's edge within rounding
_ROUNDING = 8  # in units of eps × the node's flow: a smaller gain is no reason to leave a peak
_ON_FLOOR = 1e3  # in units of eps × the drifts compared: this much through a floor is rounding


class Points(NamedTuple):
    """How many even steps a walk takes, for a control that acts alone and for each of a pair."""

    alone: Array
    paired: Array


class _Trial(NamedTuple):
    """The height is minus infinity if the controls are not allowed."""

    height: Array
    u: Scalars


class _Peak(NamedTuple):
    height: Array
    t: Array


class _Walk(NamedTuple):
    """The `last` point has been tried, and is higher than the one before if it `rose`."""

    following: Array
    last: _Peak
    rose: Array
    peaks: list[_Peak]


class _Bracket(NamedTuple):
    sections: int | Array
    left: _Peak
    t: Array
    right: _Peak
    best: _Trial


def best_anywhere(
    point: Pointwise,
    stencil: Stencil,
    old: Scalars,
    nearby: Scalars,
    slack: Array,
    points: Points,
    furthest: Array,
) -> Scalars:
    """The best of the `old` control, the one that a search found `nearby`, and a scan's."""
    whole, u = ranges(point, stencil.node, furthest), nearby
    old = tuple(jnp.clip(v, own.lower, own.upper) for v, own in zip(old, whole, strict=True))
    for group in point.structure.groups:
        objective = objective_of(point, stencil, group)
        u = _preferred(objective, u, objective.with_own(u, objective.own(old)), slack)
        if len(group.controls) == 1:
            u = _scanned_alone(objective, whole, u, slack, points.alone)
        else:
            u = _scanned_in_pairs(objective, whole, u, slack, points.paired)
        if not point.structure.is_smooth:
            u = _among_special_values(objective, whole, u, slack)
    return u


def _among_special_values(
    objective: Hamiltonian, whole: list[Range], u: Scalars, slack: Array
) -> Scalars:
    """The best of `u`, the whole group idle, and each control at each of its special values."""
    point, node, controls = objective.point, objective.stencil.node, objective.group.controls
    rows = [objective.own([own.idle for own in whole])[None, :]]
    for place, j in enumerate(controls):
        values = special_values(point, node, u, j, whole[j])
        rows.append(jnp.tile(objective.own(u), (len(values), 1)).at[:, place].set(values))

    def keep_better(best: Scalars, own: Array) -> tuple[Scalars, None]:
        return _preferred(objective, best, objective.with_own(u, own), slack), None

    return jax.lax.scan(keep_better, u, jnp.concatenate(rows))[0]


def _scanned_alone(
    objective: Hamiltonian, whole: list[Range], u: Scalars, slack: Array, points: Array
) -> Scalars:
    (j,) = objective.group.controls

    def trial(t: Array) -> _Trial:
        return _tried(objective, replaced(u, [j], [t]))

    found = _highest(trial, u, whole[j], _Strides.of(objective, points), _PEAKS, slack)
    return _preferred(objective, u, found.u, slack)


def _scanned_in_pairs(
    objective: Hamiltonian, whole: list[Range], start: Scalars, slack: Array, points: Array
) -> Scalars:
    pairs = jnp.array(list(itertools.combinations(objective.group.controls, 2)), jnp.int32)
    steps = _Strides.of(objective, points)

    def along(j: Array, u: Scalars, trial: Callable[[Scalars], _Trial]) -> _Trial:
        def moved(t: Array) -> _Trial:
            return trial(tuple(jnp.where(j == k, t, v) for k, v in enumerate(u)))

        own = jax.tree.map(lambda *entries: jax.lax.select_n(j, *entries), *whole)
        return _highest(moved, u, own, steps, _PEAKS_OF_A_PAIR, slack)

    def scan_pair(u: Scalars, pair: Array) -> tuple[Scalars, None]:
        found = along(pair[0], u, lambda v: along(pair[1], v, lambda w: _tried(objective, w)))
        return _preferred(objective, u, found.u, slack), None

    return jax.lax.scan(scan_pair, start, pairs)[0]


def _tried(objective: Hamiltonian, u: Scalars) -> _Trial:
    height = objective(u)
    allowed = (objective.through_floor(u) <= 0) & ~jnp.isnan(height)
    return _Trial(jnp.where(allowed, height, -jnp.inf), u)


def _preferred(objective: Hamiltonian, u: Scalars, rival: Scalars, slack: Array) -> Scalars:
    """`u`, unless its `rival` is clearly higher, or keeps clearly better to the grid's floor."""
    eps = jnp.finfo(slack.dtype).eps
    worse = objective.through_floor(rival) - objective.through_floor(u)
    idle = objective.point.idle(objective.stencil.node.state)
    unclear = _ON_FLOOR * eps * objective.cells_a_year(objective.drift_change(idle, u))
    is_higher = objective.is_better(
        rival, u, slack + _ROUNDING * eps * objective.flow(objective.reward(rival))
    )
    wins = (worse < -unclear) | ((worse <= unclear) & is_higher)
    wins &= jnp.isfinite(objective(rival)) & ~jnp.isnan(sum(u))  # a failure must show
    return chosen(wins, rival, u)


class _Strides(NamedTuple):
    """The strides of a walk. Neighbouring nodes differ in the `first`, and so try other points."""

    points: Array
    first: Array

    @classmethod
    def of(cls, objective: Hamiltonian, points: Array) -> "_Strides":
        node = objective.stencil.node
        dtype = node.state[0].dtype
        turn = jnp.asarray(sum(node.offsets) % _STAGGERS, dtype) * _GOLDEN % 1
        return cls(points.astype(dtype), 1 - turn / 2)

    def stride(self, whole: Range, t: Array) -> Array:
        """Even steps, but shorter ones near idle, so that a far bound cannot hide a near peak."""
        distance = abs(t - whole.idle) + _NEAREST * (whole.typical + abs(whole.idle))
        widening = 1 + abs(jnp.log(distance / whole.typical)) / _WIDENING
        stride = jnp.minimum(whole.upper - whole.lower, _GROWTH * widening * distance) / self.points
        # On the way in, a stride as long as the distance would pass all smaller controls by.
        stride = jnp.where(t < whole.idle, jnp.minimum(stride, distance * (1 - _GOLDEN)), stride)
        return jnp.fmax(stride, _LEAST_STRIDE * jnp.finfo(t.dtype).eps * abs(t))

    def after(self, whole: Range, t: Array) -> Array:
        """The point after `t`. Idle and both bounds are among the points."""
        following = t + self.stride(whole, t) * jnp.where(t == whole.lower, self.first, 1)
        following = jnp.minimum(following, jnp.where(t < whole.idle, whole.idle, whole.upper))
        return jnp.where(following > t, following, jnp.inf)


def _highest(
    trial: Callable[[Array], _Trial],
    u: Scalars,
    whole: Range,
    steps: _Strides,
    count: int,
    slack: Array,
) -> _Trial:
    """The best trial in a range; `u`, with no height, if none is allowed."""
    peaks = _passed_peaks(lambda t: trial(t).height, whole, steps, count)
    none = _Trial(jnp.full_like(slack, -jnp.inf), u)

    def close_in(best: _Trial, peak: _Peak) -> tuple[_Trial, None]:
        reach = jnp.where(peak.height > -jnp.inf, steps.stride(whole, peak.t), 0)
        # On the way in, the stride before a point is up to 1 / `_GOLDEN` times the one after.
        before = jnp.where(peak.t <= whole.idle, 1 / _GOLDEN, 1) * reach
        ends = jnp.maximum(peak.t - before, whole.lower), jnp.minimum(peak.t + reach, whole.upper)
        found = _by_golden_sections(trial, peak.t, ends, none, slack)
        return chosen(found.height > best.height, found, best), None

    return jax.lax.scan(close_in, none, jax.tree.map(lambda *p: jnp.stack(p), *peaks))[0]


def _passed_peaks(
    height: Callable[[Array], Array], whole: Range, steps: _Strides, count: int
) -> list[_Peak]:
    """The highest points of a walk that are above both their neighbours, highest first."""

    def step(now: _Walk) -> _Walk:
        is_on = now.following < jnp.inf
        t = jnp.where(is_on, now.following, whole.upper)
        here = _Peak(jnp.where(is_on, height(t), -jnp.inf), t)
        rose = here.height > now.last.height
        passed = _Peak(jnp.where(now.rose & ~rose, now.last.height, -jnp.inf), now.last.t)
        peaks = []
        for peak in now.peaks:
            is_higher = passed.height > peak.height
            peaks.append(chosen(is_higher, passed, peak))
            passed = chosen(is_higher, peak, passed)
        return _Walk(steps.after(whole, t), here, rose, peaks)

    def unfinished(now: _Walk) -> Array:
        return anywhere((now.following < jnp.inf) | now.rose)

    none = _Peak(jnp.full_like(whole.lower, -jnp.inf), whole.lower)
    first = _Walk(whole.lower, none, jnp.asarray(False), [none] * count)
    return jax.lax.while_loop(unfinished, step, first).peaks


def _by_golden_sections(
    trial: Callable[[Array], _Trial], start: Array, ends: Scalars, none: _Trial, slack: Array
) -> _Trial:
    """The peak between two `ends`, no lower than at `start`."""

    def is_open(now: _Bracket) -> Array:
        def matters(end: _Peak) -> Array:
            return (end.t != now.t) & (now.best.height - end.height > slack)

        return matters(now.left) | matters(now.right) | (now.sections == 0)

    def unfinished(now: _Bracket) -> Array:
        return anywhere(is_open(now)) & (now.sections < _MOST_SECTIONS[start.dtype.name])

    def section(now: _Bracket) -> _Bracket:
        rightward = now.right.t - now.t > now.t - now.left.t
        end = jnp.where(rightward, now.right.t, now.left.t)
        # The first turn tries the start itself, so that `trial` is compiled only once.
        t = now.t + jnp.where(now.sections == 0, 0, _GOLDEN) * (end - now.t)
        found = trial(t)
        wins = found.height > now.best.height
        loser = chosen(wins, _Peak(now.best.height, now.t), _Peak(found.height, t))
        narrows = is_open(now) & (now.sections > 0)
        wins &= is_open(now)
        return _Bracket(
            now.sections + 1,
            left=chosen(narrows & (wins == rightward), loser, now.left),
            t=jnp.where(wins, t, now.t),
            right=chosen(narrows & (wins != rightward), loser, now.right),
            best=chosen(wins, found, now.best),
        )

    left, right = (_Peak(none.height, end) for end in ends)
    return jax.lax.while_loop(unfinished, section, _Bracket(0, left, start, right, none)).best
