"""The memory guard, against the system's limits and against XLA's own figures."""

import sys

import jax
import pytest

import jaxfish as jf
from jaxfish.control.hjb.checks.room import bytes_to_solve
from jaxfish.control.problems.inspection import prepared
from jaxfish.core import memory
from jaxfish.management.checks import room
from tests.problems import three_species_grid

NONE = "9223372036854771712"  # what version 1 writes for no limit


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/\n", {"memory.max": "2000000000"}),
        (
            "0::/slurm/job/step\n",
            {"slurm/job/memory.max": "2000000000", "slurm/job/step/memory.max": "max"},
        ),
        ("5:cpu:/\n4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": "2000000000"}),
        (
            "4:cpu,memory:/job\n0::/\n",
            {
                "memory/job/memory.limit_in_bytes": "2000000000",
                "memory/memory.limit_in_bytes": NONE,
            },
        ),
    ],
)
def test_a_containers_or_a_jobs_limit_refuses_a_solve(groups, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * (name in files))
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    with pytest.raises(MemoryError, match=r"this device has 2\.0 GB"):
        jf.solve(jf.models.CapelinCodHerring(), three_species_grid(251))


def test_the_closed_loop_takes_smaller_batches_where_memory_is_short(monkeypatch):
    scenario = jf.management.barents_scenario()
    monkeypatch.setenv("JAXFISH_SETTINGS", "accelerator")
    for module in (memory, room):
        monkeypatch.setattr(module, "available_bytes", lambda: 4e8)
    assert 100 < room.batch_that_fits(scenario, 10, 4096, None, None) < 4096
    with pytest.raises(MemoryError, match="a smaller batch_size"):
        room.batch_that_fits(scenario, 10, 4096, 4096, None)


def compiled_bytes(function, argument):
    lowered = jax.jit(function).lower(argument)
    found = lowered.compile({"xla_backend_optimization_level": 0}).memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes + found.argument_size_in_bytes


@pytest.mark.slow
@pytest.mark.long
def test_the_guard_allows_for_a_compiled_solve(accelerator):
    model, grid = jf.models.CapelinCodHerring(), three_species_grid(161)
    needed = compiled_bytes(lambda model: jf.solve(model, grid, throw=False), model)
    allowed = bytes_to_solve(prepared(model, 3)[0], jf.MarkovChain(), grid.shape, 8, 1, 0)
    assert needed <= allowed <= 2 * needed


@pytest.mark.slow
@pytest.mark.long
def test_the_guard_allows_for_a_compiled_closed_loop(accelerator):
    scenario = jf.management.barents_scenario()
    needed = compiled_bytes(
        lambda key: jf.management.evaluate(scenario, years=10, replicates=4096, key=key),
        jax.random.key(0),
    )
    allowed = 4096 * (room.bytes_in_progress(scenario) + 10 * room.bytes_kept_a_year(scenario))
    assert needed <= allowed <= 2 * needed


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_what_ulimit_leaves_refuses_a_solve(kind, used, tmp_path, monkeypatch):
    import resource

    limits = {getattr(resource, kind): 5_072_000_000}
    monkeypatch.setattr(
        resource, "getrlimit", lambda own: [limits.get(own, resource.RLIM_INFINITY)]
    )
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/status").write_text(f"Name:\tpython\n{used}:\t 3000000 kB\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    with pytest.raises(MemoryError, match=r"this device has 2\.0 GB"):
        jf.solve(jf.models.CapelinCodHerring(), three_species_grid(251))
