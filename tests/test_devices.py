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
from tests.assessment.truth import TIMING, simulated
from tests.control.open_loop.test_solve_path import Mine
from tests.field_problems import Collapsing
from tests.problems import Geometric, barents_grid, linear_quadratic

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
def test_closed_loop_replicates_shard():
    scenario = management.barents_scenario().without("herring")  # cod feed on the capelin
    one, four = (
        management.evaluate(scenario, years=9, replicates=5, key=KEY, devices=d)
        for d in (None, jax.devices())
    )
    assert_allclose(four["capelin"].catch, one["capelin"].catch, rtol=1e-10)


@slow
@pytest.mark.parametrize("nodes", [40, 41])
def test_a_sharded_grid_exchanges_only_halos(nodes):
    def value(model, devices):
        return jf.solve(
            model, barents_grid(nodes), tol=1e-11, devices=devices, throw=False
        ).value.values

    model = jf.models.CapelinCod()
    compiled = jax.jit(lambda model: value(model, jax.devices())).lower(model).compile()
    assert_allclose(compiled(model), value(model, None), rtol=1e-10)
    in_loops = [
        line
        for line in compiled.as_text().splitlines()
        if re.search(r'op_name="[^"]*while/body', line)
    ]
    assert any(" collective-permute" in line for line in in_loops)
    assert not [line for line in in_loops if " all-gather" in line]


@slow
def test_two_processes_match_one_and_write_once(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(name, *flags, **variables):
        job = (
            "simulate",
            "schaefer",
            "--set",
            "noise=0.1",
            "--grid",
            "101",
            "--replicates",
            "7",
            "--years",
            "3",
        )
        command = [
            sys.executable,
            "-m",
            "jaxfish",
            *flags,
            *job,
            "--json",
            "--out",
            tmp_path / name,
        ]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment |= {"XDG_CACHE_HOME": str(tmp_path / f"cache_{name}")} | variables
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    cluster = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
    }
    jobs = [start(str(i), "--distributed", JAX_PROCESS_ID=str(i), **cluster) for i in (0, 1)] + [
        start("alone")
    ]
    try:
        outputs = [job.communicate(timeout=600)[0] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert [job.returncode for job in jobs] == [0, 0, 0]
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
    "solve": lambda f: jf.solve(jf.models.CapelinCod(discount=f), GRID),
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
def test_it_lowers_for_cuda_with_no_callback_and_no_reduced_precision(name, monkeypatch):
    # Errors and warnings are all that use the host, so they are switched off to see that it is so.
    monkeypatch.setattr(eqx, "error_if", lambda result, *_, **__: result)
    monkeypatch.setattr(jax.debug, "callback", lambda *_: None)
    monkeypatch.setattr("equinox._errors.EQX_ON_ERROR", "nan")
    jax.clear_caches()
    function = jax.jit(
        lambda f: jax.tree.leaves(eqx.filter(COMPUTATIONS[name](f), eqx.is_inexact_array))
    )
    text = jax.export.export(function, platforms=["cuda"])(0.2).mlir_module()
    jax.clear_caches()
    assert "callback" not in "".join(re.findall(r"custom_call @\w+", text))
    assert "xla_cpu_small_call" not in text
    assert not re.search(r"dot_general.*precision = \[DEFAULT", text)
