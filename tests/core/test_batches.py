import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfish as jf
from jaxfish.core import devices, progress
from tests.compiles import compiled_programs

X = np.arange(11.0)


def square(x):
    return {"square": x**2}


@pytest.mark.parametrize("count", [None, 4])
def test_more_cases_compile_nothing_more(count):
    options = {"batch_size": 2, "devices": count and jax.devices()[:count]}
    with compiled_programs() as names:
        results = [jf.sweep(square, np.arange(n), **options)["square"] for n in (16, 31, 80)]
    assert len(names) == 1
    assert isinstance(results[1], jax.Array)
    assert_array_equal(results[1], np.arange(31) ** 2)


def test_progress_is_reported_after_each_batch_and_an_interrupt_stops_the_rest(monkeypatch):
    shares, seen = [], []

    def noted(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return x

    def advance(share, note):
        shares.append(share)
        if share >= 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "display", lambda name: contextlib.nullcontext(advance))
    monkeypatch.setattr("jaxfish.core.devices.thread_count", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        jf.sweep(noted, X, batch_size=3)
    jax.effects_barrier()
    assert shares == [0.25, 0.5]
    assert sorted(seen) == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("closure", [False, True])
def test_a_sweep_works_under_jit_vmap_and_grad(closure):
    def total(a):
        if closure:
            return jf.sweep(lambda x: (a * x) ** 2, X, batch_size=4).sum()
        return jf.sweep(square, a * X, batch_size=4)["square"].sum()

    assert_allclose(jax.jit(total)(2.0), 4 * 385)
    assert_allclose(jax.grad(total)(2.0), 4 * 385)
    assert_allclose(jax.vmap(total)(np.array([1.0, 3.0])), [385, 9 * 385])


def test_random_keys_go_in_and_come_out():
    keys = jax.random.split(jax.random.key(0), 5)
    assert jnp.all(jf.sweep(lambda key: key, keys, batch_size=2) == keys)


@pytest.mark.parametrize(("function", "is_shared"), [(jnp.sin, True), (jnp.fft.rfft, False)])
def test_a_cpu_shares_batches_among_threads_unless_they_hold_an_fft(
    function, is_shared, monkeypatch
):
    calls = []
    monkeypatch.setenv("JAXFISH_SETTINGS", "cpu")
    monkeypatch.setattr(devices, "thread_count", lambda: 2)
    monkeypatch.setattr(devices, "in_threads", lambda *work: calls.append(1) or map(*work))
    cases = np.arange(24.0).reshape(6, 4)
    assert_allclose(jf.sweep(function, cases, batch_size=2), function(cases))
    assert bool(calls) == is_shared


def test_batches_are_padded_by_an_eighth_at_most():
    for count in (162**3, 2**22, 2**22 + 1, 3 * 2**22 - 5):
        length = devices.batch_length(count, 2**22)
        assert length <= 2**22
        assert -(-count // length) * length <= 1.125 * count
