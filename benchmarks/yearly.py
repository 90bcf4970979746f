"""Problems in years, against solvers of finite problems, at equal error.

Reed's model is judged by its closed form, and the two stocks by a solution on 201² nodes.
"""

import importlib.util
import itertools
import math
from collections.abc import Callable
from functools import cache, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines.finite_mdp import Finite, by_quantecon, mdpax_solver
from benchmarks.measure import Agreement, at_most, faster, in_seconds, once, timed, timed_in_turns

NOISE = 0.15
MOST_PAIRS = 3e6  # of a state and an action; more would not fit in memory
METHODS = "policy_iteration", "modified_policy_iteration"


class TwoStocks(jf.DiscreteProblem):
    """Two competitors with Beverton-Holt growth, lognormal shocks and falling prices."""

    discount_factor: float = 0.95
    shocks: ClassVar[int] = 2

    def transition(self, x, u, shock):
        return _two_stocks_grown(x - u, shock, jnp)

    def reward(self, x, u):
        return _revenue(u, jnp)

    def control_bounds(self, x):
        return jnp.zeros(2), x


def _revenue(catch, xp):
    return (catch - catch**2 / 2).sum(axis=-1)


def _two_stocks_grown(left, shock, xp):
    one, other = left[..., 0], left[..., 1]
    rates = xp.stack([3 / (1 + 2 * one + 0.4 * other), 2.5 / (1 + 0.3 * one + 1.5 * other)], -1)
    return left * rates * xp.exp(NOISE * shock - NOISE**2 / 2)


@cache
def _fine_two_stocks():
    return jf.solve(TwoStocks(), TWO_STOCKS.grid(201), scheme=jf.Quadrature(9))


def _two_stocks_exact(x):
    return np.asarray(_fine_two_stocks().value(x)), np.asarray(_fine_two_stocks().policy(x))


def _two_stocks_finite(axes, points, levels):
    """The actions are catches up to the most that is worth taking, if the stock is that large."""
    catches = np.array(list(itertools.product(np.linspace(0, 0.75, levels), repeat=2)))

    def catch(x, wanted):
        return (np if isinstance(x, np.ndarray) else jnp).where(wanted > x, -1.0, wanted)

    return Finite(axes, catches, points, 0.95, catch, _revenue, _two_stocks_grown)


def _reed_grown(left, shock, xp):
    return 6 * left / (1 + 0.05 * left) * xp.exp(NOISE * shock - NOISE**2 / 2)


def _reed_exact(x):
    """Above the escapement, where the noise all but never takes the stock below it."""
    escapement = (np.sqrt(6 * 0.95) - 1) / 0.05
    surplus = 6 * escapement / (1 + 0.05 * escapement) - escapement
    return x[:, 0] - escapement + 0.95 / 0.05 * surplus, x - escapement


def _reed_finite(axes, points, levels):
    """The actions are escapements from a range around the best one, or else no catch."""
    escapements = np.append(np.linspace(10, 50, levels), np.nan)[:, None]

    def catch(x, escapement):
        return (np if isinstance(x, np.ndarray) else jnp).nan_to_num(x - escapement)

    return Finite(axes, escapements, points, 0.95, catch, lambda h, _: h[..., 0], _reed_grown)


class Case(NamedTuple):
    """Both sides solve on the `box`, and are judged at their nodes `inside` it."""

    name: str
    problem: jf.DiscreteProblem
    box: tuple[list[float], list[float]]
    inside: tuple[list[float], list[float]]
    points: int
    exact: Callable
    finite: Callable

    def grid(self, nodes):
        return jf.Grid.uniform(*self.box, [nodes] * len(self.box[0]))

    def error(self, nodes, value, catch):
        """The larger of the value's and the catches' worst errors, each over its largest entry."""
        x = np.asarray(self.grid(nodes).nodes).reshape(np.size(value), -1)
        judged = ((x >= self.inside[0]) & (x <= self.inside[1])).all(axis=1)
        found = np.ravel(value)[judged], np.reshape(catch, x.shape)[judged]
        pairs = zip(found, self.exact(x[judged]), strict=True)
        return max(abs(ours - exact).max() / abs(exact).max() for ours, exact in pairs)


