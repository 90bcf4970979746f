"""What a solve compiles, and that the way it is driven does not change its answer."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from tests.compiles import compiled_programs
from tests.problems import Logistic, barents_grid, box, linear_quadratic

KNOW_NO_MODEL = {"evaluated"}


@pytest.mark.cpu_settings
def test_another_grid_shape_compiles_nothing_that_knows_the_model():
    jf.solve(Logistic())
    with compiled_programs() as names:
        jf.solve(Logistic(), jf.Grid.uniform([0.0], [1.2], [67]))
    assert set(names) == KNOW_NO_MODEL


def test_another_model_on_the_same_grid_compiles_no_linear_solver():
    class Other(Logistic):
        pass

    jf.solve(Logistic())
    with compiled_programs() as names:
        jf.solve(Other())
    assert names
    assert not KNOW_NO_MODEL & set(names)


def test_a_gradient_does_not_compile_the_solve_again():
    jf.solve(Logistic())
    with compiled_programs() as names:
        jax.grad(lambda rate: jf.solve(Logistic(rate=rate)).value([0.4]))(0.8)
    assert "_transposed" in names
    assert not {"_batch", "solve_levels", *KNOW_NO_MODEL} & set(names)


@pytest.mark.cpu_settings
def test_reading_a_solution_compiles_nothing():
    solution = jf.solve(Logistic())
    with compiled_programs() as names:
        for count in (1, 7, 1000):
            solution.policy(np.full((count, 1), 0.5))
    assert names == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "grid", "scheme"),
    [
        # Many batches, and guesses.
        pytest.param(
            jf.models.CapelinCod(), barents_grid(331), jf.MarkovChain(), marks=pytest.mark.long
        ),
        pytest.param(
            jf.models.CapelinCod(noise=0.1),
            barents_grid(41),
            jf.SemiLagrangian(),
            marks=pytest.mark.long,
        ),
        (linear_quadratic(2), jf.Grid([box(1, 70).axes[0], np.linspace(-1.3, 1.3, 67) ** 3]), None),
    ],
    ids=["large", "noisy", "uneven"],
)
def test_steps_driven_from_python_give_what_one_program_gives(problem, grid, scheme):
    def tables(problem):
        found = jf.solve(problem, grid, scheme=scheme or jf.MarkovChain(), tol=1e-10, throw=False)
        return found.converged, found.value.values, found.policy.values

    stepwise, whole = tables(problem), jax.jit(tables)(problem)
    assert stepwise[0]
    assert whole[0]
    assert_allclose(stepwise[1], whole[1], atol=2e-10 * abs(whole[1]).max())
    assert_allclose(stepwise[2], whole[2], atol=1e-4 * abs(whole[2]).max())
