import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaxfish as jf
from jaxfish.models import CarbonTax
from jaxfish.studies.essay_1 import PUBLISHED, boundary_values
from tests.close import close_to

slow, long = pytest.mark.slow, pytest.mark.long


@slow
@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        ("regulated", 1e-4),
        ("discount 0.03", 1e-4),
        ("discount 0.01", 1e-4),
        pytest.param("unregulated", 1e-4, marks=long),
        pytest.param("unregulated, constant demand", 1e-4, marks=long),
        pytest.param("linear cleaning", 2e-3, marks=long),
        pytest.param("unregulated, linear cleaning", 2e-3, marks=long),
    ],
)
def test_tables_2_3_to_2_5(case, rtol):
    settings, published = PUBLISHED[case]
    ours, expected = np.array(boundary_values(CarbonTax(**settings))), np.array(published)
    if case == "unregulated, linear cleaning":
        expected[3] = 0  # a misprint
    if case.startswith("discount"):
        ours[4] = ours[4].round(2)  # Table 2.5 prints the time to four digits, which is 0.02%
    assert_allclose(ours, expected, rtol=rtol, atol=1e-6)


@slow
@long
def test_constant_demand_matches_independent_shooting():
    path = jf.solve_path(CarbonTax(demand="constant"))
    assert_allclose([path.stop_time, path.state[-1, 0]], [39.962, 1157.5], rtol=1e-4)


def test_scarce_fuel_runs_out_and_no_direct_optimisation_does_better():
    model = CarbonTax(reserves=300.0)
    path = jf.solve_path(model)
    assert path.exhausted.tolist() == [False, True]
    assert_allclose(
        path.shadow_price[:, 1], path.shadow_price[0, 1] * np.exp(0.05 * path.time), rtol=1e-7
    )
    assert path.shadow_price[0, 1] > 0

    @jax.jit
    @jax.value_and_grad
    def loss(unknown):
        use, step = jnp.repeat(unknown[:-1], 20), unknown[-1] / 400

        def advance(x, u):
            middle = x + step / 2 * model.drift(x, u)
            return x + step * model.drift(middle, u), model.reward(middle, u)

        x, rewards = jax.lax.scan(advance, model.initial_state(), use[:, None])
        value = step * rewards @ jnp.exp(-0.05 * step * (jnp.arange(400) + 0.5))
        return -value - jnp.exp(-0.05 * unknown[-1]) * model.scrap_value(x, unknown[-1])

    fuel = {"type": "ineq", "fun": lambda unknown: 300 - unknown[:-1].mean() * unknown[-1]}
    direct = minimize(
        loss, np.full(21, 15.0), jac=True, method="SLSQP", constraints=fuel, tol=1e-11
    )
    assert path.value - 0.01 < -direct.fun < path.value + 1e-6
    assert direct.x[-1] == close_to(path.stop_time, rel=1e-3)


def test_pollution_after_the_switch():
    model = CarbonTax()
    time, pollution = model.pollution_after(path := jf.solve_path(model))
    exact = solve_ivp(
        lambda t, a: -model.cleaned(a), (path.stop_time, time[-1]), path.state[-1, :1], rtol=1e-9
    )
    assert pollution[-1] == close_to(exact.y[0, -1], rel=1e-5)


def test_the_command(run, tmp_path):
    result = run("solve", "carbon-tax", "--out", tmp_path, "--json")
    assert result["stop_time"] == close_to(28.569, rel=1e-4)
    assert {"pollution.png", "tax.png", "path.nc"} <= {path.name for path in tmp_path.iterdir()}
