"""Compiled programs: `jit` over models, compiled ahead in threads, and kept between processes.

Outside a program, JAX compiles each operation by itself, at some 30 ms apiece. So all array work
on a user's path is inside one, and what lies between programs is plain Python or NumPy.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Generic, NamedTuple, ParamSpec, Protocol, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, jax.core.Tracer, np.ndarray, np.generic, jax.ShapeDtypeStruct)


class Structure(NamedTuple):
    """A pytree without its arrays. `others` has each leaf with its type, or None for an array."""

    tree: PyTreeDef
    others: tuple[tuple[type, Hashable] | None, ...]

    def filled(self, arrays: list) -> PyTree:
        remaining = iter(arrays)
        return self.tree.unflatten(
            next(remaining) if other is None else other[1] for other in self.others
        )


def split(tree: PyTree) -> tuple[Structure, list]:
    """What a program is compiled for, and the arrays that it is run on."""
    leaves, definition = jax.tree.flatten(tree)
    others = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return Structure(definition, others), arrays


@jax.tree_util.register_pytree_node_class
class _Returned:
    """A result that crosses `jit` whole, though not all its leaves are arrays."""

    def __init__(self, structure: Structure, arrays: list):
        self.structure, self.arrays = structure, arrays

    def tree_flatten(self) -> tuple[list, Structure]:
        return self.arrays, self.structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, arrays: list) -> "_Returned":
        return cls(structure, list(arrays))


class Store(Protocol):
    """Where programs outlive the process. `io.cache` has the one that `keep_compiled` installs."""

    def find(self, program: "Program", structure: Structure, arrays: list) -> Callable | None:
        """A function of `arrays` that needs no tracing; None leaves the call to `jit`."""


class Program(Generic[Arguments, Result]):
    """A compiled function. Arrays are traced, and all other leaves of the arguments are static."""

    store: Store | None = None

    def __init__(self, function: Callable[Arguments, Result]):
        def flat(structure: Structure, arrays: list) -> _Returned:
            arguments, keywords = structure.filled(arrays)
            return _Returned(*split(function(*arguments, **keywords)))

        flat.__name__ = function.__name__
        self.function, self.jitted = function, jax.jit(flat, static_argnums=0)
        self._compiling: dict[Hashable, Future] = {}
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        structure, arrays = split((arguments, keywords))
        if self._compiling and (ahead := self._compiling.pop(_key(structure, arrays), None)):
            ahead.result()
        stored = self.store and self.store.find(self, structure, arrays)
        returned = stored(arrays) if stored else self.jitted(structure, arrays)
        return returned.structure.filled(returned.arrays)

    def compile_ahead(self, *arguments: Any, **keywords: Any) -> None:
        """Trace now and compile in a thread. A `jax.ShapeDtypeStruct` may stand for an array."""
        structure, arrays = split((arguments, keywords))
        key = _key(structure, arrays)
        if key not in self._compiling:
            self._compiling[key] = in_background(self.jitted.lower(structure, arrays).compile)


program = Program


def _key(structure: Structure, arrays: list) -> Hashable:
    return structure, tuple((array.shape, array.dtype) for array in arrays)


def in_background(work: Callable[[], Result]) -> "Future[Result]":
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def runs_now(*trees: PyTree) -> bool:
    """Whether Python can see the results of work on `trees`: no `jit`, `vmap` or `grad` is on."""
    # Inside `jit` even work on constants is put off, and `device_put` shows that without compiling.
    leaves = [jax.device_put(np.False_), *jax.tree.leaves(trees)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
