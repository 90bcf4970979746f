"""Compiled programs: `jit` over models, compiled ahead in threads, and kept between processes.

Outside a program, JAX compiles each operation by itself, at some 30 ms apiece. So all array work
on a user's path is inside one, and what lies between programs is plain Python or NumPy.
"""

import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, ClassVar, Generic, NamedTuple, ParamSpec, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxfish.core.jit import jit_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_ARRAYS = (jax.Array, jax.core.Tracer, np.ndarray, np.generic)
MOST_REMEMBERED = 4096  # as in JAX's own tables; each fresh lambda of a user's takes a place
_LESS_OPTIMISING = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}

_rehearsing = contextvars.ContextVar("rehearsing", default=False)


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

    def whole(self) -> PyTree:
        return self.structure.filled(self.arrays)

    def tree_flatten(self) -> tuple[list, Structure]:
        return self.arrays, self.structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, arrays: list) -> "_Returned":
        return cls(structure, list(arrays))


Executable: TypeAlias = Callable[[list], _Returned]


class Preparation(NamedTuple):
    """A traced call: the shapes of its results, and the compiling that is left for any thread."""

    shapes: _Returned
    finish: Callable[[], Executable | None]  # None leaves the call to `jit`


class _Prepared(NamedTuple):
    shapes: _Returned | None
    executable: "Future[Executable | None]"


class Store(Protocol):
    """Where programs outlive the process. `keep_compiled` installs one."""

    def prepare(self, program: "Program", structure: Structure, arrays: list) -> Preparation | None:
        """The call, loaded or traced; None if the store cannot tell it from others."""

    def note_tracing(self, program: "Program", structure: Structure) -> None:
        """Be told that JAX will remember what this code does now."""


class Program(Generic[Arguments, Result]):
    """A compiled function. Arrays are traced, and all other leaves of the arguments are static."""

    store: ClassVar[Store | None] = None

    def __init__(
        self,
        function: Callable[Arguments, Result],
        is_brief: bool = False,
        options: dict | None = None,
    ):
        self.function, self._is_brief, self._options = function, is_brief, options
        self.jitted = self.new_jit()
        self._was_rehearsed = False
        functools.update_wrapper(self, function, updated=())

    def new_jit(self) -> jax.stages.Wrapped:
        """The function of a structure and its arrays, under a `jit` that has seen no call."""

        def flat(structure: Structure, arrays: list) -> _Returned:
            if Program.store is not None:
                Program.store.note_tracing(self, structure)
            arguments, keywords = structure.filled(arrays)
            return _Returned(*split(self.function(*arguments, **keywords)))

        flat.__name__ = self.function.__name__
        return jax.jit(flat, static_argnums=0, compiler_options=self._options)

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        structure, arrays = split((arguments, keywords))
        if rehearsing():
            return self._rehearse(structure, arrays)
        return self._executable(structure, arrays)(arrays).whole()

    def bound(self, *first: PyTree) -> Callable[..., Result]:
        """The program with its first arguments given, for many calls that spend little on them.

        The other arguments hold only arrays, and keep the structure and shapes of the first call.
        """
        given = split(first)[1]
        executable: Executable | None = None

        def call(*others: PyTree) -> Result:
            nonlocal executable
            if executable is None:
                structure, arrays = split(((*first, *others), {}))
                if rehearsing():
                    return self._rehearse(structure, arrays)
                executable = self._executable(structure, arrays)
            return executable(given + jax.tree.leaves(others)).whole()

        return call

    def uses(self, operation: str, *arguments: PyTree) -> bool:
        """Whether the program for these arguments holds an operation of StableHLO's."""
        structure, arrays = split((arguments, {}))
        return _holds(self, operation, structure, signature(arrays))

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def _executable(self, structure: Structure, arrays: list) -> Executable:
        through_jit = functools.partial(self.jitted, structure)
        if not (Program.store or self._was_rehearsed) or not _may_bypass_jit(arrays):
            return through_jit
        memo, key = jit_state.memo_for_settings(), (self, structure, signature(arrays))
        if (known := memo.get(key)) is None:
            work = Program.store and Program.store.prepare(self, structure, arrays)
            known = _Prepared(work.shapes if work else None, Future())
            known.executable.set_result(work.finish() if work else None)
            _remember(key, known)
        # After a failure in a thread, the caller meets the error for itself, in `jit`.
        return (not known.executable.exception() and known.executable.result()) or through_jit

    def _rehearse(self, structure: Structure, arrays: list) -> Result:
        """Trace now and compile in a thread. Gives zeros in place of the results."""
        self._was_rehearsed = True
        key = self, structure, signature(arrays)
        known = jit_state.memo_for_settings().get(key)
        if known is None or known.shapes is None:
            work = _with_rehearsing(False, self._traced, structure, arrays)
            known = _Prepared(work.shapes, _in_background(work.finish))
            _remember(key, known)
        return known.shapes.structure.filled(list(map(_zeros_like, known.shapes.arrays)))

    def _traced(self, structure: Structure, arrays: list) -> Preparation:
        if work := Program.store and Program.store.prepare(self, structure, arrays):
            return work
        lowered = self.jitted.lower(structure, arrays)

        def finish() -> Executable | None:
            if self._is_brief:
                return lowered.compile(dict(_LESS_OPTIMISING))
            lowered.compile()  # `jit` finds the result in JAX's own table
            return None

        return Preparation(lowered.out_info, finish)


