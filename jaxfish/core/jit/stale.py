"""Notice when a user's code no longer does what it did when it was compiled.

JAX builds a number from a global variable or a closure into the program, and never reads it again.
So a user's code is traced at each call, which takes some milliseconds, and the traces are compared.
"""

import functools
import hashlib
import re
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.core.errors import warn_user
from jaxfish.core.jit import jit_state
from jaxfish.core.jit.programs import MOST_REMEMBERED, split

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")  # that of a callback differs from trace to trace


def forget_if_changed(results: Callable[..., PyTree], owner: PyTree, *others: PyTree) -> bool:
    """Whether `results(owner, *others)` has changed. If so, all is compiled again, with a warning.

    `owner` is the problem or the function whose code is in question.
    """
    if type(owner).__module__.partition(".")[0] == "jaxfish":
        return False
    structure, arrays = split((owner, *others))
    shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in map(jax.typeof, arrays))
    traced = jax.make_jaxpr(lambda *given: results(*structure.filled(list(given))))(*shapes)
    digest = hashlib.sha256(_ADDRESS.sub("", str(traced)).encode())
    for constant in traced.consts:
        digest.update(_as_bytes(constant))

    record = _record(results, structure, shapes, _settings())
    now = digest.digest()
    before, record["digest"] = record.get("digest", now), now
    if before == now:
        return False
    jax.clear_caches()
    warn_user(
        f"{getattr(owner, '__name__', type(owner).__name__)} uses a number from outside, such as "
        "a global variable, that has changed, so everything is compiled again. To save that time, "
        "make the number a field of the problem, or of an equinox.Module that is the policy.",
        RuntimeWarning,
    )
    return True


@functools.lru_cache(maxsize=MOST_REMEMBERED)
def _record(*call: Hashable) -> dict[str, bytes]:
    """A place to keep what was last seen of a call."""
    return {}


def _settings() -> tuple[Hashable, ...]:
    """Those of JAX's settings under which the same code gives another trace."""
    private = jit_state.tracing_settings().values() if jit_state.AVAILABLE else ()
    public = "jax_enable_x64", "jax_disable_jit", "jax_default_matmul_precision"
    return *private, *(getattr(jax.config, name) for name in public)


def _as_bytes(constant: Array) -> bytes:
    if isinstance(constant, jax.core.Tracer):
        return b"traced"
    if jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()
