"""The best control at one node, with no grid of controls.

A control that acts alone needs one line search. Coupled ones take lines in turn until none helps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.chains.stencils import Stencil, UpwindStencil
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.control.search.box import Box
from jaxfish.control.search.hamiltonian import Hamiltonian
from jaxfish.control.search.line_search import (
    along_control,
    best_by_formula,
    best_by_search,
    edges_on,
)
from jaxfish.control.search.newton_guess import newton_guess
from jaxfish.core.model import Scalars
from jaxfish.core.xla.fusion import anywhere

_MOST_ROUNDS = 30  # the next policy step goes on from where these end
_FEW_ROUNDS = 2  # for a search that is not patient
_NEGLIGIBLE = 1e-9  # of a direction's largest entry: a smaller entry would only pin it to a bound
_ROUNDING = 8  # in units of eps × the objective: a round that gains no more has gained nothing


class _Ascent(NamedTuple):
    rounds: int | Array
    own: Array
    height: Array
    gained: Array


def maximise(
    point: Pointwise,
    stencil: Stencil,
    box: Box,
    slack: Array,
    guess: bool,
    patient: Array | bool = True,
) -> Scalars:
    """The control that maximises reward plus gain, to within `slack`; NaN if the bounds cross.

    With `guess`, a chunk of nodes is searched only if one Newton step fails at some node of it.
    Unless `patient`, a search has a fixed length, and the next policy step goes on from its end.
    """
    u = box.start
    for group in point.structure.groups:
        objective = Hamiltonian(point, stencil, group)
        # Groups are independent under a linear stencil, and then need not wait for each other.
        own_box = box if stencil.is_linear else box._replace(start=u)
        if len(group.controls) == 1:
            best = [_alone(objective, own_box, slack, guess, patient)]
        else:
            best = list(_together(objective, own_box, slack, patient))
        crossed = [jnp.isnan(box.start[j]) for j in group.controls]
        best = [jnp.where(fails, jnp.nan, v) for fails, v in zip(crossed, best, strict=True)]
        u = replaced(u, group.controls, best)
    return u


def _alone(
    objective: Hamiltonian, box: Box, slack: Array, guess: bool, patient: Array | bool
) -> Array:
    (j,), point, stencil = objective.group.controls, objective.point, objective.stencil
    line = along_control(box.start, j)
    edges = edges_on(objective, line, box.lower[j], box.upper[j], box.start[j])

    def search() -> Array:
        return best_by_search(objective, line, edges, box.start[j], slack, patient)

    if point.structure.has_closed_form and isinstance(stencil, UpwindStencil):

        def peak(rising: list[Array]) -> Array:
            return point.best_control(stencil.node.state, stencil.costate(rising))[j]

        return best_by_formula(objective, line, edges, peak)
    if not guess:
        return search()
    guessed = newton_guess(objective, line, edges, box.start[j], slack)
    return jax.lax.cond(anywhere(jnp.isnan(guessed)), search, lambda: guessed)


def _together(objective: Hamiltonian, box: Box, slack: Array, patient: Array | bool) -> Array:
    """The group's best controls, by rounds of line searches."""
    first = objective.own(box.start)
    lines = len(first) + len(_trades(objective)) + 1

    def move(number: Array, own: Array) -> Array:
        direction = _directions(objective, objective.with_own(box.start, own))[number]
        return _best_in_direction(objective, box, own, direction, slack, patient)

    def round_of_lines(now: _Ascent) -> _Ascent:
        own = jax.lax.fori_loop(0, lines, move, now.own)
        height = objective(objective.with_own(box.start, own))
        rounding = _ROUNDING * jnp.finfo(own.dtype).eps * abs(height)
        return _Ascent(now.rounds + 1, own, height, height - now.height > slack + rounding)

    def unfinished(now: _Ascent) -> Array:
        return now.gained & (now.rounds < jnp.where(patient, _MOST_ROUNDS, _FEW_ROUNDS))

    start = _Ascent(0, first, jnp.asarray(-jnp.inf, first.dtype), jnp.asarray(True))
    return jax.lax.while_loop(unfinished, round_of_lines, start).own


def _trades(objective: Hamiltonian) -> list[tuple[int, int, int]]:
    """Those in the group's states, with each control as its place in the group."""
    (controls, states), trades = objective.group, objective.point.trades
    return [(i, controls.index(j), controls.index(k)) for i, j, k in trades if i in states]


def _directions(objective: Hamiltonian, u: Scalars) -> Array:
    """Each control by itself, each trade of one for another, and Newton's step."""
    jacobian = objective.drift_jacobian(u)
    axes = jnp.eye(len(objective.group.controls), dtype=jacobian.dtype)
    # A trade keeps a drift unchanged, and so runs along its kink.
    trades = [jacobian[i, k] * axes[j] - jacobian[i, j] * axes[k] for i, j, k in _trades(objective)]
    return jnp.stack([*axes, *trades, objective.newton_step(u)])


def _best_in_direction(
    objective: Hamiltonian,
    box: Box,
    own: Array,
    direction: Array,
    slack: Array,
    patient: Array | bool,
) -> Array:
    low, high = objective.own(box.lower), objective.own(box.upper)
    size = jnp.max(abs(direction))
    way = jnp.where((abs(direction) > _NEGLIGIBLE * size) & jnp.isfinite(size), direction / size, 0)
    ends = jnp.stack([low - own, high - own]) / jnp.where(way == 0, 1, way)[None, :]
    moves = jnp.any(way != 0)
    least = jnp.where(moves, jnp.max(jnp.where(way == 0, -jnp.inf, ends.min(axis=0))), 0)
    most = jnp.where(moves, jnp.min(jnp.where(way == 0, jnp.inf, ends.max(axis=0))), 0)
    # Steps are judged against the size of t, so t is measured like a control and not from 0.
    origin = own[jnp.argmax(abs(way))]

    def line(t: Array) -> Scalars:
        moved = own + (t - origin) * way
        inside = jnp.clip(moved, low, high)
        return objective.with_own(box.start, moved + jax.lax.stop_gradient(inside - moved))

    edges = edges_on(objective, line, origin + least, origin + most, origin)
    return objective.own(line(best_by_search(objective, line, edges, origin, slack, patient)))
