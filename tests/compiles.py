import contextlib

import jax

_records = []


def _note(event, seconds, **details):
    for events, names in _records:
        if event.endswith(events):
            names.append(details["fun_name"].removeprefix("jit(").removesuffix(")"))


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def _recorded(*events):
    _records.append((events, names := []))
    try:
        yield names
    finally:
        _records.pop()


def compiled_programs():
    """The names of the programs that are compiled, or loaded from the cache, inside the block."""
    return _recorded("backend_compile_duration", "/jaxfish/load_program")


def traced_programs():
    """The names of the functions that are traced inside the block."""
    return _recorded("jaxpr_trace_duration")
