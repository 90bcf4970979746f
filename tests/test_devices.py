"""Four virtual devices, two real processes, and what can be proved about GPUs without one."""

import json
import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish import assessment, calibration, ecosystem, management
from jaxfish.core import settings
from jaxfish.io import batches
from jaxfish.io.batches import run_experiment
from tests.assessment.truth import TIMING, simulated
from tests.control.open_loop.test_solve_path import Mine
from tests.field_problems import Collapsing
from tests.problems import Geometric, Logistic, barents_grid, linear_quadratic

KEY, slow = jax.random.key(0), pytest.mark.slow


def test_paths_shard_when_the_count_does_not_divide():
    one, four = (
        jf.simulate(
            Geometric(),
            lambda x: x / 3,
            [[1.0], [2.0]],
            years=2,
            replicates=11,
            key=KEY,
            devices=devices,
        )
        for devices in (None, jax.devices())
    )
    assert len(jax.devices()) == 4
    assert_allclose(four.state, one.state, rtol=1e-13)
    assert_allclose(four.state_sd, one.state_sd, rtol=1e-12, atol=1e-15)


def test_a_parameter_sweep_shards():
    def value(learning):
        return ecosystem.run_fleets(
            ecosystem.link_tol().changed({"learning": learning})
        ).mean_catch(30)["coastal"]

    factors = jnp.linspace(0.1, 0.9, 7)
    assert_allclose(
        jf.sweep(value, factors, devices=jax.devices()), jax.vmap(value)(factors), rtol=1e-12
    )


@slow
@pytest.mark.long
def test_closed_loop_replicates_shard():
    scenario = management.barents_scenario().without("herring")  # cod feed on the capelin
    one, four = (
        management.evaluate(scenario, years=9, replicates=5, key=KEY, devices=d)
        for d in (None, jax.devices())
    )
    assert_allclose(four["capelin"].catch, one["capelin"].catch, rtol=1e-10)


@slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("nodes", "noise", "scheme"),
    [(40, None, jf.MarkovChain()), (41, 0.1, jf.MarkovChain(noise_reach=2, order=2))],
)
def test_a_sharded_grid_exchanges_only_halos(nodes, noise, scheme):
    def value(model, devices):
        options = {"scheme": scheme, "tol": 1e-11, "devices": devices, "throw": False}
        return jf.solve(model, barents_grid(nodes), **options).value.values

    model = jf.models.CapelinCod(noise=noise)
    compiled = jax.jit(lambda model: value(model, jax.devices())).lower(model).compile()
    assert_allclose(compiled(model), value(model, None), rtol=1e-10)
    # At second order the outermost loop is that over the two rounds.
    in_loops = [
        line
        for line in compiled.as_text().splitlines()
        if re.search(r'op_name="[^"]*' + "while/body.*" * scheme.order, line)
    ]
    assert any(" collective-permute" in line for line in in_loops)
    assert not [line for line in in_loops if " all-gather" in line]


