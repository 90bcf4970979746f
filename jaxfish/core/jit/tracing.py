"""For code that runs in NumPy when it is called plainly, and in JAX when it is transformed."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Concatenate

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, PyTree

from jaxfish.core.errors import Tree
from jaxfish.core.jit.programs import Arguments, Result, program, rehearsing, runs_now, split
from jaxfish.core.settings import settings
from jaxfish.core.xla.fusion import anywhere

_LARGE = 50_000  # numbers in an array; a smaller one is quickly brought to the host


def is_transformed() -> bool:
    """Whether `jit`, `vmap` or `grad` is on, even if all that it traces is hidden in a closure."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def stays_on_device(*trees: PyTree) -> bool:
    """Whether work on `trees` should be a program, because a trip to the host would take longer."""
    sizes = (getattr(leaf, "size", 0) for leaf in jax.tree.leaves(trees))
    return any(size > _LARGE for size in sizes) and not settings().numpy_reads


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy, which compiles nothing, or `jax.numpy` if anything in `trees` is traced."""
    return jnp if is_traced(*trees) else np


def numpy_unless_traced(
    function: Callable[Concatenate[ModuleType, Arguments], Result],
) -> Callable[Arguments, Result]:
    """Supply the first argument, `xp`: `numpy`, or `jax.numpy` under `jit`, `vmap` or `grad`.

    A sum over a few thousand cells takes NumPy microseconds. As a program it would take a tenth
    of a second to compile, and again for each shape. The results are JAX arrays either way.
    """

    @program
    @functools.wraps(function)
    def traced(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(jnp, *arguments, **keywords)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        structure, arrays = split((arguments, keywords))
        if is_traced(arrays) or stays_on_device(arrays):
            return traced(*arguments, **keywords)
        given, named = structure.filled(list(map(np.asarray, arrays)))
        with np.errstate(all="ignore"):  # JAX is silent about NaN, too
            return on_device(function(np, *given, **named))

    return call


def on_device(tree: Tree) -> Tree:
    """`tree` with JAX arrays for NumPy's. Their numbers can still be read inside `jit`."""
    leaves, definition = jax.tree.flatten(tree)
    plain = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, np.ndarray | np.generic)}
    with jax.ensure_compile_time_eval():
        moved = jax.device_put(plain)
    return jax.tree.unflatten(definition, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])


def repeat(
    step: Callable[[Tree], Tree],
    state: Tree,
    done: Callable[[Tree], Array],
    watch: Callable[[Tree], None] | None = None,
) -> Tree:
    """Take steps until `done`: from Python if it can see the state, and else in a compiled loop.

    From Python, `watch` sees each state, and Ctrl-C stops the work between two programs.
    """
    if rehearsing():
        return step(state)
    if not runs_now(state):
        return jax.lax.while_loop(lambda now: ~done(now), step, state)
    while not done(state):
        state = step(state)
        if watch is not None:
            watch(state)
    return state


def backwards(
    step: Callable[[Tree, PyTree], tuple[Tree, PyTree]], state: Tree, rows: PyTree, used: PyTree
) -> tuple[Tree, PyTree]:
    """`jax.lax.scan` from the last of `rows` to the first, from Python if it can see the state.

    `used` is whatever else `step` works on.
    """
    if not runs_now(state, rows, used):
        return jax.lax.scan(step, state, rows, reverse=True)
    rows = jax.tree.map(np.asarray, rows)
    count, tables = len(jax.tree.leaves(rows)[0]), None
    for number in reversed(range(1 if rehearsing() else count)):
        state, found = step(state, jax.tree.map(operator.itemgetter(number), rows))
        if tables is None:
            tables = jax.tree.map(lambda row: np.zeros((count, *row.shape), row.dtype), found)
        for table, row in zip(*map(jax.tree.leaves, (tables, found)), strict=True):
            table[number] = row
    return state, tables


def when(condition: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """The result of `work` if `condition` holds. From Python, it is not compiled until then."""
    if not is_traced(condition):
        return work() if condition else otherwise
    return jax.lax.cond(
        anywhere(condition), lambda: chosen(condition, work(), otherwise), lambda: otherwise
    )


def chosen(condition: Array, one: Tree, other: Tree) -> Tree:
    """`where`, for whole pytrees."""
    where = array_module(condition, one, other).where
    return jax.tree.map(functools.partial(where, condition), one, other)
