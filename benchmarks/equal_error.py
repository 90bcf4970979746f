"""Second order on few nodes, against first-order solvers on many, at errors no larger than theirs.

Errors are root mean squares over random states. The three species are judged by
`three_species.csv`, which is the yardstick's answer on 241³ nodes with a correction for its leading
error. Other models are judged by jaxfish at second order on far more nodes.
"""

from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from benchmarks.baselines import barents, howard_lu, numba_howard, thesis_method
from benchmarks.baselines.grids import mesh
from benchmarks.measure import Agreement, faster, in_seconds, once, row, timed_in_turns
from benchmarks.problems import axes_of, cube
from examples.fleet_capital import FleetCapital
from jaxfish.cli.sections.method import SECOND_ORDER_NODES
from jaxfish.control.grids.grid import resized
from jaxfish.control.hjb.accuracy.refinement import relative_errors
from jaxfish.models import CapelinCod, CapelinCodHerring

SECOND = jf.MarkovChain(order=2)
LADDER = 13, 17, 21, 25, 31, 41, 51, 61, 81, 101, 121, 161, 201, 241, 301  # nodes on an axis
ALL, VALUE = slice(None), slice(1)


class Answers(NamedTuple):
    """States, and at each the value and then the catches."""

    states: np.ndarray
    exact: np.ndarray

    def misses(self, grid, value, catches):
        table = jf.GridFunction(grid, jnp.concatenate([value[..., None], catches], axis=-1))
        return abs(np.asarray(table(self.states)) - self.exact)

    def errors(self, grid, value, catches):
        return np.sqrt(np.mean(self.misses(grid, value, catches) ** 2, axis=0))


def _tables(solution):
    return solution.grid, solution.value.values, solution.policy.values


def _three_species():
    table = np.loadtxt(Path(__file__).with_name("three_species.csv"), delimiter=",", skiprows=1)
    return Answers(table[:, :3], table[:, 3:])


def _on(model, nodes):
    grid = model.default_grid()
    return resized(grid, [nodes] * grid.ndim)


@cache
def _by_fine_grid(kind, noise):
    model = kind() if noise is None else kind(noise=noise)
    states = model.default_grid().ndim
    nodes = {2: (961, 641), 3: (141, 81)}[states][noise is not None]
    nodes = 321 if np.ndim(noise) else nodes  # perfectly correlated noise is slow to settle
    fine = jf.solve(model, _on(model, nodes), scheme=SECOND)
    x = np.asarray(fine.grid.upper) * np.random.default_rng(0).uniform(0.03, 0.8, (4000, states))
    return model, Answers(x, np.column_stack([fine.value(x), fine.policy(x)]))


def _with_catches(grid, value):
    """A baseline's value, and the catches that it implies at the nodes."""
    axes = axes_of(grid)
    stocks = mesh(axes)
    growth = (barents.two_species_growth, barents.three_species_growth)[grid.ndim - 2](*stocks)
    drifts = [barents.upwind_choice(i, axes, stocks, growth[i])(value)[1] for i in (0, 1)]
    return grid, value, np.stack([growth[i] - drifts[i] for i in (0, 1)], axis=-1)


def _listed(errors):
    return ", ".join(f"{error:.3g}" for error in errors)


def _no_larger(ours, theirs):
    return Agreement("errors, as a share of theirs,", max(ours / theirs), 1)


def _value_and_policy(model, nodes):
    return _tables(jf.solve(model, _on(model, nodes), scheme=SECOND, throw=False))


def _compared(case, model, answers, baseline, their_solve, their_grid, target, judged=ALL):
    """On the fewest nodes of the ladder that do. So small a solve is timed under `jit`."""
    allowed = answers.errors(*_with_catches(their_grid, their_solve(axes_of(their_grid))))

    def errors(nodes):
        return answers.errors(*_value_and_policy(model, nodes))

    nodes = next(n for n in LADDER if (errors(n) <= allowed)[judged].all())
    plain = partial(_value_and_policy, model, nodes)
    jitted = partial(jax.jit(partial(_value_and_policy, nodes=nodes)), model)
    ours, without, theirs = timed_in_turns(
        jitted, plain, partial(their_solve, axes_of(their_grid)), rounds=7
    )
    found = answers.errors(*ours.result)
    notes = (
        f"{nodes} nodes an axis; errors {_listed(found)} against {_listed(allowed)}; "
        f"without `jit` {in_seconds(without.seconds)}"
    )
    check = _no_larger(found[judged], allowed[judged])
    return faster(case, ours, baseline, theirs, check, target, notes)


def yardstick_at_equal_error():
    answers, solve = _three_species(), partial(jf.solve, CapelinCodHerring(), scheme=SECOND)
    numba_howard.solve(9)
    ours, theirs = timed_in_turns(partial(solve, cube(61)), partial(numba_howard.solve, 161))
    tables = _tables(ours.result), _with_catches(cube(161), theirs.result)
    errors = [answers.errors(*own) for own in tables]
    worst = [answers.misses(*own).max(axis=0) for own in tables]
    notes = "errors {} against {}; largest {} against {}".format(*map(_listed, errors + worst))
    check = _no_larger(*(np.append(*own) for own in zip(errors, worst, strict=True)))
    case = "three species, 61³ at second order"
    yield faster(case, ours, "Numba yardstick at 161³", theirs, check, 10, notes)


def others_at_equal_error():
    case, baseline = "three species", "the thesis's method at 41³"
    model, answers = CapelinCodHerring(), _three_species()
    yield _compared(case, model, answers, baseline, thesis_method.solve, cube(41), 3)
    sigma = 0.2 * 2**0.5
    for case, noise, judged in (
        ("capelin-cod, in the value alone", None, VALUE),
        ("capelin-cod", None, ALL),
        ("capelin-cod with noise", sigma, ALL),
    ):
        model, answers = _by_fine_grid(CapelinCod, noise)
        grid, lu = model.default_grid(), partial(howard_lu.solve, sigma=noise or 0.0)
        baseline = f"SciPy's sparse LU at {grid.shape[0]}²"
        yield _compared(case, model, answers, baseline, lu, grid, 10, judged)


def defaults():
    """The commands' second order on fewer nodes, against first order on the model's own grid."""
    for (kind, has_noise), nodes in SECOND_ORDER_NODES.items():
        noises = [0.2] * has_noise + [((0.2, 0.2), (0.2, 0.2))] * (has_noise and kind is CapelinCod)
        for noise in noises or [None]:
            model, answers = _by_fine_grid(kind, noise)
            second, first = timed_in_turns(
                partial(jf.solve, model, _on(model, nodes), scheme=SECOND), partial(jf.solve, model)
            )
            errors = [answers.errors(*_tables(own.result)) for own in (second, first)]
            notes = "errors {} against {}".format(*map(_listed, errors))
            case = f"{kind.__name__}, noise {noise}, {nodes} nodes an axis"
            yield faster(case, second, "first order", first, _no_larger(*errors), notes=notes)


def five_dimensions():
    ours = once(partial(jf.solve, FleetCapital(), scheme=SECOND))
    errors = ", ".join(f"{k} {share:.1%}" for k, share in relative_errors(ours.result).items())
    notes = f"{ours.result.grid.size:,} nodes; estimated errors: {errors}"
    case = "three species and two fleets"
    yield row(case, "", target="minutes", met=ours.seconds < 600, notes=notes, first=ours.seconds)


GROUPS = yardstick_at_equal_error, others_at_equal_error, defaults, five_dimensions
