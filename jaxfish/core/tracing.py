"""For code that runs in NumPy when it is called plainly, and in JAX when it is transformed."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree


def is_transformed() -> bool:
    """Whether `jit`, `vmap` or `grad` is on, even if all that it traces is hidden in a closure."""
    with jax.core.eval_context():
        plain = get_opaque_trace_state()
    return get_opaque_trace_state() != plain


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy, which compiles nothing, or `jax.numpy` if anything in `trees` is traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return jnp if traced else np
