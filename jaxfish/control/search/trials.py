"""The controls that an audit tries: spread over their range, and the same in every run."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.nodes import Node
from jaxfish.control.problems.pointwise import Pointwise, Structure
from jaxfish.control.search.box import Range, special_values
from jaxfish.core.model import Scalars, as_array

_BEYOND = 1 / 6  # of the range, at each end: even draws that fall there give the bound itself
_DECADES = (-5, 4)  # about the control's typical size, for the draws on a log scale
_CLOSEST = 1e-4  # of the way from one draw to another: the shortest chord that is tested
_RATIO_ITERATIONS = 30  # of a contraction, for some ten digits
_GRADED = 4  # one further start in this many is on a log scale
_SPECIAL = 16  # one trial in this many starts at a special value, unless the code is smooth


class Trial(NamedTuple):
    """The chances in one trial.

    Attributes:
        tested: for each control, whether it is the one that is nudged.
        drawn: for each control, whether it is in that one's group, and so is drawn afresh.
        first, second: for each control, where its two draws lie.
        chord: the share of the way from the first draw to the second that is tested.
        special: which special value of the tested control replaces its first draw; -1 for none.
    """

    tested: Scalars
    drawn: Scalars
    first: tuple["_Draw", ...]
    second: tuple["_Draw", ...]
    chord: Array
    special: Array


class _Draw(NamedTuple):
    """A `share` of the range if it `is_even`, and else a multiple of the typical size from idle."""

    is_even: Array
    share: Array


@functools.lru_cache(maxsize=8)
def trials(structure: Structure, count: int, dtype: np.dtype) -> Trial:
    """The controls take turns to be tested."""
    random, turn = np.random.default_rng(0), np.arange(count) % structure.controls
    group_of = {j: group.controls for group in structure.groups for j in group.controls}

    def draw() -> _Draw:
        is_even, even = random.random(count) < 0.5, random.uniform(-_BEYOND, 1 + _BEYOND, count)
        graded = 10 ** random.uniform(*_DECADES, count) * random.choice([-1, 1], count)
        return _Draw(as_array(is_even, bool), as_array(np.where(is_even, even, graded), dtype))

    controls = range(structure.controls)
    special, wait = np.divmod(np.arange(count) // structure.controls, _SPECIAL)
    return Trial(
        tested=tuple(as_array(turn == j, bool) for j in controls),
        drawn=tuple(as_array(np.isin(turn, group_of[j]), bool) for j in controls),
        first=tuple(draw() for _ in controls),
        second=tuple(draw() for _ in controls),
        chord=as_array(_CLOSEST ** (random.random(count) ** 2), dtype),
        special=as_array(np.where(wait == _SPECIAL - 1, special, -1), np.int32),
    )


def chord(
    point: Pointwise, node: Node, whole: list[Range], u: Scalars, trial: Trial
) -> tuple[Scalars, Scalars]:
    """Two controls that differ from `u` in the group that is drawn."""
    start, end = [], []
    for j, own in enumerate(whole):
        first, second = _placed(own, trial.first[j]), _placed(own, trial.second[j])
        if not point.structure.is_smooth:
            values = special_values(point, node, u, j, own)
            is_special = trial.tested[j] & (trial.special >= 0)
            first = jnp.where(is_special, values[trial.special % len(values)], first)
        start.append(jnp.where(trial.drawn[j], first, u[j]))
        end.append(jnp.where(trial.drawn[j], first + trial.chord * (second - first), u[j]))
    return tuple(start), tuple(end)


def spread_over(whole: list[Range], low: Array, high: Array, number: Array) -> Array:
    """A control for each `number` from 1: both ends, and then a sequence that fills the range.

    The steps are Roberts's (2018) generalised golden ratios. Some controls are on a log scale,
    as is each that has an infinite bound.
    """
    ratio = 2.0
    for _ in range(_RATIO_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (len(whole) + 1))
    controls = []
    for j, own in enumerate(whole):
        share = number.astype(low.dtype) * ratio ** -(j + 1) % 1
        is_even = jnp.isfinite(high[j] - low[j]) & (number % _GRADED != 0)
        even = jnp.where(number <= 2, number - 1, (1 + 2 * _BEYOND) * share - _BEYOND)
        decade = _DECADES[0] + (_DECADES[1] - _DECADES[0]) * (2 * share % 1)
        graded = jnp.where(share < 0.5, -1, 1) * 10**decade
        controls.append(_placed(own, _Draw(is_even, jnp.where(is_even, even, graded))))
    return jnp.stack(controls)


def _placed(whole: Range, draw: _Draw) -> Array:
    even = whole.lower + draw.share * (whole.upper - whole.lower)
    multiple = jnp.where(whole.idle == whole.lower, abs(draw.share), draw.share)
    graded = whole.idle + multiple * whole.typical
    return jnp.clip(jnp.where(draw.is_even, even, graded), whole.lower, whole.upper)
