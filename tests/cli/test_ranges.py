"""A per cent for a fraction, and the like, is refused in Python, in a flag and in a file."""

from pathlib import Path

import jax
import pytest

import jaxfish as jf
from jaxfish.ecosystem import ByYear
from jaxfish.management import HerringPlan, Limits, TargetF, barents_scenario, cross

SCHAEFER = "schaefer --set demand_slope=0.02 --grid 51"
ASSESS = f"assess {Path(__file__).parent / 'cases' / 'control'} --mean-f-ages 3-5"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"solve {SCHAEFER} --set discount=5", "at most 0.99, not 5. For 5%, write 0.05."),
        (f"solve {SCHAEFER} --set discount=1", "For 1%, write 0.01."),
        (f"solve {SCHAEFER} --set noise=20", "noise must be"),
        (f"solve {SCHAEFER} --set growth=50", "growth must be"),
        (f"solve {SCHAEFER} --tol 5", "tol must be greater than 0 and at most 0.1"),
        (f"solve {SCHAEFER} --points 5", "--points is for a model in years"),
        ("solve reed --scheme semi-lagrangian", "is for a model in continuous time"),
        ("solve reed --set discount_factor=95", "For 95%, write 0.95."),
        ("solve capelin-cod --set cod_share=50", "cod_share must be"),
        ("solve carbon-tax --set discount=5", "discount must be"),
        (f"simulate {SCHAEFER} --observation-noise 20", "--observation-noise must be"),
        (f"simulate {SCHAEFER} --limit biomass=200000", "The limit 200000 is above the grid"),
        (f"{ASSESS} --oldest-f 40", "oldest_f must be"),
        (f"{ASSESS} --terminal-f 40", "terminal_f must be"),
        (f"{ASSESS} --plus-ratio 100", "plus_ratio must be"),
        (f"{ASSESS} --shrinkage 50", "shrinkage must be"),
        (f"{ASSESS} --stochastic --f-error 21.2,0.423", "The FCV of --f-error must be"),
        (f"{ASSESS} --stochastic --f-error 0.212,42.3", "The FPHI of --f-error must be"),
        ("fleets --set discount=7", "discount must be"),
        ("fit schaefer unread.csv --bootstrap 1000000000", "at most 1,000,000, not 1000000000"),
    ],
)
def test_a_flag(run, line, message):
    assert message in run(*line.split(), refused=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("discount = 5", "For 5%, write 0.05"),
        ("[set]\ncod.natural_mortality = 20", "For 20%, write 0.2"),
        ("[set]\ncod.fishery.overfishing = 20", "overfishing must be"),
        ("[set]\ncod.implement.max_rise = 15", r"at most 4 \(or 1e\+09 for no limit\), not 15"),
        ("[set]\ncod.decide = { rule = 'cod-plan', f = 40 }", r"cod\.decide\.f must be"),
        ("[set]\ncod.decide.by_year = [0.3, 40]", r"cod\.decide\.level must be"),
        ("[set]\ncapelin.decide.cv = 20", "cv must be"),
        ("[set]\ncod.implement = { floor = 500, ceiling = 300 }", "above cod.implement.ceiling"),
        ("[limits]\ncod = 220000", "in thousand tonnes, must be"),
    ],
)
def test_a_scenario_file(tmp_path, text, message):
    (path := tmp_path / "slip.toml").write_text(text)
    with pytest.raises(jf.io.FileError, match=message):
        jf.io.read_experiment(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cod.decide": TargetF(40)}, "For 40%, write 0.4"),
        ({"herring.decide": HerringPlan(limit=4000)}, "above herring.decide.trigger"),
        ({"cod.implement": Limits(floor=ByYear([0, 0, 9]), ceiling=5)}, "is 9.0 in year 3"),
    ],
)
def test_a_scenario(changes, message):
    with pytest.raises(ValueError, match=message):
        barents_scenario().changed(changes)


def test_a_trigger_in_tonnes():
    scenario = barents_scenario("today").changed({"cod.decide.trigger": 460_000})
    with pytest.raises(ValueError, match="trigger, in thousand tonnes, must be"):
        jf.management.evaluate(scenario, key=jax.random.key(0))


def test_a_floor_is_judged_against_the_ceiling_of_its_own_case():
    base = barents_scenario().changed({"cod.implement.ceiling": 300})
    (case,) = cross(base, {"cod.implement.floor": [400], "cod.implement.ceiling": [500]})
    assert case.scenario["cod.implement.floor"] == 400


class Own(jf.models.Schaefer):
    noise: float = 0.1
    share: float = jf.parameter(0.5, within=(0, 1))


class Plain(jf.ControlProblem):
    discount: float = 0.05

    def drift(self, x, u):
        return -u

    def reward(self, x, u):
        return u[0]

    def control_bounds(self, x):
        return 0 * x, x


@pytest.mark.parametrize(
    ("model", "name"),
    [(Own(share=50), "share"), (Own(noise=10), "noise"), (Plain(discount=5), "discount")],
)
def test_a_users_model(model, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        jf.solve(model, jf.Grid.uniform([0], [1], [11]))
    with pytest.raises(ValueError, match=f"{name} must be"):
        jf.simulate(model, None, [1.0], years=1, key=jax.random.key(0))
