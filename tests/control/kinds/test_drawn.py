"""Drawn problems in years, with coupled controls, against brute force on the same grid."""

import itertools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import jaxfish as jf

AXES = [np.linspace(0, 1.5, 13)] * 2


class MixedCatch(jf.DiscreteProblem):
    """Two fleets each catch both stocks, at prices that may rise. One has an Allee effect."""

    discount_factor: float
    bycatch: float
    allee: float
    bend: float
    noise: float
    shocks: ClassVar[int] = 1

    def caught(self, x, u, xp=jnp):
        rates = u[0] + self.bycatch * u[1], u[1] + self.bycatch * u[0]
        return [stock * (1 - xp.exp(-rate)) for stock, rate in zip(x, rates, strict=True)]

    def grown(self, x, u, shock, xp=jnp):
        one, other = (a - b for a, b in zip(x, self.caught(x, u, xp), strict=True))
        first = 3 * one**2 / (self.allee + one) / (1 + 2 * one + 0.5 * other)
        return [first * xp.exp(self.noise * shock), 2.5 * other / (1 + 1.5 * other + 0.4 * one)]

    def transition(self, x, u, shock):
        return jnp.stack(self.grown(x, u, shock[0]))

    def reward(self, x, u, xp=jnp):
        return sum(h + self.bend * h**2 for h in self.caught(x, u, xp)) - 0.03 * (u[0] + u[1])

    def control_bounds(self, x):
        return jnp.zeros(2), jnp.full(2, 3.0)


def shortfalls(seed):
    """What a list of 61² controls gains at each node, as a share of the largest value."""
    ranges = (0.7, 0.97), (0, 0.8), (0.01, 0.3), (-0.4, 0.5), (0, 0.15)
    problem = MixedCatch(*np.random.default_rng(seed).uniform(*np.transpose(ranges)).tolist())
    value = np.asarray(jf.solve(problem, jf.Grid(AXES), scheme=jf.Quadrature(3)).value.values)
    later = RegularGridInterpolator(AXES, value)
    x = np.array(list(itertools.product(*AXES))).T[:, :, None]
    u = np.array(list(itertools.product(np.linspace(0, 3, 61), repeat=2))).T[:, None, :]
    heights = problem.reward(x, u, np)
    for shock, weight in zip([-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6], strict=True):
        landing = np.minimum(np.stack(problem.grown(x, u, shock, np), axis=-1), 1.5)
        heights += problem.discount_factor * weight * later(landing)
    return (heights.max(axis=1) - value.ravel()) / value.max()


@pytest.mark.slow
def test_no_listed_control_is_clearly_better_and_the_best_is_nearly_as_good():
    found = np.array([shortfalls(seed) for seed in range(6)])
    assert -2e-3 < found.min() <= found.max() < 1e-3
