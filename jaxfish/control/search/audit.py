"""Whether the control that the search has settled on at a node can be trusted.

The search follows derivatives, which is sure only where the objective is concave and the drift is
monotone. The audit tests that against a spread of other controls. Each node tries only a few, but
they are different ones, and a doubt at any node has all of them scanned.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.search.box import Range, ranges
from jaxfish.control.search.hamiltonian import Hamiltonian, Parabola, parabola
from jaxfish.control.search.spread import scattered, spread_over
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import anywhere

_ROUNDING = 1e3  # in units of eps × the terms compared; a user's formula may cancel inside
_CLEARLY = 1e-4  # of the node's flow: a control that gains this much shows the search at fault
_ABOVE_RIPPLES = 1e-3  # the same for an interpolant, which has small peaks of its own
_LARGE = 30  # units: a control that has no limit, and is past this, may be on its way to infinity
_LARGE_WITHOUT_UNIT = 1e9
_STRAIGHT = 0.01  # of the reward's slope: a curvature that changes it less will stop no control
_BLUR = 0.05  # of a control: the most that rounding in the value may move it
_VISIBLE = 1e-6  # of the reward's slope: less rounding than this hides only a true tie


class Audit(NamedTuple):
    """What is amiss at a node.

    Attributes:
        doubted: a better control may lie where the search does not look.
        unbounded: the best control is infinite.
        blurred: rounding in the value decides the control.
    """

    doubted: Array
    unbounded: Array
    blurred: Array


class _View(NamedTuple):
    """What is seen from one control towards another, which is a distance of 1 away."""

    reward: Parabola
    gain: Parabola
    drift: Parabola  # each of its fields has an entry for each state
    is_allowed: Array

    @property
    def objective(self) -> Parabola:
        return Parabola(*map(jnp.add, self.reward, self.gain))


class _Control(NamedTuple):
    """One control at the node. It is `far_out` if it is large, and no bound lies beyond it."""

    whole: Range
    u: Array
    far_out: Array

    @property
    def size(self) -> Array:
        return jnp.where(self.u == self.whole.idle, self.whole.typical, self.u - self.whole.idle)


def audit(
    point: Pointwise, stencil: Stencil, u: Scalars, slack: Array, draws: Array, in_sample: Array
) -> Audit:
    """A chunk of nodes with none `in_sample` is audited only if a control there is far out."""
    nothing = Audit(*[jnp.asarray(False)] * 3)
    if not point.structure.has_jvp:  # the controls come from the problem's own formula
        return nothing
    objective, controls = (
        Hamiltonian(point, stencil, point.all_controls),
        _controls(point, stencil, u),
    )

    def turn(number: Array, so_far: Audit) -> Audit:
        index = sum(stencil.node.offsets) * draws + number // len(u)
        found = _against_one(objective, controls, number % len(u), index, slack)
        return jax.tree.map(jnp.logical_or, so_far, found)

    is_wanted = functools.reduce(jnp.logical_or, [c.far_out for c in controls], in_sample)
    turns = jnp.where(anywhere(is_wanted), draws * len(u), 0)
    found = jax.lax.fori_loop(jnp.int32(0), turns, turn, nothing)
    doubted = (found.doubted & in_sample) | _is_always_doubted(point, stencil)
    return Audit(doubted, found.unbounded, found.blurred & in_sample)


def _controls(point: Pointwise, stencil: Stencil, u: Scalars) -> list[_Control]:
    found, bounds = [], point.bounds(stencil.node.state)
    for whole, own, low, high in zip(ranges(point, stencil.node), u, *bounds, strict=True):
        large = jnp.where(whole.has_unit, _LARGE * whole.unit, _LARGE_WITHOUT_UNIT)
        is_free = jnp.isinf(jnp.where(own > whole.idle, high, low))
        found.append(_Control(whole, own, is_free & (abs(own - whole.idle) > large)))
    return found


def _is_always_doubted(point: Pointwise, stencil: Stencil) -> bool:
    """Whether the problem can stall the search in ways that no spread of controls would show.

    Lines through coupled controls jam at a kink that runs across them, as a joint limit's does.
    """
    structure = point.structure
    is_coupled = len(structure.groups) < point.controls
    if structure.drift_is_affine:
        return is_coupled and not structure.is_smooth
    return is_coupled or not stencil.is_linear


def _against_one(
    objective: Hamiltonian, controls: list[_Control], j: Array, index: Array, slack: Array
) -> Audit:
    """Compare `u` with another draw for the group of control `j`, and with `j` doubled."""
    together = np.zeros((len(controls),) * 2, bool)
    for group in objective.point.structure.groups:
        together[np.ix_(group.controls, group.controls)] = True
    in_group = jnp.asarray(together)[j]
    u, other, doubled = [], [], []
    for k, control in enumerate(controls):
        drawn = spread_over(control.whole, scattered(index, k, slack.dtype))
        u.append(control.u)
        other.append(jnp.where(in_group[k], drawn, control.u))
        doubled.append(control.u + jnp.where(j == k, control.size, 0))

    # The search takes one control's pieces in turn, so the kinks between them do not count.
    piece = [jnp.where(in_group.sum() == 1, *pair) for pair in zip(other, u, strict=True)]
    out, back, here, beyond = _views(
        objective, [(u, other, piece), (other, u, other), (u, doubled, u), (doubled, u, doubled)]
    )
    doubted = _is_not_concave(objective, out, back, slack) | _is_beaten(objective, here, back)
    if not objective.point.structure.drift_is_affine:
        doubted |= _drift_turns(out, back)
    control = jax.tree.map(lambda *entries: jax.lax.select_n(j, *entries), *controls)
    blurred = _is_blurred(objective, control, here) | _underflows(objective, control, here, back)
    return Audit(doubted, _is_unbounded(objective, control, here, beyond), blurred)


def _views(objective: Hamiltonian, lines: list[tuple[list[Array], ...]]) -> list[_View]:
    """For each line: from its first control towards its second, on the piece of its third."""

    def view(start: Scalars, end: Scalars, piece: Scalars) -> _View:
        rising = objective.rising(piece)

        def parts(t: Array) -> tuple[Array, Array, Scalars]:
            u = tuple(a + t * (b - a) for a, b in zip(start, end, strict=True))
            return objective.reward(u), objective.gain(u, rising), objective.drift(u)

        reward, gain, drift = zip(*parabola(parts, jnp.zeros_like(start[0])), strict=True)
        is_allowed = objective.through_floor(start) <= 0
        return _View(Parabola(*reward), Parabola(*gain), Parabola(*drift), is_allowed)

    # Side by side, so that the model is traced and compiled once.
    stacked = jax.tree.map(lambda *entries: jnp.stack(entries), *lines)
    views = jax.vmap(view)(*map(tuple, stacked))
    return [jax.tree.map(lambda entry, k=k: entry[k], views) for k in range(len(lines))]


def _is_not_concave(objective: Hamiltonian, out: _View, back: _View, slack: Array) -> Array:
    """Whether the objective bends upwards at the far end, or rises above a tangent at either."""
    near, far = (v.objective if objective.stencil.is_linear else v.reward for v in (out, back))
    size = sum(abs(part.level) for view in (out, back) for part in (view.reward, view.gain))

    def exceeds(excess: Array, slope: Array) -> Array:
        return excess > slack + _ROUNDING * jnp.finfo(slack.dtype).eps * (size + abs(slope))

    return (
        exceeds(far.level - near.level - near.slope, near.slope)
        | exceeds(near.level - far.level - far.slope, far.slope)
        | exceeds(far.curvature, far.slope)
    )


def _is_beaten(objective: Hamiltonian, here: _View, rival: _View) -> Array:
    share = _CLEARLY if objective.stencil.is_linear else _ABOVE_RIPPLES
    margin = share * objective.flow(here.reward.level) + _rounding(objective, here, rival)
    return rival.is_allowed & (rival.objective.level - here.objective.level > margin)


def _drift_turns(out: _View, back: _View) -> Array:
    """Whether some drift starts off from either end the wrong way to reach the other."""
    near, far = (Parabola(*map(jnp.stack, view.drift)) for view in (out, back))
    way, size = jnp.sign(far.level - near.level), abs(near.level) + abs(far.level)
    rounding = _ROUNDING * jnp.finfo(size.dtype).eps * size
    return jnp.any((way * near.slope < -rounding) | (way * far.slope > rounding))


def _is_unbounded(objective: Hamiltonian, control: _Control, here: _View, beyond: _View) -> Array:
    """In float32 a control stops short of infinity's stand-in, where rounding hides its gain."""
    is_at_end = (control.u <= control.whole.lower) | (control.u >= control.whole.upper)
    is_straight = here.objective.curvature >= -_STRAIGHT * abs(here.reward.slope)
    gain = beyond.objective.level - here.objective.level
    pays = beyond.is_allowed & (gain >= -_rounding(objective, here, beyond))
    return control.far_out & (is_at_end | (is_straight & pays))


def _is_blurred(objective: Hamiltonian, control: _Control, here: _View) -> Array:
    """Whether rounding in the value's slope could free a held control, or move a free one far."""
    noise, shape = objective.rounding_for(here.drift.slope), here.objective
    firmness = abs(shape.slope) + _BLUR * abs(shape.curvature)
    stake = abs(here.reward.slope) + abs(shape.curvature)
    has_choice = (control.whole.lower < control.whole.upper) & (stake > 0)
    return has_choice & (noise > firmness) & (noise > _VISIBLE * stake)


def _underflows(objective: Hamiltonian, control: _Control, here: _View, other: _View) -> Array:
    """Whether a control is in use where the reward, or its slope, is too near zero for a float."""
    kind = jnp.finfo(control.u.dtype)
    least = kind.tiny / kind.eps * jnp.maximum(abs(control.size), 1)
    is_faint = (other.reward.level != 0) & (abs(other.reward.level) < least)
    return (
        (control.u != control.whole.idle) & (objective.flow(here.reward.level) < least) & is_faint
    )


def _rounding(objective: Hamiltonian, one: _View, other: _View) -> Array:
    return objective.rounding_for(tuple(map(jnp.subtract, one.drift.level, other.drift.level)))
