"""Without the parts of JAX that are not promised to stay, the answers are the same."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.control.problems import dependence
from tests.problems import Logistic

ABSENT = {
    "jaxfish.core.xla.fusion.set_xla_metadata": None,
    "jaxfish.core.jit.jit_state.AVAILABLE": False,
    "jaxfish.core.jit.deferred._primitive": None,
    "jaxfish.control.problems.scalarise._can_replay": lambda: False,
    "jaxfish.control.problems.dependence._from_jaxpr": lambda traced: traced.absent,
    "jaxfish.control.problems.forms._through": lambda traced, given: traced.absent,
    "jaxfish.session.by_lowering._jax_cache": lambda: None,
}


def test_dependence_is_found_without_reading_a_jaxpr():
    def function(a, b, c):
        return [a * b, c + 1, np.float64(2) + 0 * b]

    scalars = [jax.ShapeDtypeStruct((), np.float64)] * 3
    assert dependence._from_batching(function, scalars) == [{0, 1}, {2}, {1}]
    assert dependence.dependence(function, *scalars) == [{0, 1}, {2}, {1}]


@pytest.mark.slow
def test_a_solve_and_its_gradient_need_no_internal_of_jaxs(monkeypatch):
    def answers():
        jax.clear_caches()
        jf.keep_compiled()
        return jax.value_and_grad(
            lambda cost: jf.solve(Logistic(cost=cost, slope=0.5), tol=1e-10).value([0.4])
        )(0.2)

    with monkeypatch.context() as patch:
        jf.keep_compiled("")
        for name, substitute in ABSENT.items():
            patch.setattr(name, substitute)
        without = answers()
    assert_allclose(without, answers(), rtol=1e-7)
