import contextlib

import jax

_records = []


def _note(event, seconds, **details):
    if event.endswith(("backend_compile_duration", "/jaxfish/load_program")):
        for names in _records:
            names.append(details["fun_name"].removeprefix("jit(").removesuffix(")"))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compiled_programs():
    """The names of the programs that are compiled, or loaded from the cache, inside the block."""
    _records.append(names := [])
    try:
        yield names
    finally:
        _records.pop()
