"""Everything that is done one way on a CPU and another on an accelerator."""

import os
from typing import NamedTuple

import jax

VARIABLE = "JAXFISH_SETTINGS"  # "cpu" or "accelerator"; set it before anything is compiled


class Settings(NamedTuple):
    """How work is laid out for one kind of device.

    Attributes:
        chunk_nodes: how many nodes search for their controls in step with each other.
        threads: whether Python shares nodes and batches among threads.
        numpy_reads: whether NumPy works on large tables, which it can do without a copy.
        newton_guess: whether a large grid first tries one Newton step at each node.
        search_steps: how many steps a search takes before it asks whether it is done, since an
            accelerator's answer must go to the host and back.
        nodes_in_turn: whether the linear solver takes nodes one after another.
        points_in_turn: whether an expectation takes its quadrature points one after another.
        fits_in_turn: whether `vmap` takes state-space fits one after another.
        paths: how many sample paths are in progress at once, on one device or thread.
        replicates: the same for replicates of the closed loop.
    """

    chunk_nodes: int
    threads: bool
    numpy_reads: bool
    newton_guess: bool
    search_steps: int
    nodes_in_turn: bool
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
    search_steps=1,
    nodes_in_turn=True,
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
    search_steps=4,
    nodes_in_turn=False,
    points_in_turn=False,
    fits_in_turn=False,
    paths=2**16,
    replicates=4096,
)


def default_device() -> jax.Device:
    """The device that JAX computes on, unless an array is tied to another."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def has_float64() -> bool:
    """Whether the default device computes in float64. Apple's refuses, and a TPU only emulates."""
    return default_device().platform.lower() not in ("metal", "mps", "tpu")


def settings() -> Settings:
    """Those that the environment names, or else those that suit the default device."""
    name = os.environ.get(VARIABLE) or (
        "cpu" if default_device().platform == "cpu" else "accelerator"
    )
    if name not in ("cpu", "accelerator"):
        raise ValueError(f"{VARIABLE} must be cpu or accelerator, not {name!r}.")
    return CPU if name == "cpu" else ACCELERATOR
