"""Programs made of jaxfish's own code alone, which are found without being traced."""

import copyreg
import hashlib
import pickle
import time
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfish.core.jit.programs import Executable, Preparation, Program, Structure, signature
from jaxfish.session import live_code, pickles, surroundings
from jaxfish.session.by_lowering import ByLowering
from jaxfish.session.entries import Entries

try:
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import deserialize_and_load, serialize
except ImportError:
    _HAS_SERIALISER = False
else:
    _HAS_SERIALISER = True


class BySource:
    """The `Store` of `core.jit.programs`."""

    def __init__(self, entries: Entries, by_lowering: ByLowering):
        self.entries, self.by_lowering = entries, by_lowering

    def prepare(self, program: Program, structure: Structure, arrays: list) -> Preparation | None:
        key = _key(program, structure, arrays)
        if key is None:
            return None
        name = program.function.__name__
        if (loaded := self._load(name, key)) is not None:
            return Preparation(loaded.out_info, lambda: loaded)
        lowered = program.new_jit().lower(structure, arrays)
        if _calls_python(lowered) or not pickles.survives(lowered.out_tree):
            return Preparation(lowered.out_info, lowered.compile)
        return Preparation(lowered.out_info, partial(self._compile, name, key, lowered))

    def note_tracing(self, program: Program, structure: Structure) -> None:
        live_code.describe([program, *pickles.described(structure).code])

    def _load(self, name: str, key: str) -> jax.stages.Compiled | None:
        if (entry := self.entries.read(name, key)) is None:
            return None
        start = time.perf_counter()
        try:
            code, inputs, outputs = pickles.loads(entry)
            _link_libraries(code)
            loaded = deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
        except Exception:  # whatever the reason, compiling it again gives the right answer
            return None
        seconds = time.perf_counter() - start
        jax.monitoring.record_event_duration_secs("/jaxfish/load_program", seconds, fun_name=name)
        return loaded

    def _compile(self, name: str, key: str, lowered: jax.stages.Lowered) -> Executable:
        # On a CPU, an executable that was itself loaded is serialised without its kernels, and
        # fails only when it runs (JAX 0.10 to 0.12). So keep just what XLA is seen to compile.
        with self.by_lowering.bypassed() as compiled_afresh:
            compiled = lowered.compile()
        if compiled_afresh:
            try:
                entry = pickles.dumps(serialize(compiled))
            except Exception:  # not every backend and program can be serialised
                return compiled
            self.entries.write(name, key, entry)
        return compiled


def _key(program: Program, structure: Structure, arrays: list) -> str | None:
    """A digest of all that the executable depends on; None if that cannot be known untraced."""
    if not _can_serialise() or jax.process_count() > 1:
        return None
    call = pickles.described((program, structure))
    if call.exactly is None:
        return None
    parts = [
        _arrays(arrays),
        surroundings.settings(),
        surroundings.source(),
        live_code.describe([program, *call.code]),
    ]
    if None in parts:
        return None
    return hashlib.sha256(repr((call.exactly, parts, surroundings.machine())).encode()).hexdigest()


@cache
def _can_serialise() -> bool:
    """Whether a loaded program's results will have the same types as any other arrays."""
    if not _HAS_SERIALISER:
        return False
    # JAX 0.12 unpickles this marker as a copy, and `lax.scan` then refuses the arrays that have it.
    copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
    array_type = jax.typeof(np.zeros(1, np.float32))
    return pickle.loads(pickle.dumps(array_type)) == array_type


def _arrays(arrays: list) -> Sequence[tuple] | None:
    """Shapes, types and placement; None unless all are for the default device."""
    default = jax.device_put(np.False_, jax.devices()[0]).sharding
    kinds = signature(arrays)
    if any(kind.place is not None and kind.place != default for kind in kinds):
        return None
    return [(kind.shape, str(kind.dtype), kind.weak_type, kind.place is None) for kind in kinds]


def _calls_python(lowered: Any) -> bool:
    """Whether the program has host callbacks, which belong to the process that traced it."""
    try:
        return bool(lowered._lowering.compile_args["host_callbacks"])
    except (AttributeError, KeyError):
        return True


def _link_libraries(code: bytes) -> None:
    # JAX links LAPACK when it lowers a call to it. Without that, a loaded program segfaults.
    if b"lapack_" in code or b"hybrid_" in code:
        jax.jit(jnp.linalg.eigvals).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
