import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.control.grids.interpolation import _interpolated
from tests.close import close_to
from tests.compiles import compiled_programs, traced_programs

LINE = [0.0, 1.0, 2.0]


@pytest.fixture
def cache(tmp_path):
    jax.clear_caches()
    jf.keep_compiled(tmp_path)
    yield tmp_path
    jf.keep_compiled()
    jax.clear_caches()


def read_in_a_new_process(values=(0.0, 10.0, 40.0)):
    """A small program of jaxfish's own, once all that this process remembers has been dropped."""
    jax.clear_caches()
    table = jf.GridFunction(jf.Grid([LINE]), np.array(values))
    return _interpolated(table, np.array([[0.5], [1.5]]), np.False_)[0]


def test_a_kept_program_is_not_traced_again_and_takes_new_numbers(cache):
    with traced_programs() as first:
        read_in_a_new_process()
    with traced_programs() as second:
        found = read_in_a_new_process((2.0, 4.0, 0.0))
    assert "_interpolated" in first
    assert "_interpolated" not in second
    assert_allclose(found, [3, 2])
    # JAX refuses a carry whose type differs in any way from the one that comes back.
    assert_allclose(jax.lax.scan(lambda x, _: (x + 1, None), found, length=2)[0], [5, 4])


def test_damaged_entries_are_compiled_again(cache):
    read_in_a_new_process()
    assert list(cache.iterdir())
    for path in cache.iterdir():
        path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    with traced_programs() as names:
        assert_allclose(read_in_a_new_process(), [5, 25])
    assert "_interpolated" in names


def test_patched_code_does_not_meet_the_programs_of_the_original(cache, monkeypatch):
    read_in_a_new_process()
    monkeypatch.setattr("jaxfish.control.grids.interpolation.once", lambda x: x / 2)
    assert_allclose(read_in_a_new_process(), [2.5 / 2, 17.5 / 2])


def test_each_precision_has_its_own_programs(cache):
    assert read_in_a_new_process().dtype == np.float64
    with jax.enable_x64(False):
        assert read_in_a_new_process().dtype == np.float32


def test_a_users_own_jit_is_kept_until_what_it_computes_changes(cache):
    def run(factor):
        jax.clear_caches()
        return jax.jit(lambda x: factor * jnp.sin(x))(1.0), set(cache.iterdir())

    (_, first), (same, second), (other, third) = run(2.0), run(2.0), run(3.0)
    assert set() < first == second < third
    assert [same, other] == close_to([2 * np.sin(1), 3 * np.sin(1)])


def test_an_empty_folder_name_or_a_limit_of_zero_keeps_nothing(cache):
    for options in ({"folder": ""}, {"folder": cache, "max_bytes": 0}):
        jf.keep_compiled(**options)
        assert_allclose(read_in_a_new_process(), [5, 25])
    assert not list(cache.iterdir())


@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_a_folder_that_others_can_write_to_is_skipped_by_jax_too(cache, mode):
    cache.chmod(mode)
    jax.config.update("jax_compilation_cache_dir", str(cache))
    with pytest.warns(UserWarning, match=r"Others can write to .* so it is not used"):
        jf.keep_compiled(cache)
    assert_allclose(read_in_a_new_process(), [5, 25])
    assert jax.jit(jnp.cos)(0.0) == 1
    assert not list(cache.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_bytes": -1}, "max_bytes must be"), ({"folder": "gs://bucket"}, "on this machine")],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jf.keep_compiled(**options)


def test_a_second_solve_of_a_built_in_model_traces_nothing():
    jax.clear_caches()
    first = jf.solve(jf.models.Schaefer()).value.values
    jax.clear_caches()
    with traced_programs() as traced, compiled_programs() as loaded:
        second = jf.solve(jf.models.Schaefer()).value.values
    assert traced == []
    assert loaded
    np.testing.assert_array_equal(second, first)


MODEL = """
import jaxfish as jf
import prices

class Mine(jf.models.Schaefer):
    def reward(self, x, u):
        return 1 * prices.PRICE * u[0]
"""


@pytest.mark.slow
def test_an_edit_to_a_models_file_or_its_neighbour_is_never_missed(tmp_path):
    def value_after(name, text):
        (tmp_path / name).write_text(text)
        os.utime(tmp_path / name, (0, 0))  # so neither the file's time nor its size shows the edit
        command = sys.executable, "-m", "jaxfish", "solve", "model.py:Mine", "--json"
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return json.loads(done.stdout)["steady_states"][0]["value"]

    (tmp_path / "prices.py").write_text("PRICE = 2.0")
    # At the golden rule, Schaefer's stock yields r K (1 - (δ / r)²) / 4 for ever.
    catches = 0.5 * 1000 * (1 - (0.05 / 0.5) ** 2) / 4 / 0.05
    assert value_after("model.py", MODEL) == close_to(2 * catches, rel=0.01)
    assert value_after("model.py", MODEL.replace("1 *", "3 *")) == close_to(6 * catches, rel=0.01)
    assert value_after("prices.py", "PRICE = 5.0") == close_to(15 * catches, rel=0.01)