REED = Case(
    "Reed's model with noise",
    jf.models.Reed(noise=NOISE),
    ([0.0], [160.0]),
    ([40.0], [120.0]),
    5,
    _reed_exact,
    _reed_finite,
)
TWO_STOCKS = Case(
    "two stocks with noise",
    TwoStocks(),
    ([0.0, 0.0], [1.5, 1.5]),
    ([0.3, 0.3], [1.1, 1.1]),
    5,
    _two_stocks_exact,
    _two_stocks_finite,
)


def _ladder(first):
    return (round(first * 1.25**k) for k in itertools.count())


def _compared(case, allowed):
    """Each side takes the cheapest grid and list of actions on a ladder that are right.

    One escapement can be right by luck, so Reed's list must be right with the next two as well.
    """

    def solve(problem, nodes):
        options = {"scheme": jf.Quadrature(case.points), "tol": allowed / 10, "throw": False}
        found = jf.solve(problem, case.grid(nodes), **options)
        return found.value.values, found.policy.values

    def finite(nodes, levels):
        return case.finite([np.asarray(a) for a in case.grid(nodes).axes], case.points, levels)

    def is_right(nodes, levels):
        return (
            case.error(nodes, *by_quantecon(finite(nodes, levels), METHODS[1], allowed / 10))
            <= allowed
        )

    nodes = next(n for n in _ladder(9) if case.error(n, *solve(case.problem, n)) <= allowed)
    rungs, states = 3 if case is REED else 1, len(case.box[0])
    sizes = itertools.product(itertools.islice(_ladder(nodes), 3), itertools.islice(_ladder(8), 45))
    their_nodes, levels = next(
        (n, m)
        for n, m in sorted(sizes, key=math.prod)
        if (n * m) ** states < MOST_PAIRS
        and all(is_right(n, k) for k in itertools.islice(_ladder(m), rungs))
    )
    problem = jax.tree.map(jnp.asarray, case.problem)
    ours, plain, *by_method = timed_in_turns(
        partial(jax.jit(solve, static_argnums=1), problem, nodes),
        partial(solve, problem, nodes),
        *(
            partial(by_quantecon, finite(their_nodes, levels), method, allowed / 10)
            for method in METHODS
        ),
        rounds=3,
    )
    theirs = min(by_method, key=lambda timing: timing.seconds)
    errors = case.error(nodes, *ours.result), case.error(their_nodes, *theirs.result)
    name, check = f"{case.name}, to {100 * allowed:g}%", Agreement("both", max(errors), allowed)
    notes = (
        f"errors {errors[0]:.0e} and {errors[1]:.0e}; {nodes} nodes an axis, against "
        f"{their_nodes} with {levels} actions; {in_seconds(plain.seconds)} without `jit`"
    )
    yield faster(name, ours, "QuantEcon", theirs, check, target=10, notes=notes)
    if importlib.util.find_spec("mdpax") and case is REED and allowed > 1e-4:  # else too slow
        theirs = timed(mdpax_solver(finite(their_nodes, levels), allowed / 10), 1)
        check = Agreement("both", case.error(their_nodes, *theirs.result), allowed)
        yield faster(name, ours, "mdpax", theirs, check)


def years():
    for case, allowed in ((REED, 1e-3), (REED, 1e-5), (TWO_STOCKS, 2e-2)):
        yield from _compared(case, allowed)


def three_species():
    first = once(partial(jf.solve, jf.models.ThreeSpecies()))
    yield at_most("three species for 200 years, first call", first.seconds, 60, " s")


GROUPS = years, three_species
