"""Whether the control that the search has settled on can be trusted.

The search follows derivatives, which is sure only where the objective is concave and the drift is
monotone. The audit tests that in thousands of trials, each at one node and with controls drawn from
the whole range. A doubt in any trial has every node scanned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.search.bellman import objective_of
from jaxfish.control.search.box import Range, ranges
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.trials import Trial, chord
from jaxfish.core.jit.tracing import chosen
from jaxfish.core.model import Scalars

_NUDGE = 0.1  # of the settled control. Rounding that can explain this much moves it by about half
_LEAST_SIZE = 0.3  # of a control's typical size: one that is passing through zero counts as this

_ROUNDING = 1e3  # in units of eps × the terms compared; a user's formula may cancel inside
_CLEARLY = 1e-4  # of the node's flow: a control that gains this much shows the search at fault
_ABOVE_RIPPLES = 1e-3  # the same for an interpolant, which has small peaks of its own
_HIDDEN = 2e-3  # the same for a gain that rounding hides, and which then cannot be had
_LAST_DIGITS = 4  # in units of eps: the error that evaluation leaves between neighbouring values
_LARGE = 30  # units: a control that has no limit, and is past this, may be on its way to infinity
_LARGE_WITHOUT_UNIT = 1e9  # the same, for a control whose drift shows no unit
_SWIFT = 10  # units; less than the iteration's cap, so that a control that is stuck there is seen
_STRAIGHT = 1e-3  # of the reward's slope: if a nudge changes it less, no curvature is in sight
_VISIBLE = 0.01  # of the reward's slope: less rounding than this moves a switch only a little


class NoiseAtNode(NamedTuple):
    """What noise adds to the value's rate of change at a node, and the rate of its jumps."""

    gain: Array
    rate: Array


class Audit(NamedTuple):
    """What a trial finds amiss.

    Attributes:
        doubted: a better control may lie where the search does not look.
        beaten: the trial's control is clearly better.
        shortfall: how much better it is, clearly or not.
        unbounded: the best control is infinite.
        blurred: rounding in the value decides the control.
        hidden: rounding has hidden a better control from the search.
        lost: rounding has done so much harm at this node alone that the value is wrong.
    """

    doubted: Array
    beaten: Array
    shortfall: Array
    unbounded: Array
    blurred: Array
    hidden: Array
    lost: Array


class _Terms(NamedTuple):
    reward: Array
    gain: Array
    drift: Scalars

    @property
    def objective(self) -> Array:
        return self.reward + self.gain


class _Tangent(NamedTuple):
    """The terms at one end of a chord, and how they would change over its length."""

    level: _Terms
    slope: _Terms
    is_allowed: Array


def audit(
    point: Pointwise, stencil: Stencil, u: Scalars, slack: Array, trial: Trial, noise: NoiseAtNode
) -> Audit:
    """Compare the settled control `u` with a nudge from it, and with both ends of a chord."""
    if not point.structure.has_jvp:  # the controls come from the problem's own formula
        return Audit(*[jnp.asarray(False)] * len(Audit._fields))._replace(shortfall=0 * slack)
    objective, whole = objective_of(point, stencil, point.all_controls), ranges(point, stencil.node)
    start, end = chord(point, stencil.node, whole, u, trial)
    nudges = [_nudge(whole[j], u[j]) * tested for j, tested in enumerate(trial.tested)]
    nudged = tuple(map(jnp.add, u, nudges))
    here, beside, first, second = _tangents(objective, [(u, nudged), (start, end)], trial)

    is_beaten = _is_beaten(objective, here, first)
    doubted = _is_not_concave(objective, first, second, slack) | is_beaten
    if not (point.structure.drift_is_affine or point.is_discrete):
        doubted |= _drift_turns(first, second)
    is_in_use = sum(t & (v != own.idle) for t, v, own in zip(trial.tested, u, whole, strict=True))
    nudge = abs(jnp.asarray(sum(nudges)))
    underflows = (is_in_use > 0) & _underflows(objective, here, first, nudge)
    blurred = _is_blurred(objective, here, beside) | underflows
    is_far, is_at_end = _far_out(objective, whole, u, trial)
    is_swift = _is_swift(whole, u, trial)
    if point.structure.is_smooth:
        blurred |= is_swift & _is_saturated(objective, here, first)
    pays = is_far & _pays_for_ever(objective, here, beside, is_at_end)
    hidden = jnp.where(
        is_beaten | point.is_discrete, 0, _hidden_gain(objective, here, first, noise)
    )
    discount = point.effective_discount
    stay = discount / (discount + objective.cells_a_year(first.level.drift))  # of discounted time
    found = Audit(
        doubted=doubted | _is_always_doubted(point, stencil),
        beaten=is_beaten,
        shortfall=jnp.fmax(first.level.objective - here.level.objective, 0),
        unbounded=pays | (is_at_end & ~blurred),
        blurred=blurred,
        hidden=hidden > _HIDDEN,
        lost=((is_at_end | is_swift) & blurred) | (hidden * stay > _HIDDEN),
    )
    if stencil.node.ending is None:
        return found
    return chosen(stencil.node.ending.alive > 0, found, jax.tree.map(jnp.zeros_like, found))