program = Program


def _zeros_like(array: jax.ShapeDtypeStruct) -> np.ndarray | jax.ShapeDtypeStruct:
    """NumPy cannot hold a random key, so its shape stands for it."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return array if is_key else np.zeros(array.shape, array.dtype)


def brief_program(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    """A program that is much code and little work, so that a rehearsal optimises it less."""
    return Program(function, is_brief=True)


def wide_program(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    """A program that only Python calls, and that is bound by arithmetic.

    It may use AVX-512, which XLA avoids by default. That saves a quarter of a search.
    """
    return Program(function, options={"xla_cpu_prefer_vector_width": 512})


@functools.lru_cache(maxsize=MOST_REMEMBERED)
def _holds(owner: Program, operation: str, structure: Structure, kinds: tuple["Kind", ...]) -> bool:
    shapes = [jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=k.weak_type) for k in kinds]
    return f"stablehlo.{operation}" in owner.jitted.lower(structure, shapes).as_text()


def rehearse(driver: Callable[..., object], *arguments: PyTree) -> None:
    """Start compiling all the programs that `driver(*arguments)` will call, side by side.

    In a rehearsal a program is traced but not run, and returns zeros.
    """
    structure, arrays = split(arguments)
    if not _may_bypass_jit(arrays):
        return
    if (key := (driver, structure, signature(arrays))) not in jit_state.memo_for_settings():
        _with_rehearsing(True, driver, *arguments)
        _remember(key, None)


def rehearsing() -> bool:
    return _rehearsing.get()


def _with_rehearsing(flag: bool, function: Callable[..., Result], *arguments: PyTree) -> Result:
    token = _rehearsing.set(flag)
    try:
        return function(*arguments)
    finally:
        _rehearsing.reset(token)


def _remember(key: Hashable, value: _Prepared | None) -> None:
    memo = jit_state.memo_for_settings()
    memo[key] = value
    if len(memo) > MOST_REMEMBERED:
        memo.pop(list(memo)[0], None)  # noqa: RUF015 (other threads may be adding to it)


def _may_bypass_jit(arrays: list) -> bool:
    config: Any = jax.config
    if not jit_state.AVAILABLE or config.jax_disable_jit:
        return False
    if config.jax_debug_nans or config.jax_debug_infs:
        return False
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    return runs_now()


class Kind(NamedTuple):
    """What an executable requires of an array. `place` is None unless the array is tied to one."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool
    place: jax.sharding.Sharding | None


def signature(arrays: list) -> tuple[Kind, ...]:
    return tuple(map(_kind, arrays))


def _kind(array: jax.Array | np.ndarray) -> Kind:
    if isinstance(array, np.ndarray | np.generic):
        is_weak = getattr(array, "weak_type", False)  # JAX's own subclass may be
        return Kind(array.shape, jax.dtypes.canonicalize_dtype(array.dtype), is_weak, None)
    own = jax.typeof(array)
    return Kind(own.shape, own.dtype, own.weak_type, array.sharding if array.committed else None)


def _in_background(work: Callable[[], Result]) -> "Future[Result]":
    """`work` in a thread of its own, in the caller's precision."""
    future: Future[Result] = Future()
    in_float64 = jax.enable_x64.value

    def run() -> None:
        try:
            with jax.enable_x64(in_float64):
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def runs_now(*trees: PyTree) -> bool:
    """Whether Python can see the results of work on `trees`: no `jit`, `vmap` or `grad` is on."""
    if jit_state.AVAILABLE and jit_state.outside_transformations():
        return True
    # Inside `jit` even work on constants is put off, and `device_put` shows that without compiling.
    leaves = [jax.device_put(np.False_), *jax.tree.leaves(trees)]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
