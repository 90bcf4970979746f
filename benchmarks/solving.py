"""Optimal policies and their gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines import discrete_dp, howard_lu, numba_howard, thesis_method
from benchmarks.measure import agreement, at_most, faster, in_seconds, row, timed, timed_in_turns
from benchmarks.problems import SAME_EQUATIONS, STEADY_STATE, axes_of, cube, square
from examples.cyclic_herring import CyclicHerring
from jaxfish.models import CapelinCod, CapelinCodHerring


class UsersOwn(jf.ControlProblem):
    """The three species again, with only the three methods that a user must write."""

    discount: float = 0.05

    def drift(self, x, u):
        capelin, cod, herring = x
        rates = [
            1.851524 - 0.000233 * capelin - 0.000211 * (cod + herring),
            0.548985 - 0.000172 * cod + 1.26e-6 * (1 + capelin) * jnp.sqrt(herring),
            1380.662 / (100 + capelin + cod)
            - 0.000131 * herring
            + 0.002591 * capelin / (1 + herring),
        ]
        return x * jnp.array(rates) + jnp.append(-u, 50.0)

    def reward(self, x, u):
        cod = (12.65 - 0.00839 * u[1]) * 0.5 * u[1] - 5848.1 / jnp.maximum(x[1], 1) * (
            0.5 * u[1]
        ) ** 1.1
        return 0.6 * u[0] - 0.07 * (0.6 * u[0]) ** 1.4 + cod

    def control_bounds(self, x):
        return jnp.zeros(2), jnp.where(x[:2] > 0, 3000.0, 0.0)


def values_agree(ours, theirs, allowed=SAME_EQUATIONS):
    return agreement("values", ours.result.value.values, theirs.result, allowed)


def grid_error(ours):
    """By how much two discretisations may differ, as a share of the largest value."""
    return np.max(abs(ours.result.grid_error.values)) / np.max(ours.result.value.values)


def thesis():
    ours, theirs = timed_in_turns(
        partial(jf.solve, CapelinCodHerring(), cube(41)),
        partial(thesis_method.solve, axes_of(cube(41))),
    )
    check = values_agree(ours, theirs, grid_error(ours))
    yield faster("three species, 41³", ours, "the thesis's method", theirs, check, 3)


def yardstick():
    def solving(nodes, discount=0.05):
        return partial(jf.solve, CapelinCodHerring(discount=discount), cube(nodes))

    seconds = {}
    for nodes, discount, rounds in ((101, 0.05, 5), (101, 0.01, 1), (161, 0.05, 2)):
        ours, theirs = timed_in_turns(
            solving(nodes, discount), partial(numba_howard.solve, nodes, discount), rounds=rounds
        )
        case, check = f"three species, {nodes}³, δ = {discount}", values_agree(ours, theirs)
        yield faster(case, ours, "Numba yardstick", theirs, check, target=1.3)
        seconds[nodes, discount] = ours.seconds
    small = timed(solving(75))
    ratio = seconds[161, 0.05] / small.seconds
    yield at_most("time at 161³ over 75³", ratio, 15, "×", first=small.first_seconds)
    own = timed(partial(jf.solve, UsersOwn(), cube(101)))
    case, ratio = "a user's own model over the built-in, 101³", own.seconds / seconds[101, 0.05]
    yield at_most(case, ratio, 2, "×", first=own.first_seconds)


def value_at_rest(model):
    return jf.solve(model, cube(61)).value(STEADY_STATE)


def gradient():
    model = CapelinCodHerring()
    plain, slope = timed_in_turns(
        partial(value_at_rest, model), partial(jax.grad(value_at_rest), model)
    )
    case = f"gradient to {len(model.parameters())} parameters over a solve, 61³"
    yield at_most(case, slope.seconds / plain.seconds, 2.5, "×", first=slope.first_seconds)


def sparse_lu():
    def against_lu(case, model, scheme, sigma):
        grid = model.default_grid()
        ours, theirs = timed_in_turns(
            partial(jf.solve, model, grid, scheme=scheme),
            partial(howard_lu.solve, axes_of(grid), sigma),
        )
        same_chain = not sigma or scheme.noise_reach == 1
        check = values_agree(ours, theirs, SAME_EQUATIONS if same_chain else grid_error(ours))
        case = f"capelin-cod, {grid.shape[0]}²{case}"
        return faster(case, ours, "SciPy's sparse LU", theirs, check, 3)

    sigma = 0.2 * 2**0.5
    yield against_lu("", CapelinCod(), jf.MarkovChain(), 0.0)
    yield against_lu(", with noise", CapelinCod(noise=sigma), jf.MarkovChain(), sigma)
    # Jumps of one cell make jaxfish's chain the five-point stencil that the baseline solves.
    five_point = jf.MarkovChain(noise_reach=1)
    yield against_lu(", with noise, `noise_reach=1`", CapelinCod(noise=sigma), five_point, sigma)


def quantecon():
    # A list of catches cannot reach 1e-6, so both sides are asked for less.
    solving, axes, tol = partial(jf.solve, CapelinCod(), square(101)), axes_of(square(101)), 1e-3
    ours, exact = timed(partial(solving, tol=tol), 5), solving().value.values
    for levels in range(6, 40, 2):
        if agreement("values", discrete_dp.solve(axes, levels), exact, tol).holds:
            break
    theirs = timed(partial(discrete_dp.solve, axes, levels))
    check = agreement("values", [ours.result.value.values, theirs.result], [exact, exact], tol)
    notes = f"{levels}² catches are the fewest that do"
    yield faster("capelin-cod, 101², to 0.1%", ours, "QuantEcon", theirs, check, notes=notes)


def four_dimensions():
    ours = timed(partial(jf.solve, CyclicHerring()), 1)
    yield row(
        "cyclic herring, 41⁴",
        in_seconds(ours.seconds),
        target="solves",
        met=ours.result.converged,
        notes=f"residual {ours.result.residual:.0e}",
        first=ours.first_seconds,
    )


GROUPS = thesis, yardstick, gradient, sparse_lu, quantecon, four_dimensions
