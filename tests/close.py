import jax
import numpy as np
import pytest


def close_to(expected, **tolerances):
    """`pytest.approx`, which does not itself take JAX arrays."""
    expected, tolerances = jax.tree.map(lambda a: np.asarray(a).tolist(), (expected, tolerances))
    return pytest.approx(expected, **tolerances)
