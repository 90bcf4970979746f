"""The best control along one line through the controls.

Along a line the objective is smooth, except where a state's drift changes sign. So each piece
between those kinks is maximised on its own, and the best piece wins.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.pointwise import replaced
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.core.bracket import descend_to_zero
from jaxfish.core.implicit import with_slope
from jaxfish.core.model import Scalars
from jaxfish.core.settings import settings

Line: TypeAlias = Callable[[Array], Scalars]  # the controls, as a function of one number t


class _Candidate(NamedTuple):
    t: Array
    height: Array


def along_control(u: Scalars, j: int) -> Line:
    return lambda t: replaced(u, [j], [t])


def edges_on(
    objective: Hamiltonian, line: Line, lower: Array, upper: Array, start: Array
) -> list[Array]:
    """The ends of the feasible part of a line, and between them its kinks in order."""
    kinks = []
    for axis in objective.group.states:
        kink, trend = _crossing(objective, line, axis, 0.0, lower, upper, start)
        limited, least = objective.stencil.least_drift(axis)
        stop = kink
        if least is not None:
            stop, _ = _crossing(objective, line, axis, least, lower, upper, start)
        lower = jnp.where(limited & (trend > 0), stop, lower)
        upper = jnp.where(limited & (trend < 0), stop, upper)
        kinks.append(kink)
    return [lower, *_ascending([jnp.clip(kink, lower, upper) for kink in kinks]), upper]


def best_by_search(
    objective: Hamiltonian,
    line: Line,
    edges: list[Array],
    start: Array,
    slack: Array,
    patient: Array | bool = True,
) -> Array:
    """The highest of the pieces' peaks, each found to within `slack` if the search is `patient`."""

    def peak_of(left: Array, right: Array) -> Array:
        rising = objective.rising(line((left + right) / 2))

        def slope(t: Array) -> Array:
            return with_slope(lambda t: objective(line(t), rising), t)[1]

        return descend_to_zero(slope, left, right, start, slack, patient)

    # A single point is a piece too. A convex objective has its maximum at a bound, and a search
    # that could end a little below its start would never quite come to rest.
    points = [edges[0], edges[-1], jnp.clip(start, edges[0], edges[-1])]
    if settings().search_steps > 1:  # side by side, in one loop and few kernels
        peaks = jax.vmap(peak_of)(jnp.stack(edges[:-1]), jnp.stack(edges[1:]))
        candidates = (_Candidate(t, objective(line(t))) for t in (*peaks, *points))
        return _position(functools.reduce(_higher, candidates))
    lefts, rights = [*edges[:-1], *points], [*edges[1:], *points]

    def try_piece(number: Array, best: _Candidate) -> _Candidate:
        peak = peak_of(*(jax.lax.select_n(number, *ends) for ends in (lefts, rights)))
        return _higher(best, _Candidate(peak, objective(line(peak))))

    # A loop, because unrolled searches take several times as long to compile.
    none = _Candidate(edges[0], jnp.full_like(edges[0], -jnp.inf))
    return _position(jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(lefts)), try_piece, none))


def best_by_formula(
    objective: Hamiltonian, line: Line, edges: list[Array], peak: Callable[[list[Array]], Array]
) -> Array:
    """The highest of the pieces' peaks, given `peak` as a function of which drifts are rising."""

    def on_piece(left: Array, right: Array) -> _Candidate:
        t = jnp.clip(peak(objective.rising(line((left + right) / 2))), left, right)
        return _Candidate(t, objective(line(t)))

    candidates = itertools.starmap(on_piece, itertools.pairwise(edges))
    return _position(functools.reduce(_higher, candidates))


def _crossing(
    objective: Hamiltonian,
    line: Line,
    axis: int,
    level: Array | float,
    lower: Array,
    upper: Array,
    start: Array,
) -> tuple[Array, Array]:
    """Where in [lower, upper] one state's drift comes nearest to `level`, and its trend."""

    def excess(t: Array) -> Array:
        return objective.drift(line(t))[axis] - level

    if objective.point.structure.drift_is_affine:
        origin = jnp.clip(0, lower, upper)
        height, trend = with_slope(excess, origin)
        crossing = origin - height / jnp.where(trend == 0, 1, trend)
        return jnp.clip(crossing, lower, upper), trend
    trend = excess(upper) - excess(lower)

    def search(_: int, t: Array) -> Array:
        return descend_to_zero(lambda t: -jnp.sign(trend) * excess(t), lower, upper, t, 0.0)

    # Unlike a peak, a kink is missed to first order, so a second search gets the last digits.
    return jax.lax.fori_loop(0, 2, search, start), trend


def _ascending(values: list[Array]) -> list[Array]:
    for i, j in itertools.combinations(range(len(values)), 2):
        values[i], values[j] = jnp.minimum(values[i], values[j]), jnp.maximum(values[i], values[j])
    return values


def _higher(one: _Candidate, other: _Candidate) -> _Candidate:
    t = jnp.where(other.height > one.height, other.t, one.t)
    return _Candidate(t, jnp.maximum(one.height, other.height))


def _position(best: _Candidate) -> Array:
    return jnp.where(jnp.isnan(best.height), jnp.nan, best.t)