def _nudge(whole: Range, u: Array) -> Array:
    """Away from idle, unless a bound is in the way."""
    size = jnp.maximum(abs(u - whole.idle), _LEAST_SIZE * whole.typical)
    nudge = _NUDGE * jnp.where(u < whole.idle, -size, size)
    return jnp.where((u + nudge > whole.upper) | (u + nudge < whole.lower), -nudge, nudge)


def _tangents(
    objective: Hamiltonian, chords: list[tuple[Scalars, Scalars]], trial: Trial
) -> list[_Tangent]:
    """The tangents at the start and end of each chord."""
    is_coupled = sum(trial.drawn) > 1

    def tangent(u: Scalars, start: Scalars, along: Scalars, is_drawn: Array) -> _Tangent:
        # The search takes one control's pieces in turn, so the kinks between them do not count.
        sides = objective.rising(u), objective.rising(start)
        rising = chosen(is_drawn & is_coupled, *sides)

        def terms(u: Scalars) -> _Terms:
            return _Terms(objective.reward(u), objective.gain(u, rising), objective.drift(u))

        level, slope = jax.jvp(terms, (u,), (along,))
        return _Tangent(level, slope, objective.through_floor(u) <= 0)

    rows = [
        (u, start, tuple(map(jnp.subtract, end, start)), number > 0)
        for number, (start, end) in enumerate(chords)
        for u in (start, end)
    ]
    # Side by side, so that the model is traced and compiled once.
    found = jax.vmap(tangent)(*jax.tree.map(lambda *entries: jnp.stack(entries), *rows))
    return [jax.tree.map(lambda entry, k=k: entry[k], found) for k in range(len(rows))]


def _is_always_doubted(point: Pointwise, stencil: Stencil) -> bool:
    """Whether the problem can stall the search in ways that no trial would show.

    Lines through coupled controls jam at a kink that runs across them, as a joint limit's does.
    """
    structure = point.structure
    if point.is_discrete:
        return False
    is_coupled = len(structure.groups) < point.controls
    if structure.drift_is_affine:
        return is_coupled and not structure.is_smooth
    return is_coupled or not stencil.is_linear


def _is_not_concave(objective: Hamiltonian, start: _Tangent, end: _Tangent, slack: Array) -> Array:
    """Whether either end of a chord lies above the tangent at the other."""
    is_yearly = objective.point.is_discrete

    def height(terms: _Terms) -> Array:
        return terms.objective if objective.stencil.is_linear or is_yearly else terms.reward

    rise = height(end.level) - height(start.level)
    size = sum(abs(level.reward) + abs(level.gain) for level in (start.level, end.level))
    margin = slack + _ROUNDING * jnp.finfo(slack.dtype).eps * size
    if is_yearly:
        margin += _ABOVE_RIPPLES * size
    return (rise - height(start.slope) > margin) | (height(end.slope) - rise > margin)


def _is_beaten(objective: Hamiltonian, here: _Tangent, rival: _Tangent) -> Array:
    share = _CLEARLY if objective.stencil.is_linear else _ABOVE_RIPPLES
    change = tuple(map(jnp.subtract, rival.level.drift, here.level.drift))
    margin = share * objective.flow(here.level.reward) + objective.rounding_for(change)
    return rival.is_allowed & (rival.level.objective - here.level.objective > margin)


