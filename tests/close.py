import jax
import numpy as np
import pytest


def close_to(expected, **tolerances):
    """`pytest.approx`, which does not itself take JAX arrays."""
    return pytest.approx(jax.tree.map(lambda a: np.asarray(a).tolist(), expected), **tolerances)
