"""A problem as the solver sees it: functions of scalars, with their shapes and coupling known."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.problem import ControlProblem
from jaxfish.control.problems.scalarise import scalarised
from jaxfish.control.problems.switches import switches
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Scalars


class Group(NamedTuple):
    """Controls that must be chosen together, and the states that they move."""

    controls: tuple[int, ...]
    states: tuple[int, ...]


class Structure(NamedTuple):
    """What is read from a problem's code, and holds whatever its parameters are.

    Attributes:
        moved_by: for each state, the controls that enter its drift.
        is_smooth: whether the drift and reward are sure to have no kink or step in the controls.
        switches: which of `all_switches` depend on a control.
        has_jvp: whether JAX can differentiate them by the controls in forward mode.
        noise_axes: for each Brownian motion, the states that it moves.
        closes_over_tracers: whether the code uses a traced number that is not one of the fields.
    """

    states: int
    controls: int
    has_closed_form: bool
    groups: tuple[Group, ...]
    moved_by: tuple[frozenset[int], ...]
    drift_is_affine: bool
    is_smooth: bool
    switches: tuple[int, ...]
    has_jvp: bool
    noise_axes: tuple[tuple[int, ...], ...]
    closes_over_tracers: bool


class Pointwise(eqx.Module):
    """Takes and returns tuples of scalars where the problem has short vectors."""

    problem: ControlProblem
    structure: Structure = eqx.field(static=True)

    @property
    def states(self) -> int:
        return self.structure.states

    @property
    def controls(self) -> int:
        return self.structure.controls

    @property
    def noises(self) -> int:
        return len(self.structure.noise_axes)

    @property
    def moved_by(self) -> tuple[frozenset[int], ...]:
        return self.structure.moved_by

    @property
    def all_controls(self) -> Group:
        moved = tuple(i for i, controls in enumerate(self.moved_by) if controls)
        return Group(tuple(range(self.controls)), moved)

    def drift(self, x: Scalars, u: Sequence[Array]) -> Scalars:
        return _cached_call(self.problem, "drift", x, tuple(u))[0]

    def reward(self, x: Scalars, u: Sequence[Array]) -> Array:
        return _cached_call(self.problem, "reward", x, tuple(u))[0][0]

    def switches(self, x: Scalars, u: Sequence[Array]) -> Scalars:
        """Numbers that are zero where the drift or reward has a kink or step in a control."""
        found = _cached_switches(self.problem, x, tuple(u)) if self.structure.switches else []
        return tuple(found[k] for k in self.structure.switches)

    def bounds(self, x: Scalars) -> list[Scalars]:
        return _cached_call(self.problem, "control_bounds", x)

    def idle(self, x: Scalars) -> Scalars:
        """The allowed control that is nearest to doing nothing."""
        return tuple(jnp.clip(0, low, high) for low, high in zip(*self.bounds(x), strict=True))

    def best_control(self, x: Scalars, costate: Scalars) -> Scalars:
        return _cached_call(self.problem, "best_control", x, costate)[0]

    def shocks(self, x: Scalars) -> list[Scalars]:
        """The columns of the diffusion matrix: one for each Brownian motion."""
        if not self.noises:
            return []
        (entries,) = _cached_call(self.problem, "diffusion", x)
        return [entries[column :: self.noises] for column in range(self.noises)]


def as_arrays(problem: ControlProblem, method: str, *vectors: Array) -> list[Array] | None:
    result = getattr(problem, method)(*vectors)
    if result is None:
        return None
    parts = result if method == "control_bounds" else [result]
    return [jnp.asarray(part).astype(vectors[0].dtype) for part in parts]


def by_entry(problem: ControlProblem, method: str, *vectors: Scalars) -> list[Scalars]:
    with jax.default_matmul_precision("highest"):
        outputs = scalarised(lambda *v: as_arrays(problem, method, *v), *vectors)
    return [tuple(map(jnp.asarray, output)) for output in outputs]


def all_switches(problem: ControlProblem, x: Scalars, u: Scalars) -> list[Array]:
    def both(x: Array, u: Array) -> list[list[Array] | None]:
        return [as_arrays(problem, method, x, u) for method in ("drift", "reward")]

    with jax.default_matmul_precision("highest"):
        return switches(both, x, u)


# These are traced once, however often the search calls them.
_cached_call, _cached_switches = program(by_entry), program(all_switches)


def replaced(
    entries: Sequence[Array], positions: Sequence[int], values: Sequence[Array] | Array
) -> Scalars:
    """`entries` with new values at some positions."""
    changes = {position: values[k] for k, position in enumerate(positions)}
    return tuple(changes.get(i, entry) for i, entry in enumerate(entries))
