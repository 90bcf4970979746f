"""The static part of a call or a result as bytes: exact, and the same in every process."""

import io
import pickle
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax

from jaxfish.core.jit.programs import Program
from jaxfish.session.live_code import is_known


class _Empty(eqx.Module):
    pass


def _equinox_markers() -> list[object]:
    """What Equinox puts in every module's structure, and compares by identity."""
    structure: Any = jax.tree.structure(_Empty())
    _, static = structure.node_data()
    return list(static) if isinstance(static, tuple) else []


_MARKERS = [*_equinox_markers(), FunctionType]  # pickle cannot find these by name


class _Pickler(pickle.Pickler):
    """Notes the classes and functions that it meets. Pickle writes only their names."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.fast = True  # equal values give equal bytes, whether or not they are one object
        self.code: list[object] = []

    def persistent_id(self, value: object) -> int | None:
        if isinstance(value, type | FunctionType | Program):
            self.code.append(value)
        return next((i for i, marker in enumerate(_MARKERS) if value is marker), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, number: int) -> object:
        return _MARKERS[number]


class Description(NamedTuple):
    exactly: bytes | None  # None if it holds a lambda, a device or anything of a user's
    code: list[object]


def described(value: object) -> Description:
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump(value)
    except Exception:  # a user's object may raise anything
        return Description(None, pickler.code)
    return Description(file.getvalue() if all(map(is_known, pickler.code)) else None, pickler.code)


def dumps(value: object) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def loads(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


def survives(value: object) -> bool:
    """Whether `value` comes back equal from a file."""
    try:
        return bool(loads(dumps(value)) == value)
    except Exception:
        return False
