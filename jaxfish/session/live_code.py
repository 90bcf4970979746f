"""The code and constants that a program can reach, as they are in this process.

The files on disk do not show a method or a constant that was patched after import.
"""

import functools
import hashlib
import sys
from collections.abc import Iterable
from enum import Enum
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxfish.core import progress
from jaxfish.core.jit import jit_state
from jaxfish.core.jit.programs import Program
from jaxfish.session.surroundings import LIBRARIES

_KNOWN = {"jaxfish", *LIBRARIES, *sys.stdlib_module_names} - {"unittest"}  # mocks are patches
_PLAIN = (bool, int, float, complex, str, bytes, type(None), range, slice, Enum, np.dtype)
# Where the decorators of Python, JAX and Equinox keep the function that they wrap.
_WRAPPED = "__wrapped__ __func__ fget func fun jvp fwd bwd args keywords".split()
# What Python and libraries note on a class, some of it only on first use.
_CLASS_NOTES = {"__slotnames__", "__annotations__", "__dataclass_fields__", "__doc__", "_abc_impl"}
_DEEPEST = 8  # containers within containers; this also ends a cycle


def is_known(code: object) -> bool:
    """Whether a class or function is jaxfish's, or a library's whose version is in the key."""
    package = _package(code)
    return package in _KNOWN or package.startswith("namedtuple_")


def describe(roots: Iterable[object]) -> str | None:
    """A digest of jaxfish's functions and classes from `roots` on.

    None if they lead to a user's code. Also None if one has changed since it was first described,
    because JAX may still hold traces of its other form.
    """
    first_seen = jit_state.memo("live code")
    waiting: list[Any] = [root.function if isinstance(root, Program) else root for root in roots]
    texts: dict[Any, str | None] = {}
    while waiting:
        code = waiting.pop()
        if code in texts or _package(code) != "jaxfish":
            continue
        reader = _Reader()
        text = reader.read(code)
        # A function made inside another is a new object each time, and JAX traces it anew.
        if "<locals>" not in code.__qualname__ and first_seen.setdefault(code, text) != text:
            text = first_seen[code] = None
        texts[code] = text
        waiting += reader.reached
    if None in texts.values():
        return None
    return hashlib.sha256(repr(sorted(map(str, texts.values()))).encode()).hexdigest()


class _Reader:
    """Describes one function or class, and lists the others of jaxfish's that it names."""

    def __init__(self) -> None:
        self.reached: list[Any] = []
        self.is_foreign = False

    def read(self, code: type | FunctionType) -> str | None:
        if isinstance(code, type):
            members = {name: own for name, own in vars(code).items() if name not in _CLASS_NOTES}
            parts = self._value(code.__bases__), self._value(members)
        else:
            instructions, names = _instructions(code.__code__)
            given = code.__defaults__, code.__kwdefaults__, _closure(code)
            parts = instructions, repr((self._value(given), self._used(code.__globals__, names)))
        return None if self.is_foreign else repr((code.__module__, code.__qualname__, parts))

    def _used(self, space: dict[str, Any], names: tuple[str, ...]) -> list:
        """The members of a module that a function may mean by `names`."""
        used = []
        for name in names:
            member = space.get(name)
            if not isinstance(member, ModuleType):
                used.append(self._value(member))
            elif member is not progress:  # whose display is no part of any program
                inner = [vars(member).get(attribute) for attribute in names]
                inner = [None if isinstance(value, ModuleType) else value for value in inner]
                if _package(member) == "jaxfish":
                    used.append(self._value(inner))
                else:  # a library fills in lazily, so only look for a user's function in it
                    functions = [value for value in inner if isinstance(value, FunctionType)]
                    self.is_foreign |= not all(map(is_known, functions))
        return used

    def _value(self, value: object, depth: int = 0) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Program):
            value = value.function
        if isinstance(value, type | FunctionType):
            name = f"{value.__module__}.{value.__qualname__}"
            self.is_foreign |= not is_known(value)
            if _package(value) == "jaxfish":
                self.reached.append(value)
                return name
        else:
            name = self._value(type(value))
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        if isinstance(value, type) or self.is_foreign or depth == _DEEPEST:
            return name
        parts = [self._value(part, depth + 1) for part in _parts(value)]
        return f"{name}{sorted(parts) if isinstance(value, set | frozenset) else parts}"


def _parts(value: object) -> list:
    """What a container holds, or a decorator wraps."""
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [part for item in list(value.items()) for part in item]
    if isinstance(value, jax.Array):
        return [np.asarray(value)]
    if isinstance(value, FunctionType):
        return [inner for inner in _closure(value) if isinstance(inner, FunctionType)]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if _package(type(value)) == "jaxfish":
        return [getattr(value, "__dict__", None)]
    if _package(type(value)) == "typing":  # aliases pass every attribute on
        return []
    return [getattr(value, name, None) for name in _WRAPPED]


def _closure(function: FunctionType) -> list:
    return [cell.cell_contents for cell in function.__closure__ or ()]


@functools.cache
def _instructions(code: CodeType) -> tuple[str, tuple[str, ...]]:
    """A digest of the bytecode, and the names that it and the functions inside it look up."""
    names, constants = set(code.co_names), []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            constant, inner = _instructions(constant)
            names.update(inner)
        is_set = isinstance(constant, frozenset)
        constants.append(sorted(map(repr, constant)) if is_set else constant)
    digest = hashlib.sha256(code.co_code + repr((code.co_names, constants)).encode())
    return digest.hexdigest(), tuple(sorted(names))


def _package(code: object) -> str:
    if isinstance(code, Program):
        code = code.function
    if isinstance(code, FunctionType):  # `functools.wraps` copies `__module__`, but not this
        module = code.__globals__.get("__name__", code.__module__)
    else:
        module = code.__name__ if isinstance(code, ModuleType) else code.__module__
    return str(module).partition(".")[0]
