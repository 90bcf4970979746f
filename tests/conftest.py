import gc
import json
import os
import shutil
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxfish as jf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
matplotlib.use("agg")
gc.set_threshold(100_000)  # as in the commands

MAPS, MANY_MAPS = Path("/proc/self/maps"), 30_000  # Linux allows a process 65,530


def pytest_configure(config):
    """One empty cache for the run, which the workers, subprocesses and kernels inherit."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxfish-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jf.keep_compiled()


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which the project may read but not hold."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{folder} is absent")
    return folder


@pytest.fixture
def run(capsys, monkeypatch):
    """Run a command in this process: its JSON or text, or its message if it is to be refused.

    It sees one device, as on most users' machines, unless it is `sharded`.
    """
    from jaxfish.cli import main

    def command(*arguments, refused=False, sharded=False):
        devices = jax.devices() if sharded else None
        monkeypatch.setattr("jaxfish.cli.options.all_devices", lambda: devices)
        with pytest.raises(SystemExit) as end:
            main(list(map(str, arguments)))
        jax.config.update("jax_enable_x64", True)
        out, err = capsys.readouterr()
        assert end.value.code == (2 if refused else 0), err
        if refused:
            return err
        return json.loads(out) if "--json" in arguments else out

    return command


@pytest.fixture
def accelerator(monkeypatch):
    """An accelerator's settings. JAX cannot see that they change, so it must forget its traces."""
    monkeypatch.setenv("JAXFISH_SETTINGS", "accelerator")
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _forget_compiled_code():
    """Each compiled kernel holds memory maps. Until there are many, tests share their programs."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MANY_MAPS:
        jax.clear_caches()
