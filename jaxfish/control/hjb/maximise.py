"""The best control at one node, with no grid of controls.

Along a line through the controls, the objective is smooth except where a state's drift changes
sign. So each piece between those kinks is maximised on its own, and the best piece wins. A control
that acts alone needs one such line; coupled controls take lines in turn until none helps.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.schemes import Outlook, Slopes
from jaxfish.control.hjb.hamiltonian import Hamiltonian
from jaxfish.control.hjb.newton_guess import newton_guess
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import anywhere

Line = Callable[[Array], Scalars]

_MOST_ROUNDS = 30
_TRUST = 100  # how far one policy step may go towards an infinite bound, in the control's size


def maximise(
    point: Pointwise, outlook: Outlook, start: Scalars, slack: Array, shortcut: bool = False
) -> Scalars:
    """The control that maximises reward plus gain, to within `slack`; NaN if the bounds cross.

    With `shortcut`, a batch of nodes is searched only if one Newton step fails at some node of it.
    """
    lower, upper, u = [], [], start
    for j, (low, high) in enumerate(zip(*point.bounds(outlook.node.state), strict=True)):
        u = replaced(u, [j], [jnp.where(low <= high, jnp.clip(u[j], low, high), jnp.nan)])
        reach = _TRUST * (1 + abs(u[j]))
        lower.append(jnp.where(low == -jnp.inf, u[j] - reach, low))
        upper.append(jnp.where(high == jnp.inf, u[j] + reach, high))
    start = u
    for group in point.groups:
        objective = Hamiltonian(point, outlook, group)
        alone = functools.partial(_alone, shortcut=shortcut)
        search = alone if len(group.controls) == 1 else _together
        # Groups are independent under a linear outlook, and then need not wait for each other.
        best = search(objective, start if outlook.is_linear else u, lower, upper, slack)
        own = [jnp.where(jnp.isnan(start[j]), jnp.nan, best[j]) for j in group.controls]
        u = replaced(u, group.controls, own)
    return u


def _alone(
    objective: Hamiltonian, u: Scalars, lower: list, upper: list, slack: Array, shortcut: bool
) -> Scalars:
    (j,), point, outlook = objective.group.controls, objective.point, objective.outlook

    def line(t: Array) -> Scalars:
        return replaced(u, [j], [t])

    closed_form = None
    if point.has_closed_form and isinstance(outlook, Slopes):

        def closed_form(rising: list[Array]) -> Array:
            return point.best_control(outlook.node.state, outlook.costate(rising))[j]

    edges = _edges(objective, line, lower[j], upper[j], u[j])
    search = functools.partial(_best_on_line, objective, line, edges, u[j], slack, closed_form)
    if not (shortcut and outlook.is_linear and closed_form is None):
        return line(search())
    guess = newton_guess(objective, line, edges, u[j], slack)
    return line(jax.lax.cond(anywhere(jnp.isnan(guess)), search, lambda: guess))


def _together(
    objective: Hamiltonian, u: Scalars, lower: list, upper: list, slack: Array
) -> Scalars:
    low, high = objective.own(lower), objective.own(upper)
    axes = jnp.eye(len(low), dtype=low.dtype)
    controls = objective.group.controls
    pairs = [
        (i, controls.index(j), controls.index(k))
        for i in objective.group.states
        for j, k in itertools.combinations(sorted(objective.point.moved_by[i]), 2)
    ]

    def directions(u: Scalars) -> Array:
        # Trading one control for another keeps a drift unchanged, and so runs along its kink.
        leverage = objective.leverage(u)
        trades = [leverage[i, k] * axes[j] - leverage[i, j] * axes[k] for i, j, k in pairs]
        return jnp.stack([*axes, *trades, objective.newton_step(u)])

    def move(number: Array, own: Array) -> Array:
        way = directions(objective.with_own(u, own))[number]
        size = jnp.max(abs(way))
        way = jnp.where((abs(way) > 1e-9 * size) & jnp.isfinite(size), way / size, 0)
        ends = jnp.stack([low - own, high - own]) / jnp.where(way == 0, 1, way)[None, :]
        moves = jnp.any(way != 0)
        least = jnp.where(moves, jnp.max(jnp.where(way == 0, -jnp.inf, ends.min(axis=0))), 0)
        most = jnp.where(moves, jnp.min(jnp.where(way == 0, jnp.inf, ends.max(axis=0))), 0)
        # Steps are judged against the size of t, so t is measured like a control and not from 0.
        origin = own[jnp.argmax(abs(way))]

        def line(t: Array) -> Scalars:
            moved = own + (t - origin) * way
            inside = jnp.clip(moved, low, high)
            return objective.with_own(u, moved + jax.lax.stop_gradient(inside - moved))

        edges = _edges(objective, line, origin + least, origin + most, origin)
        return objective.own(line(_best_on_line(objective, line, edges, origin, slack)))

    def round_of_lines(state: Any) -> Any:
        count, own, height, _ = state
        own = jax.lax.fori_loop(0, len(controls) + len(pairs) + 1, move, own)
        reached = objective(objective.with_own(u, own))
        noise = 8 * jnp.finfo(own.dtype).eps * abs(reached)
        return count + 1, own, reached, reached - height > slack + noise

    first = 0, objective.own(u), jnp.asarray(-jnp.inf, low.dtype), jnp.asarray(True)
    _, own, _, _ = jax.lax.while_loop(lambda s: s[3] & (s[0] < _MOST_ROUNDS), round_of_lines, first)
    return objective.with_own(u, own)


def _edges(
    objective: Hamiltonian, line: Line, lower: Array, upper: Array, start: Array
) -> list[Array]:
    """The ends of the feasible part of a line, and between them its kinks in order."""
    kinks = []
    for axis in objective.group.states:
        kink, trend = _crossing(objective, line, axis, 0.0, lower, upper, start)
        limited, least = objective.outlook.least_drift(axis)
        stop = kink
        if least is not None:
            stop, _ = _crossing(objective, line, axis, least, lower, upper, start)
        lower = jnp.where(limited & (trend > 0), stop, lower)
        upper = jnp.where(limited & (trend < 0), stop, upper)
        kinks.append(kink)
    return [lower, *_ascending([jnp.clip(kink, lower, upper) for kink in kinks]), upper]


def _best_on_line(
    objective: Hamiltonian,
    line: Line,
    edges: list[Array],
    start: Array,
    slack: Array,
    closed_form: Callable[[list[Array]], Array] | None = None,
) -> Array:
    lower, upper = edges[0], edges[-1]

    def best_between(left: Array, right: Array) -> Array:
        rising = objective.rising(line((left + right) / 2))
        if closed_form is not None:
            return jnp.clip(closed_form(rising), left, right)

        def slope(t: Array) -> Array:
            return jax.jvp(lambda t: objective(line(t), rising), (t,), (jnp.ones_like(t),))[1]

        return descend_to_zero(slope, left, right, start, slack)

    if closed_form is not None:
        candidates = itertools.starmap(best_between, itertools.pairwise(edges))
        best, height = functools.reduce(_higher, [(t, objective(line(t))) for t in candidates])
    else:
        # Loops, because unrolled searches take several times as long to compile.
        pieces = jnp.stack(edges[:-1]), jnp.stack(edges[1:])
        others = [lower, upper]  # where the maximum is if the objective is convex
        if not objective.outlook.is_linear:
            others.append(jnp.clip(start, lower, upper))  # an interpolant has small local peaks
        peaks = jax.lax.map(lambda piece: best_between(*piece), pieces)
        (best, height), _ = jax.lax.scan(
            lambda best, t: (_higher(best, (t, objective(line(t)))), None),
            (lower, jnp.full_like(lower, -jnp.inf)),
            jnp.stack([*peaks, *others]),
        )
    return jnp.where(jnp.isnan(height), jnp.nan, best)


def _crossing(
    objective: Hamiltonian,
    line: Line,
    axis: int,
    level: Any,
    lower: Array,
    upper: Array,
    start: Array,
) -> tuple[Array, Array]:
    """Where in [lower, upper] one state's drift comes nearest to `level`, and its trend."""

    def excess(t: Array) -> Array:
        return objective.drift(line(t))[axis] - level

    if objective.point.drift_is_affine:
        origin = jnp.clip(0, lower, upper)
        height, trend = jax.jvp(excess, (origin,), (jnp.ones_like(origin),))
        crossing = origin - height / jnp.where(trend == 0, 1, trend)
        return jnp.clip(crossing, lower, upper), trend
    trend = excess(upper) - excess(lower)

    def falling(t: Array) -> Array:
        return -jnp.sign(trend) * excess(t)

    crossing = descend_to_zero(falling, lower, upper, start, 0.0)
    # Unlike a peak, a kink is missed to first order, so it gets the last digits too.
    return descend_to_zero(falling, lower, upper, crossing, 0.0), trend


def _ascending(values: list[Array]) -> list[Array]:
    for i, j in itertools.combinations(range(len(values)), 2):
        values[i], values[j] = jnp.minimum(values[i], values[j]), jnp.maximum(values[i], values[j])
    return values


def _higher(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.where(other[1] > one[1], other[0], one[0]), jnp.maximum(one[1], other[1])
