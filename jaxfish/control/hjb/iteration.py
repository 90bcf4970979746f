"""Policy iteration on one grid: improve the policy at each node, and then correct the value.

The two halves of a step are separate programs, so that neither is compiled again for the other's
sake. The search for controls is local. When it has settled it is audited, and if that leaves a
doubt, the next step scans each control's whole range. If the scan finds better, so does every step
from then on.

On the way, a control may go so far towards a distant bound that rounding keeps it there. So
before the audit's complaint stands, the iteration settles once more with such controls capped.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Noise
from jaxfish.control.hjb.accuracy.rounds import Answer
from jaxfish.control.hjb.equation import Equation, placed
from jaxfish.control.hjb.evaluation import (
    Accuracy,
    Evaluation,
    Limits,
    Status,
    evaluator,
    first_status,
)
from jaxfish.control.hjb.improvement import Findings, Improved, Search, no_findings
from jaxfish.control.hjb.yearly import YearlySearch
from jaxfish.control.search.box import FURTHEST
from jaxfish.control.search.scan import Points
from jaxfish.core.errors import plain
from jaxfish.core.jit.programs import program, rehearsing
from jaxfish.core.jit.tracing import array_module, chosen, repeat, stays_on_device, when
from jaxfish.core.model import Scalars, as_array

_SEARCH_SHARE = 0.02  # of `tol`: what the search for controls may leave at the end...
_SEARCH_MARGIN = 10  # ...or this many times as much, which is still a fifth of it
_LOOSE_SEARCH = 1e-4  # of the last residual: a search that is good enough until the end is near
_WORST_RESIDUAL = 10  # a larger one, as at the start, loosens the search no further
_PATIENCE = 20  # steps between audits of a search that does not settle, and may be cycling
_RESTS = (11, 23, 47, 95, 191)  # steps; ever rarer, since a rest may also set the value back
_SETTLING, _SMALL_CHANGE = 4, 1e-3  # after so many steps, and so small a change in the value...
_EXTRA_CORRECTIONS = 2  # ...a residual that rises calls for these
_CAP = 30  # of a control's units
_FREE, _CAPPED, _FREED = range(3)

# The points of a scan, for a control that acts alone and for each of a pair.
_QUICK_SCAN = (32, 8)
_LEAST_LAST_SCAN = (256, 16)  # once a scan has found better
_MOST_SCAN = (2048, 48)
_SCAN_BUDGET = 2**20  # points over the whole grid: a small one can afford more than the least


class Iterate(NamedTuple):
    """The state of policy iteration between two steps.

    Attributes:
        is_global: whether every step scans.
        is_check: whether the next step scans closely, so that the iteration may end on it.
        stage: `_FREE`, and then perhaps `_CAPPED` and `_FREED`.
    """

    value: Array
    control: Scalars
    status: Status
    findings: Findings
    is_global: Array
    is_check: Array
    stage: Array

    @property
    def answer(self) -> Answer:
        return Answer(self.value, self.control, self.status, self.findings)


class _Corrections(NamedTuple):
    corrections: Array
    value: Array
    status: Status  # as the first correction found it


def started(value: Array, control: Scalars, is_global: Array | bool = False) -> Iterate:
    flags = as_array(is_global, bool), as_array(False, bool), as_array(_FREE, np.int32)
    return Iterate(value, control, first_status(value.dtype), no_findings(value.dtype), *flags)


def iterate(
    equation: Equation,
    noise: Noise,
    first: Iterate,
    limits: Limits,
    finest: int,
    watch: Callable[[Status], None] | None = None,
) -> Iterate:
    """Improve and evaluate policies until each node's residual is within its tolerance.

    `finest` is the number of nodes on the solve's last grid.
    """
    search = (YearlySearch if equation.point.is_discrete else Search)(equation, finest)
    discount, can_rest = equation.discount, equation.point.structure.drift_is_affine
    evaluate = evaluator(equation, noise, limits)

    def step(now: Iterate) -> Iterate:
        accuracy = _accuracy(now, discount, limits, _LOOSE_SEARCH if search.is_large else 0.0)
        best = _improved(search, now, accuracy)
        rests = _is_turn_to_rest(now, limits) if can_rest else as_array(False, bool)
        control, flows = when(
            rests, lambda: search.resting(now.value, now.control, best.control), otherwise=best
        )
        accuracy = accuracy._replace(strict=accuracy.strict & ~rests)
        _, value, status = _evaluated(lambda v: evaluate(flows, v, now.status, accuracy), now)
        is_due = _is_audit_due(status)
        findings = when(
            is_due,
            lambda: search.audited(noise, now.value, control, accuracy),
            otherwise=now.findings,
        )
        now = now._replace(value=value, control=control, findings=findings)
        return _staged(_reviewed(now, status, is_due))

    value, control = placed((first.value, first.control), equation.sharding)
    return repeat(
        step,
        first._replace(value=value, control=control),
        lambda now: now.status.done,
        watch and (lambda now: watch(now.status)),
    )


def _improved(search: Search, now: Iterate, accuracy: Accuracy) -> Improved:
    """The best controls that a local search finds, or a scan if this step calls for one."""
    nearby = search.nearby(now.value, now.control, accuracy)

    def scanned() -> Improved:
        points = _points(now, search.work)
        return search.anywhere(now.value, now.control, nearby.control, accuracy, points)

    return when(now.is_global | now.is_check, scanned, otherwise=nearby)


def _evaluated(correct: Callable[[Array], Evaluation], now: Iterate) -> _Corrections:
    """One rough correction, or several if the residual has risen when it should be settling.

    What one correction leaves can flip a bang-bang policy at a node, and the next can flip it back.
    """
    before = Status(*map(plain, now.status))
    is_late = (before.steps >= _SETTLING) & (before.last_change < _SMALL_CHANGE)

    def again(so_far: _Corrections) -> _Corrections:
        value, status = correct(so_far.value)
        first = chosen(so_far.corrections == 0, Status(*map(plain, status)), so_far.status)
        return _Corrections(so_far.corrections + 1, value, first)

    def is_enough(so_far: _Corrections) -> Array:
        has_risen = is_late & (so_far.status.residual > before.residual) & ~so_far.status.done
        return so_far.corrections >= 1 + _EXTRA_CORRECTIONS * has_risen

    return repeat(again, _Corrections(as_array(0, np.int32), now.value, before), is_enough)


def _accuracy(now: Iterate, discount: Array, limits: Limits, looseness: float) -> Accuracy:
    """The search may be as loose as `looseness` × the last residual, until the end is near."""
    xp, status = array_module(now, discount, limits), now.status
    size = _largest_on_device(now.value) if stays_on_device(now.value) else _largest(now.value)
    size, discount, tol, max_steps = map(xp.asarray, (size, discount, *limits))
    residual, steps = xp.asarray(status.residual), xp.asarray(status.steps)
    strict_tol = _SEARCH_SHARE * xp.maximum(tol, xp.finfo(size.dtype).eps)
    loose_tol = looseness * xp.minimum(residual, _WORST_RESIDUAL)
    is_last = (steps >= max_steps) | (xp.asarray(status.last_change) == 0)
    tol = xp.where(is_last, strict_tol, xp.maximum(loose_tol, strict_tol))
    is_capped = xp.asarray(now.stage) == _CAPPED
    return Accuracy(
        size,
        slack=tol * discount,
        strict=tol <= _SEARCH_MARGIN * strict_tol,
        has_policy=steps > 0,
        furthest=xp.where(is_capped, _CAP, FURTHEST).astype(size.dtype),
    )


def _largest(value: Array) -> Array:
    value = array_module(value).asarray(value)
    return array_module(value).maximum(value.max(), -value.min())


_largest_on_device = program(_largest)


def _is_turn_to_rest(now: Iterate, limits: Limits) -> Array:
    """Now and then in a long iteration, but never on a step that may be its last."""
    steps, xp = plain(now.status.steps), array_module(now.status)
    is_turn = xp.isin(steps, np.array(_RESTS)) & (steps < plain(limits.max_steps))
    return is_turn & (plain(now.status.last_change) > 0) & ~now.is_check


def _is_audit_due(status: Status) -> Array:
    """A rehearsal audits at once, so that the audit is compiled beside the rest."""
    return status.converged | (status.steps % _PATIENCE == _PATIENCE - 1) | rehearsing()


def _points(now: Iterate, nodes: int) -> Points:
    """A quick scan, or for a check the closest that so many `nodes` can afford."""
    xp = array_module(now.is_global, now.is_check)
    affordable = np.array([_SCAN_BUDGET // nodes, math.isqrt(_SCAN_BUDGET // nodes)])
    first, last = (
        np.clip(affordable, least, _MOST_SCAN) for least in (_QUICK_SCAN, _LEAST_LAST_SCAN)
    )
    points = xp.where(now.is_check, xp.where(now.is_global, last, first), np.array(_QUICK_SCAN))
    return Points(*points.astype(np.int32))


def _reviewed(now: Iterate, status: Status, was_audited: Array) -> Iterate:
    """The iterate with its new `status`, which may end on a doubt only after a close scan."""
    is_global = now.is_global | (now.is_check & ~status.converged)
    is_doubted = was_audited & (now.is_global | now.findings.doubted)
    is_check = is_doubted & ~now.is_check
    reopened = is_check & status.converged
    status = status._replace(converged=status.converged & ~reopened, done=status.done & ~reopened)
    return now._replace(status=status, is_global=is_global, is_check=is_check)


def _staged(now: Iterate) -> Iterate:
    """The iterate, which goes on to its next stage if it has converged at one before the last."""
    status, stage = now.status, plain(now.stage)
    is_amiss = (plain(now.findings.unbounded_node) >= 0) | plain(now.findings.blurred)
    goes_on = status.converged & (((stage == _FREE) & is_amiss) | (stage == _CAPPED))
    status = status._replace(
        converged=status.converged & ~goes_on,
        done=status.done & ~goes_on,
        # Else rounding would excuse the new stage's first residual.
        stalled=status.stalled & ~goes_on,
    )
    return now._replace(status=status, stage=stage + goes_on.astype(np.int32))
