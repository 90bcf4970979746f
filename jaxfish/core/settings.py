"""Everything that is done one way on a CPU and another on an accelerator."""

from typing import NamedTuple

import jax


class Settings(NamedTuple):
    """
    Attributes:
        chunk_nodes: how many nodes search for their controls in step with each other.
        threads: whether Python shares the nodes among threads, in batches of one fixed size.
        numpy_reads: whether NumPy reads a solution's tables, which it can do without a copy.
        newton_guess: whether a large grid first tries one Newton step at each node.
        points_in_turn: whether an expectation takes its quadrature points one after another.
        fits_in_turn: whether `vmap` takes state-space fits one after another.
        paths: how many sample paths are in progress at once.
        replicates: how many replicates of the closed loop are in progress at once.
    """

    chunk_nodes: int
    threads: bool
    numpy_reads: bool
    newton_guess: bool
    points_in_turn: bool
    fits_in_turn: bool
    paths: int
    replicates: int


# A CPU wants work that stays in its cache, and few nodes waiting for a chunk's slowest search.
CPU = Settings(
    chunk_nodes=2**8,
    threads=True,
    numpy_reads=True,
    newton_guess=True,
    points_in_turn=True,
    fits_in_turn=True,
    paths=2**14,
    replicates=50,
)
# An accelerator wants few, large kernels.
ACCELERATOR = Settings(
    chunk_nodes=2**22,
    threads=False,
    numpy_reads=False,
    newton_guess=False,
    points_in_turn=False,
    fits_in_turn=False,
    paths=2**16,
    replicates=4096,
)


def settings() -> Settings:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
