"""Points and weights for an expectation over a year's standard normal shocks.

A transition such as `where(shock[0] < cut, one, other)` has a step, whose probability no fixed rule
gets right. So each point stands for an interval with its weight as probability, and an interval
with a step in it is split there.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.core.bracket import changeover
from jaxfish.core.model import Scalars

_MOST_GAUSSIAN = 16  # points; Gauss-Hermite would put further ones where nothing ever lands
_EVEN_REACH = 5.5  # SDs, beyond which lies a probability of 4e-8
_FURTHEST = 8.0  # SDs: how far a step is looked for
_INSIDE = 0.02  # of an interval: the least that its point keeps from either end
_NO_WEIGHT = 1e-12  # an interval with less has no centre worth finding

# Points for each of one or two shocks. The chance of stopping is nearly a step in them.
_SMOOTH_POINTS, _STOPPING_POINTS = (15, 7), (129, 21)
_FEW_POINTS, _FEW_SHOCKS = 3, 4  # for each of more shocks; up to so many are checked with one more
CROSS = 0  # in place of a number of points: two on each shock's own axis, and no others


class Rule(NamedTuple):
    """Each shock's value at each point, and the points' weights."""

    shocks: Scalars
    weights: Array


def default_points(point: Pointwise, for_risk: bool = False) -> int:
    """For each shock, or `CROSS`."""
    points = _STOPPING_POINTS if point.structure.stops or for_risk else _SMOOTH_POINTS
    if point.yearly_shocks <= len(points):
        return points[point.yearly_shocks - 1]
    if for_risk:
        return more_points(point, CROSS)
    return _FEW_POINTS if any(point.structure.shock_steps) else CROSS


def more_points(point: Pointwise, points: int) -> int:
    """A finer rule, to check by. An odd and an even one share no point, so miss no step alike."""
    if points == CROSS:  # three points reach no further than the cross of three shocks
        return _FEW_POINTS + (point.yearly_shocks <= _FEW_SHOCKS)
    return 2 * points + (points % 2 == 0) if point.yearly_shocks <= 2 else points + 1


def rule_size(point: Pointwise, points: int) -> int:
    """The number of points in all. Each step in a shock adds one on either side of zero."""
    if points == CROSS:
        return 2 * point.yearly_shocks
    return math.prod(points + 2 * len(steps) for steps in point.structure.shock_steps)


def rule(point: Pointwise, points: int, x: Scalars, u: Scalars) -> Rule:
    """The product of one rule for each shock, or the cross, which is exact for cubics."""
    dtype, count = x[0].dtype, point.yearly_shocks
    if points == CROSS:
        arms = math.sqrt(count) * np.hstack([np.eye(count), -np.eye(count)])
        return Rule(tuple(jnp.asarray(arms, dtype)), jnp.full(2 * count, 0.5 / count, dtype))
    shocks: list[Array] = []
    weights = jnp.ones(1, dtype)
    for number, steps in enumerate(point.structure.shock_steps):
        if steps:
            own, shares = _split(points, _steps_in(point, number, x, u))
        else:
            own, shares = (jnp.asarray(part, dtype) for part in _for_one_shock(points))
        shocks = [*(jnp.repeat(shock, len(own)) for shock in shocks), jnp.tile(own, len(weights))]
        weights = jnp.outer(weights, shares).ravel()
    return Rule(tuple(shocks), weights)


@functools.cache
def _for_one_shock(points: int) -> tuple[np.ndarray, np.ndarray]:
    if points <= _MOST_GAUSSIAN:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    else:  # under a normal density, the trapezoidal rule converges as fast
        nodes = np.linspace(-_EVEN_REACH, _EVEN_REACH, points)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def _steps_in(point: Pointwise, number: int, x: Scalars, u: Scalars) -> Array:
    """Where each comparison turns, above and below a shock of zero; or else far out."""
    zero = jnp.zeros_like(x[0])

    def turn(comparison: int, end: Array) -> Array:
        def gap(shock: Array) -> Array:
            shocks = replaced((zero,) * point.yearly_shocks, [number], [shock])
            return point.comparisons("transition", x, u, shocks)[comparison]

        def has_turned(shock: Array) -> Array:
            return (gap(shock) > 0) != (gap(zero) > 0)

        return changeover(has_turned, lambda shock: [gap(shock)], zero, end)[0]

    ends, own = jnp.array([_FURTHEST, -_FURTHEST], zero.dtype), point.structure.shock_steps[number]
    return jnp.concatenate([jax.vmap(functools.partial(turn, k))(ends) for k in own])


def _split(points: int, steps: Array) -> tuple[Array, Array]:
    """The rule with its intervals split at `steps`. The parts of one keep its mean."""
    nodes, weights = _for_one_shock(points)
    inner = [NormalDist().inv_cdf(share) for share in np.cumsum(weights)[:-1]]
    whole = jnp.array([-_FURTHEST - 1, *inner, _FURTHEST + 1], steps.dtype)
    edges = jnp.sort(jnp.concatenate([whole, steps]))
    low, high = edges[:-1], edges[1:]
    parent = jnp.sum(low[:, None] >= whole[None, 1:-1], axis=1)
    offsets = jnp.asarray(nodes, steps.dtype) - _centres(whole)
    margin = _INSIDE * (high - low)
    shocks = jnp.clip(_centres(edges) + offsets[parent], low + margin, high - margin)
    return shocks, jnp.diff(ndtr(edges))


def _centres(edges: Array) -> Array:
    """The mean of a standard normal between each two edges."""
    weights = jnp.diff(ndtr(edges))
    moments = -jnp.diff(jnp.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)
    has_weight = weights > _NO_WEIGHT
    return jnp.where(has_weight, moments / jnp.where(has_weight, weights, 1), edges[:-1])
