"""Which arguments can reach which results, read from a function's traced code."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr


def dependence(function: Callable[..., Sequence[Array]], *scalars: PyTree) -> list[frozenset[int]]:
    """For each output of `function`, the positions of the arguments that can reach it."""
    traced = jax.make_jaxpr(function)(*scalars)
    try:
        return _from_jaxpr(traced)
    except AttributeError:  # a JAX whose jaxprs have another form
        return _from_batching(function, scalars)


def closes_over_tracers(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """Whether `function` may use a traced number that is not among its arguments."""
    constants = getattr(jax.make_jaxpr(function)(*arguments), "consts", None)
    return constants is None or any(isinstance(c, jax.core.Tracer) for c in constants)


def _from_jaxpr(traced: "ClosedJaxpr") -> list[frozenset[int]]:
    jaxpr = traced.jaxpr
    reach = {id(var): frozenset([position]) for position, var in enumerate(jaxpr.invars)}

    def sources(var: object) -> frozenset[int]:
        return reach.get(id(var), frozenset())

    for equation in jaxpr.eqns:
        found = frozenset().union(*map(sources, equation.invars))
        reach.update(dict.fromkeys(map(id, equation.outvars), found))
    return [sources(var) for var in jaxpr.outvars]


def _from_batching(
    function: Callable[..., Sequence[Array]], scalars: Sequence[PyTree]
) -> list[frozenset[int]]:
    """Map over one argument at a time, and see which outputs come back mapped."""
    reach: list[set[int]] = [set() for _ in jax.eval_shape(function, *scalars)]

    def look(position: int, *point: Array) -> None:
        observe = jax.custom_batching.custom_vmap(lambda outputs: outputs)

        @observe.def_vmap
        def note(size: int, batched: Sequence[list[bool]], outputs: list[Array]) -> tuple:
            for sources, mapped in zip(reach, batched[0], strict=True):
                sources.update([position] if mapped else [])
            return outputs, batched[0]

        def varied(entry: Array) -> list[Array]:
            return observe(list(function(*point[:position], entry, *point[position + 1 :])))

        jax.vmap(varied)(jnp.stack([point[position]] * 2))

    for position in range(len(scalars)):
        jax.eval_shape(lambda *point, position=position: look(position, *point), *scalars)
    return [frozenset(sources) for sources in reach]