def in_processes(count, arguments, folder):
    """Start a command as a cluster job, or alone. Each process writes to a folder of its own."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(number):
        name = str(number) if count > 1 else "alone"
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment["XDG_CACHE_HOME"] = str(folder / f"cache_{name}")
        if count > 1:
            environment |= {
                "JAX_COORDINATOR_ADDRESS": address,
                "JAX_COORDINATOR_BIND_ADDRESS": address,
                "JAX_NUM_PROCESSES": str(count),
                "JAX_PROCESS_ID": str(number),
            }
        program = sys.executable, "-m", "jaxfish", *["--distributed"] * (count > 1)
        command = [*program, *arguments, "--json", "--out", folder / name]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    return list(map(start, range(count)))


def outputs_of(jobs):
    try:
        outputs = [job.communicate(timeout=600)[0] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert [job.returncode for job in jobs] == [0] * len(jobs)
    return outputs


@slow
def test_two_processes_resume_from_what_only_the_first_has_saved(tmp_path):
    (path := tmp_path / "small.toml").write_text('years = 3\nwithout = ["cod", "herring"]\n')
    plan = jf.io.read_experiment(path)._replace(replicates=4)
    (folder := tmp_path / "0" / "batches").mkdir(parents=True)
    run_experiment(plan, folder, lambda *_: None)
    (saved,) = folder.iterdir()
    marked = jf.io.load_dataset(saved)
    marked["capelin_discards"][:] = 123.0  # which no run would give
    jf.io.save_dataset(marked, saved, "batch")
    outputs_of(in_processes(2, ["evaluate", path, "--replicates", "4"], tmp_path))
    assert (jf.io.load_dataset(tmp_path / "0" / "trajectories.nc")["capelin_discards"] == 123).all()


@slow
@pytest.mark.long
def test_two_processes_match_one_and_write_once(tmp_path):
    job = ["simulate", "schaefer", "--set", "noise=0.1", "--grid", "101"]
    job += ["--replicates", "7", "--years", "3"]
    outputs = outputs_of(in_processes(2, job, tmp_path) + in_processes(1, job, tmp_path))
    assert ["starts" in output for output in outputs] == [True, False, True]
    assert json.loads(outputs[2])["starts"][0]["value"] > 0
    assert not list((tmp_path / "1").iterdir())
    two, one = (
        jf.io.load_dataset(tmp_path / name / "paths.nc")["biomass"] for name in ("0", "alone")
    )
    assert_allclose(two, one, rtol=1e-10)
    assert list((tmp_path / "cache_alone" / "jaxfish").glob("*.compiled"))


NOISY, GRID, X = jf.models.CapelinCod(noise=0.1), barents_grid(21), jnp.array([9000.0, 2800.0])
STOCK, SERIES = simulated(0, 0.2), np.random.default_rng(0).uniform(1, 2, (2, 20))
COMPUTATIONS = {
    "solve": lambda f: jf.solve(NOISY.replace(discount=f), GRID, scheme=jf.MarkovChain(order=2)),
    "gradient": jax.grad(
        lambda f: jf.solve(NOISY.replace(discount=f), GRID, scheme=jf.SemiLagrangian()).policy(X)[0]
    ),
    "coupled": lambda f: jf.solve(linear_quadratic(2, coupled=True).replace(discount=f), GRID),
    "years": jax.grad(lambda f: jf.solve(Collapsing(noise=f), horizon=2).value([100.0])),
    "steady_states": lambda f: jf.steady_states(
        m := jf.models.CapelinCod(discount=f), jf.solve(m, GRID), near=X
    ),
    "simulate": lambda f: jf.simulate(NOISY, lambda x: f * x, X, years=2, replicates=3, key=KEY),
    "policy_value": lambda f: jf.policy_value(NOISY, lambda x: f * x, GRID),
    "collapse_risk": lambda f: jf.collapse_risk(
        NOISY, lambda x: f * x, GRID, limits=[500, None], years=5
    ),
    "transitions": lambda f: jf.transitions(NOISY, lambda x: f * x, GRID),
    "solve_path": lambda f: jf.solve_path(Mine(discount=f)),
    "bootstrap": lambda f: calibration.bootstrap(
        calibration.fit(jf.models.Fox(), *(f * SERIES), method="diffusion"), key=KEY
    ),
    "vpa": lambda f: assessment.vpa(STOCK.catch, f, 0.5, plus_group="linked"),
    "acoustic_vpa": lambda f: assessment.acoustic_vpa(STOCK.catch, f, STOCK.numbers[-1]),
    "laurec_shepherd": lambda f: assessment.laurec_shepherd(STOCK.catch, f, STOCK.index, TIMING),
    "separable_vpa": lambda f: assessment.separable_vpa(
        STOCK.catch, f, reference_age=4, terminal_f=0.5
    ),
    "beverton_holt": lambda f: assessment.fit_beverton_holt(*(f * SERIES)),
    "project": lambda f: ecosystem.project(ecosystem.barents_sea(), {"cod": f}, years=2, key=KEY),
    "run_fleets": lambda f: ecosystem.run_fleets(ecosystem.link_tol(), capacity=f),
    "evaluate": lambda f: management.performance(
        management.evaluate(
            management.barents_scenario().changed({"cod.observe.noise": f}),
            years=2,
            replicates=2,
            key=KEY,
        )
    ),
}


@slow
@pytest.mark.parametrize("name", COMPUTATIONS)
def test_it_lowers_for_cuda_with_no_callback_and_no_reduced_precision(
    name, monkeypatch, accelerator
):
    # Errors and warnings are all that use the host, so they are switched off to see that it is so.
    monkeypatch.setattr(eqx, "error_if", lambda result, *_, **__: result)
    monkeypatch.setattr(jax.debug, "callback", lambda *_: None)
    monkeypatch.setattr("equinox._errors.EQX_ON_ERROR", "nan")
    function = jax.jit(
        lambda f: jax.tree.leaves(eqx.filter(COMPUTATIONS[name](f), eqx.is_inexact_array))
    )
    text = jax.export.export(function, platforms=["cuda"])(0.2).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert "xla_cpu_small_call" not in text
    assert not re.search(r"dot_general.*precision = \[DEFAULT", text)


@slow
@pytest.mark.parametrize(
    "options", [{"scheme": jf.MarkovChain(order=2)}, {"scheme": jf.SemiLagrangian(), "horizon": 1}]
)
def test_a_solve_that_does_not_throw_exports_as_it_is_from_a_cpu(options):
    def answer(discount, tol):
        found = jf.solve(Logistic(slope=0.5, discount=discount), tol=tol, throw=False, **options)
        return found.value([0.5], outside="nan") + found.policy([0.5], outside="nan")[0]

    function = jax.jit(jax.value_and_grad(answer))
    text = jax.export.export(function, platforms=["cuda"])(0.1, 1e-6).mlir_module()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert "xla_cpu_small_call" not in text


def test_the_command_gives_an_accelerator_thousands_of_replicates_at_once(monkeypatch):
    def stop(scenario, replicates, **_):
        raise InterruptedError(replicates)

    monkeypatch.setenv("JAXFISH_SETTINGS", "accelerator")
    monkeypatch.setattr(batches, "evaluate", stop)
    plan = jf.io.Experiment._make([None] * len(jf.io.Experiment._fields))
    plan = plan._replace(cases=[(None, management.barents_scenario())], replicates=10_000)
    with pytest.raises(InterruptedError, match="3334"):
        run_experiment(plan._replace(seed=0), None, print)


@pytest.mark.slow
def test_a_command_leaves_a_device_without_float64_for_the_cpu(run, monkeypatch):
    monkeypatch.setattr(settings, "has_float64", lambda: False)
    try:
        found = run("solve", "schaefer", "--json")
        assert jax.default_device.value == jax.devices("cpu")[0]
    finally:
        jax.config.update("jax_default_device", None)
    assert "has no float64" in found["warnings"][0]


def test_unknown_settings_are_refused(monkeypatch):
    monkeypatch.setenv("JAXFISH_SETTINGS", "gpu")
    with pytest.raises(ValueError, match="must be cpu or accelerator"):
        jf.solve(Logistic())
