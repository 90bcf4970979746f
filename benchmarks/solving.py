"""Optimal policies and their gradients."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks import baselines
from benchmarks.measure import at_most, faster, peak_gigabytes, row, timed, timed_in_turns
from examples.cyclic_herring import CyclicHerring
from jaxfish.models import CapelinCod, CapelinCodHerring

REST_2, REST_3 = np.array([8836.7, 2888.9]), np.array([2820.9, 3198.2, 1947.1])


def cube(nodes):
    return jf.Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [nodes] * 3)


def square(nodes):
    return jf.Grid.uniform([0.0] * 2, [12000.0, 6000.0], [nodes] * 2)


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


def gap(solution, value, x):
    theirs = jf.GridFunction(solution.grid, jnp.asarray(value))(x)
    return f"steady-state values differ by {abs(theirs / solution.value(x) - 1):.1e}"


def thesis():
    ours = timed(partial(jf.solve, CapelinCodHerring(), cube(41)))
    theirs = timed(partial(baselines.thesis_method, cube(41).axes), 1, warm_up=False)
    yield faster(
        "three species, 41³",
        ours,
        "the thesis's method",
        theirs,
        20,
        gap(ours.result, theirs.result, REST_3),
    )


def yardstick():
    from benchmarks import numba_howard  # here, so that Numba stays out of the memory figures

    def solving(nodes, discount=0.05):
        return partial(jf.solve, CapelinCodHerring(discount=discount), cube(nodes))

    for nodes in (101, 161):
        for discount in (0.05, 0.01):
            ours, theirs = timed_in_turns(
                solving(nodes, discount), partial(numba_howard.solve, nodes, discount)
            )
            case = f"three species, {nodes}³, δ = {discount}"
            yield faster(
                case, ours, "Numba yardstick", theirs, 1, gap(ours.result, theirs.result, REST_3)
            )
            if (nodes, discount) == (101, 0.05):
                yield at_most("compile time, 101³", ours.compile_seconds, 15, " s")
    own, built_in = timed_in_turns(partial(jf.solve, UsersOwn(), cube(101)), solving(101))
    yield at_most(
        "a user's own model over the built-in, 101³", own.seconds / built_in.seconds, 2, "×"
    )
    large, small = timed_in_turns(solving(161), solving(75))
    yield at_most("time at 161³ over 75³", large.seconds / small.seconds, 15, "×")


def memory():
    def peak(nodes, code="jf.solve(model, grid)"):
        setup = (
            f"from benchmarks.solving import *\nmodel, grid = CapelinCodHerring(), cube({nodes})\n"
        )
        return peak_gigabytes(f"{setup}jax.block_until_ready({code})")

    small, large = peak(101), peak(161)
    yield at_most("peak memory of the process, 101³", small, 1.5, " GB")
    yield at_most(
        "memory for each node more, 101³ to 161³",
        1e9 * (large - small) / (161**3 - 101**3),
        250,
        " bytes",
    )
    ratio = peak(61, "jax.grad(value_at_rest)(model)") / peak(61)
    yield at_most("peak memory of the gradient over a solve's, 61³", ratio, 2.5, "×")


def value_at_rest(model):
    return jf.solve(model, cube(61)).value(REST_3)


def gradient():
    model = CapelinCodHerring()
    slope, plain = (
        timed(partial(jax.jit(f), model)) for f in (jax.grad(value_at_rest), value_at_rest)
    )
    case = f"gradient to {len(model.parameters())} parameters over a solve, 61³"
    yield at_most(
        case, slope.seconds / plain.seconds, 2.5, "×", f"compile {slope.compile_seconds:.0f} s"
    )


def sparse_lu():
    for model, sigma, target in (
        (CapelinCod(), 0.0, 20),
        (CapelinCod(noise=0.2 * 2**0.5), 0.2 * 2**0.5, 3),
    ):
        grid = model.default_grid()
        ours = timed(partial(jf.solve, model))
        theirs = timed(
            partial(baselines.sparse_lu_policy_iteration, grid.axes, sigma), 1, warm_up=False
        )
        case = f"capelin-cod, {grid.shape[0]}²" + ", σ = 0.2" * bool(sigma)
        yield faster(
            case, ours, "SciPy's sparse LU", theirs, target, gap(ours.result, theirs.result, REST_2)
        )


def quantecon():
    baselines.discrete_dp_steady_state(square(11).axes, 3, REST_2)
    theirs = timed(
        partial(baselines.discrete_dp_steady_state, square(101).axes, 21, REST_2), 1, warm_up=False
    )
    allowed = abs(theirs.result / REST_2 - 1).max()
    for nodes in (51, 101, 201, 401):
        ours = timed(partial(jf.solve, CapelinCod(), square(nodes)))
        (rest,) = jf.steady_states(CapelinCod(), ours.result, near=REST_2, refine=False)
        if (error := abs(rest.state / REST_2 - 1).max()) <= allowed:
            break
    notes = f"errors {error:.2%} at {nodes}², and {allowed:.2%} at 101² with 21² catches"
    yield faster("capelin-cod, equal error", ours, "QuantEcon", theirs, 20, notes)


def four_dimensions():
    ours = timed(partial(jf.solve, CyclicHerring()), 1)
    notes = f"compile {ours.compile_seconds:.0f} s; residual {ours.result.residual:.0e}"
    yield row(
        "cyclic herring, 41⁴",
        f"{ours.seconds:.3g} s",
        target="solves",
        met=ours.result.converged,
        notes=notes,
    )


GROUPS = thesis, yardstick, memory, gradient, sparse_lu, quantecon, four_dimensions