def _hidden_gain(
    objective: Hamiltonian, here: _Tangent, rival: _Tangent, noise: NoiseAtNode
) -> Array:
    """What `rival` surely gains, as a share of the node's flow.

    Under a large control, rounding swamps the objective. But the value says what it must be.
    """
    value, measured = objective.stencil.value, here.level.objective
    rounding = objective.rounding_for(here.level.drift)
    implied = objective.point.effective_discount * value - noise.gain
    gain = rival.level.objective - jnp.clip(implied, measured - rounding, measured + rounding)
    unsure = objective.rounding_for(rival.level.drift)
    unsure += jnp.finfo(value.dtype).eps * abs(value) * noise.rate
    share = (gain - _LAST_DIGITS * unsure) / objective.flow(rival.level.reward)
    return jnp.where(rival.is_allowed, share, 0)


def _drift_turns(start: _Tangent, end: _Tangent) -> Array:
    """Whether some drift slopes, at either end of a chord, against its change over the whole."""
    first, last = jnp.stack(start.level.drift), jnp.stack(end.level.drift)
    slopes = jnp.array([start.slope.drift, end.slope.drift]) * jnp.sign(last - first)[None, :]
    rounding = _ROUNDING * jnp.finfo(first.dtype).eps * (abs(first) + abs(last))
    return jnp.any(slopes < -rounding[None, :])


def _pays_for_ever(
    objective: Hamiltonian, here: _Tangent, beside: _Tangent, is_at_end: Array
) -> Array:
    """Whether a nudge pays but for rounding, with no curvature in sight to end that."""
    bend = beside.slope.objective - here.slope.objective
    is_straight = bend >= -_STRAIGHT * abs(here.slope.reward)
    # A nudge goes inwards from the end of the range.
    gain = jnp.where(is_at_end, -1, 1) * (beside.level.objective - here.level.objective)
    return beside.is_allowed & is_straight & (gain >= -objective.rounding_for(here.slope.drift))


def _far_out(
    objective: Hamiltonian, whole: list[Range], u: Scalars, trial: Trial
) -> tuple[Array, Array]:
    """Whether the tested control is large with no bound beyond it, and whether it is at the end.

    In float32 a control stops short of infinity's stand-in, where rounding hides its gain.
    """
    is_far = is_at_end = jnp.asarray(False)
    low, high = objective.point.bounds(objective.stencil.node.state)
    for j, own in enumerate(whole):
        large = jnp.where(own.has_unit, _LARGE * own.unit, _LARGE_WITHOUT_UNIT)
        is_free = trial.tested[j] & jnp.isinf(jnp.where(u[j] > own.idle, high[j], low[j]))
        is_far |= is_free & (abs(u[j] - own.idle) > large)
        is_at_end |= is_free & ((u[j] <= own.lower) | (u[j] >= own.upper))
    return is_far, is_far & is_at_end


def _is_swift(whole: list[Range], u: Scalars, trial: Trial) -> Array:
    """Whether the tested control hurries the state through its cell.

    The value may then round to its neighbour's, and that slope of zero keeps the control large.
    """
    is_swift = jnp.asarray(False)
    for tested, control, own in zip(trial.tested, u, whole, strict=True):
        is_swift |= tested & own.has_unit & (abs(control - own.idle) > _SWIFT * own.unit)
    return is_swift


def _is_blurred(objective: Hamiltonian, here: _Tangent, beside: _Tangent) -> Array:
    """Whether rounding in the value's slope could explain all that a nudge loses."""
    noise = objective.rounding_for(here.slope.drift)
    loss = (abs(here.slope.objective) + abs(beside.slope.objective)) / 2
    stake = abs(here.slope.reward) + abs(beside.slope.reward)
    is_curved = abs(beside.slope.objective - here.slope.objective) > loss
    return (noise > loss) & (is_curved | (noise > _VISIBLE * stake)) & (stake > 0)


def _is_saturated(objective: Hamiltonian, here: _Tangent, other: _Tangent) -> Array:
    """Whether a reward that varies is level here, and rounding hides what the control costs."""
    is_level = (here.slope.reward == 0) & (other.level.reward != here.level.reward)
    return is_level & (objective.rounding_for(here.slope.drift) > abs(here.slope.objective))


def _underflows(objective: Hamiltonian, here: _Tangent, other: _Tangent, nudge: Array) -> Array:
    """Whether the reward, or its slope, is too near zero for the precision."""
    kind = jnp.finfo(nudge.dtype)
    least = kind.tiny / kind.eps * jnp.maximum(nudge, 1)
    is_faint = (other.level.reward != 0) & (abs(other.level.reward) < least)
    return is_faint & (objective.flow(here.level.reward) < least)
