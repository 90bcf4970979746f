"""Backward induction on one grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Noise
from jaxfish.control.chains.schemes import landings
from jaxfish.control.hjb.accuracy.rounds import Answer, Rounds, twice
from jaxfish.control.hjb.equation import Equation, placed
from jaxfish.control.hjb.evaluation import Accuracy, Limits, first_status
from jaxfish.control.hjb.horizon.steps import (
    as_rows,
    at_horizon,
    at_step,
    time_corrections,
    with_later,
)
from jaxfish.control.hjb.improvement import Findings
from jaxfish.control.hjb.iteration import iterate, started
from jaxfish.control.hjb.yearly import YearlySearch
from jaxfish.control.search.box import FURTHEST
from jaxfish.control.search.climb import Peak
from jaxfish.control.search.scan import Points
from jaxfish.core.errors import plain
from jaxfish.core.jit.programs import rehearsing
from jaxfish.core.jit.tracing import array_module, backwards, repeat
from jaxfish.core.model import Scalars, as_array

# The points of each further scan in a year, for a control that acts alone and for each of a pair.
_SCANS = np.array([(32, 4), (256, 12), (2048, 48)], np.int32)
_AFFORDABLE = 3e6  # landings over all nodes and years; up to this, a mere doubt is worth a scan
_MOST_SHORTFALL = 1e-3  # of the largest value: what a year's last audit may still find


class _Later(NamedTuple):
    value: Array
    control: Scalars
    is_global: Array


class _Year(NamedTuple):
    peak: Peak
    findings: Findings
    scans: Array


def induct(
    equation: Equation,
    times: Array,
    limits: Limits,
    finest: int,
    watch: Callable[[float], None] | None = None,
) -> Rounds:
    """`finest` is the number of nodes on the solve's last grid. `watch` is told each time."""

    def one_round(first_order: Array, _: Array) -> tuple[Array, Answer]:
        found = _once(equation._replace(first_order=first_order), times, limits, finest, watch)
        return found.value, found

    if not equation.scheme._is_corrected:
        return Rounds(_once(equation, times, limits, finest, watch))
    flat = array_module(equation, times).zeros((len(times), *equation.grid.shape), times.dtype)
    return twice(one_round, flat, (equation, times, limits))[1]


def _once(
    equation: Equation,
    times: Array,
    limits: Limits,
    finest: int,
    watch: Callable[[float], None] | None,
) -> Answer:
    times, equation = plain(times), equation.ready()
    is_affordable = finest * len(times) * landings(equation.point, equation.scheme) <= _AFFORDABLE
    fixed = equation.noise() if equation.point.time is None else None

    def step(later: _Later, row: tuple) -> tuple[_Later, Answer]:
        time, length, correction = row
        now = at_step(equation, time, correction)
        if equation.point.is_discrete:
            found = _year_before(now, YearlySearch(now, finest), later, limits, time, is_affordable)
            is_global = later.is_global
        else:
            noise = now.noise() if fixed is None else fixed
            noise = with_later(now, noise, later.value, length, correction)
            last = iterate(now, noise, started(*later), limits, finest)
            found, is_global = last.answer, last.is_global
        if watch is not None:
            watch(float(time))
        return _Later(found.value, found.control, is_global), found

    final = at_horizon(equation.at(times[-1]))
    idle = (as_array(np.zeros(final.shape), final.dtype),) * equation.point.controls
    first = _Later(final, placed(idle, equation.sharding), as_array(False, bool))
    rows = times[:-1], array_module(times).diff(times), time_corrections(equation, times)
    _, found = backwards(step, first, rows, equation)
    control = tuple(as_rows(u, u[-1]) for u in found.control)
    return found._replace(value=as_rows(found.value, final), control=control)


def _year_before(
    equation: Equation,
    search: YearlySearch,
    later: _Later,
    limits: Limits,
    time: Array,
    is_affordable: bool,
) -> Answer:
    """Climb from next year's policy, and scan ever more closely while an audit finds better."""
    xp = array_module(equation, later, limits, time)
    value, tol, discount = map(xp.asarray, (later.value, limits.tol, equation.point.discount))
    yes, furthest = as_array(True, bool), as_array(FURTHEST, value.dtype)
    accuracy = Accuracy(abs(value).max(), tol, yes, yes, furthest)

    def audited(peak: Peak, scans: Array) -> _Year:
        turn = xp.asarray(time).astype(np.int32)
        return _Year(peak, search.audited(Noise(), value, peak.control, accuracy, turn), scans)

    def scanned(now: _Year) -> _Year:
        points = Points(*array_module(now).asarray(_SCANS)[now.scans])
        return audited(search.scanned(value, now.peak, accuracy, points), now.scans + 1)

    def is_settled(now: _Year) -> Array:
        is_doubted = now.findings.doubted & (now.scans == 0) & is_affordable
        return ~(now.findings.beaten | is_doubted) | (now.scans == len(_SCANS))

    year = audited(search.climbed(value, later.control, accuracy), as_array(0, np.int32))
    peak, findings, scans = year if rehearsing() else repeat(scanned, year, is_settled)
    best = xp.asarray(peak.height) + (1 - discount) * value
    if (ending := equation.ending) is not None:
        alive, payoff = xp.asarray(ending.alive), xp.asarray(ending.payoff)
        best = alive * xp.where(alive > 0, best, 0) + (1 - alive) * payoff
    size = abs(best).max() + 0 * best.sum()
    residual = findings.shortfall / xp.where(size == 0, 1, size)
    status = first_status(value.dtype)._replace(
        residual=residual + 0 * size, steps=scans + 1, converged=residual <= _MOST_SHORTFALL
    )
    return Answer(placed(best, equation.sharding), peak.control, status, findings)
