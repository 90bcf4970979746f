"""Compiled programs: `jit` over models, compiled ahead in threads, and kept between processes.

Outside a program, JAX compiles each operation by itself, at some 30 ms apiece. So all array work
on a user's path is inside one, and what lies between programs is plain Python or NumPy.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, ClassVar, Generic, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxfish.core.xla import jit_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, jax.core.Tracer, np.ndarray, np.generic, jax.ShapeDtypeStruct)
_MOST_REMEMBERED = 4096  # as in JAX's own tables; each fresh lambda of a user's takes a place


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


Executable: TypeAlias = Callable[[list], _Returned]
Preparation: TypeAlias = Callable[[], Executable | None]


class Store(Protocol):
    """Where programs outlive the process. `keep_compiled` installs one."""

    def prepare(self, program: "Program", structure: Structure, arrays: list) -> Preparation | None:
        """The loading or compiling that is left for any thread; None leaves the call to `jit`.

        That work gives None if it fails, and the store may then be asked again.
        """

    def note_tracing(self, program: "Program", structure: Structure) -> None:
        """Be told that JAX will remember what this code does now."""


class Program(Generic[Arguments, Result]):
    """A compiled function. Arrays are traced, and all other leaves of the arguments are static."""

    store: ClassVar[Store | None] = None

    def __init__(self, function: Callable[Arguments, Result]):
        self.function, self.jitted = function, self.new_jit()
        self._was_compiled_ahead = False
        functools.update_wrapper(self, function, updated=())

    def new_jit(self) -> jax.stages.Wrapped:
        """The function of a structure and its arrays, under a `jit` that has seen no call."""

        def flat(structure: Structure, arrays: list) -> _Returned:
            if Program.store is not None:
                Program.store.note_tracing(self, structure)
            arguments, keywords = structure.filled(arrays)
            return _Returned(*split(self.function(*arguments, **keywords)))

        flat.__name__ = self.function.__name__
        return jax.jit(flat, static_argnums=0)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        structure, arrays = split((arguments, keywords))
        executable = None
        if (Program.store or self._was_compiled_ahead) and _may_bypass_jit(arrays):
            executable = self._prepared(structure, arrays, ahead=False).result()
        returned = executable(arrays) if executable else self.jitted(structure, arrays)
        return returned.structure.filled(returned.arrays)

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def compile_ahead(self, *arguments: Any, **keywords: Any) -> None:
        """Trace now and compile in a thread. A `jax.ShapeDtypeStruct` may stand for an array."""
        structure, arrays = split((arguments, keywords))
        if _may_bypass_jit(arrays):
            self._was_compiled_ahead = True
            self._prepared(structure, arrays, ahead=True)

    def _prepared(
        self, structure: Structure, arrays: list, ahead: bool
    ) -> "Future[Executable | None]":
        """The executable for such a call, or None for `jit`. The first to ask sets it going."""
        memo, key = jit_state.memo_for_settings(), (self, structure, signature(arrays))
        if (known := memo.get(key)) is not None:
            return known
        future: Future[Executable | None] = Future()
        if (known := memo.setdefault(key, future)) is not future:
            return known
        if len(memo) > _MOST_REMEMBERED:
            memo.pop(list(memo)[0], None)  # noqa: RUF015 (other threads may be adding to it)

        def finish(work: Preparation) -> None:
            executable = None
            try:
                executable = work()
            finally:
                # After a failure, those who wait meet the error for themselves, in `jit`.
                if executable is None and stored:
                    memo.pop(key, None)
                future.set_result(executable)

        try:
            stored = Program.store and Program.store.prepare(self, structure, arrays)
            if ahead:
                work = stored or _compiling_for_jit(self.jitted.lower(structure, arrays))
                in_background(functools.partial(finish, work))
            else:
                finish(stored or (lambda: None))
        except BaseException:
            memo.pop(key, None)
            if not future.done():
                future.set_result(None)
            raise
        return future


program = Program


def _compiling_for_jit(lowered: jax.stages.Lowered) -> Preparation:
    def work() -> None:
        lowered.compile()  # `jit` finds the result in JAX's own table

    return work


def _may_bypass_jit(arrays: list) -> bool:
    config: Any = jax.config
    if not jit_state.AVAILABLE or config.jax_disable_jit:
        return False
    if config.jax_debug_nans or config.jax_debug_infs:
        return False
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    return jit_state.outside_transformations() or runs_now()


def signature(arrays: list) -> tuple[tuple[Any, jax.sharding.Sharding | None], ...]:
    """Each array's shape and type, and its place if it is tied to one."""
    return tuple((jax.typeof(array), _place(array)) for array in arrays)


def _place(array: Any) -> jax.sharding.Sharding | None:
    if isinstance(array, jax.ShapeDtypeStruct) or getattr(array, "committed", False):
        return array.sharding
    return None


def in_background(work: Callable[[], Result]) -> "Future[Result]":
    """`work` in a thread of its own, in the caller's precision."""
    future: Future[Result] = Future()
    is_double = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def run() -> None:
        try:
            with jax.enable_x64(is_double):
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
