import runpy

import pytest

import jaxfish as jf
from examples.cyclic_herring import CyclicHerring
from examples.fleet_capital import FleetCapital
from tests.close import close_to
from tests.problems import three_species_grid

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_the_discount_and_cost_behind_quotas_are_recovered():
    found = runpy.run_path("examples/revealed_preferences.py")["found"]
    assert (found.discount, found.cost) == close_to((0.12, 1500), rel=0.01)


@pytest.mark.long
def test_a_network_comes_near_the_optimum_and_does_not_pass_it():
    result = runpy.run_path("examples/neural_policy.py")
    assert result["before"] < 0.99 < result["after"] <= 1


def test_a_cycle_without_swing_is_the_three_species_problem():
    grid = jf.Grid.uniform([0.0] * 4, [10000.0, 6000.0, 8000.0, 1.0], [15, 15, 15, 8], periodic=[3])
    x, plain = (
        [3000.0, 3000.0, 500.0],
        jf.solve(jf.models.CapelinCodHerring(), three_species_grid(15)),
    )
    flat, cyclic = (jf.solve(CyclicHerring(swing=swing), grid) for swing in (0.0, 0.9))
    assert flat.value([*x, 0.3]) == close_to(plain.value(x), rel=1e-5)
    # A rising inflow adds value here, since cod feed on the herring.
    assert cyclic.value([*x, 0.125]) > flat.value([*x, 0.125])


@pytest.mark.long
def test_the_command_finds_that_a_run_of_extreme_herring_years_harms_capelin(run):
    result = run("solve", "examples/herring_years.py:HerringYears", "--grid", 15, "--json")
    assert result["grid"]["shape"] == [15, 15, 15, 2]
    best = {rest["extreme"]: rest for rest in result["steady_states"][::-1] if rest["stable"]}
    assert best[1]["herring"] > best[0]["herring"]
    assert best[1]["capelin"] < best[0]["capelin"]


@pytest.mark.long
def test_fleets_that_cost_nothing_leave_the_three_species_problem():
    upper, second = [10000.0, 6000.0, 8000.0, 4000.0, 4000.0], jf.MarkovChain(order=2)
    grid, x = jf.Grid.uniform([0.0] * 5, upper, [15, 15, 15, 3, 3]), [3000.0, 3000.0, 500.0]
    plain = jf.solve(jf.models.CapelinCodHerring(), three_species_grid(15), scheme=second)
    free = FleetCapital(capelin_fleet_price=0.0, cod_fleet_price=0.0, depreciation=0.0)
    found = jf.solve(free, grid, scheme=second, throw=False)
    assert found.value([*x, 4000.0, 4000.0]) == close_to(plain.value(x), rel=1e-4)
    assert jf.solve(FleetCapital(), grid, scheme=second).value([*x, 0.0, 0.0]) < plain.value(x)
