"""A problem as the solver sees it: functions of scalars, with their shapes and coupling known."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.methods import Methods, all_switches, by_entry, comparisons
from jaxfish.control.problems.problem import DiscreteProblem, Problem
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
        stops: whether the problem has `stopped`.
        stops_sharply: whether that reads a state which no diffusion or shock moves.
        jumps: how many kinds of jump it has.
        shock_steps: for each yearly shock, which comparisons in the transition turn on it alone.
        shocked: the states that the yearly shocks reach.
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
    stops: bool
    stops_sharply: bool
    jumps: int
    shock_steps: tuple[tuple[int, ...], ...]
    shocked: tuple[int, ...]


class Pointwise(eqx.Module):
    """Takes and returns tuples of scalars where the problem has short vectors.

    Attributes:
        time: None unless some method declares it.
        horizon_rate: one over the horizon, or None without one. It acts as a further discount.
    """

    problem: Problem
    structure: Structure = eqx.field(static=True)
    time: Array | None = None
    horizon_rate: Array | None = None

    def at(self, time: Array) -> "Pointwise":
        return self if self.time is None else dataclasses.replace(self, time=time)

    @property
    def next_year(self) -> "Pointwise":
        return self if self.time is None else self.at(self.time + 1)

    @property
    def methods(self) -> Methods:
        return Methods(self.problem, self.time)

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.problem, DiscreteProblem)

    @property
    def has_horizon(self) -> bool:
        return self.horizon_rate is not None

    @property
    def discount(self) -> Array:
        """The share of the value that a year's wait takes: a rate, or one less the factor."""
        problem: Any = self.problem
        return 1 - problem.discount_factor if self.is_discrete else problem.discount

    @property
    def effective_discount(self) -> Array:
        """The rate at which the future ceases to count. It is above zero under a horizon too."""
        return self.discount if self.horizon_rate is None else self.discount + self.horizon_rate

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
    def yearly_shocks(self) -> int:
        return len(self.structure.shock_steps)

    @property
    def is_random(self) -> bool:
        return bool(self.noises or self.yearly_shocks or self.structure.jumps)

    @property
    def moved_by(self) -> tuple[frozenset[int], ...]:
        return self.structure.moved_by

    @property
    def all_controls(self) -> Group:
        moved = tuple(i for i, controls in enumerate(self.moved_by) if controls)
        return Group(tuple(range(self.controls)), moved)

    @property
    def trades(self) -> list[tuple[int, int, int]]:
        """Each state, with each two controls that move it, and so can stand in for each other."""
        return [
            (i, j, k)
            for i, controls in enumerate(self.moved_by)
            for j, k in itertools.combinations(sorted(controls), 2)
        ]

    def drift(self, x: Scalars, u: Sequence[Array]) -> Scalars:
        return _cached_call(self.methods, "drift", x, tuple(u))[0]

    def reward(self, x: Scalars, u: Sequence[Array]) -> Array:
        return _cached_call(self.methods, "reward", x, tuple(u))[0][0]

    def switches(self, x: Scalars, u: Sequence[Array]) -> Scalars:
        """Numbers that are zero where the drift or reward has a kink or step in a control."""
        found = _cached_switches(self.methods, x, tuple(u)) if self.structure.switches else []
        return tuple(found[k] for k in self.structure.switches)

    def bounds(self, x: Scalars) -> list[Scalars]:
        return _cached_call(self.methods, "control_bounds", x)

    def idle(self, x: Scalars) -> Scalars:
        """The allowed control that is nearest to doing nothing."""
        return tuple(jnp.clip(0, low, high) for low, high in zip(*self.bounds(x), strict=True))

    def best_control(self, x: Scalars, costate: Scalars) -> Scalars:
        return _cached_call(self.methods, "best_control", x, costate)[0]

    def shocks(self, x: Scalars) -> list[Scalars]:
        """The columns of the diffusion matrix: one for each Brownian motion."""
        if not self.noises:
            return []
        (entries,) = _cached_call(self.methods, "diffusion", x)
        return [entries[column :: self.noises] for column in range(self.noises)]

    def jumps(self, x: Scalars) -> list[tuple[Array, Scalars]]:
        """The rate of each kind of jump, and the state that it leads to."""
        if not self.structure.jumps:
            return []
        rates, targets = _cached_call(self.methods, "jumps", x)
        n = self.states
        return [(rate, targets[k * n : (k + 1) * n]) for k, rate in enumerate(rates)]

    def transition(self, x: Scalars, u: Sequence[Array], shock: Scalars) -> Scalars:
        shocks = [shock] if shock else []
        return _cached_call(self.methods, "transition", x, tuple(u), *shocks)[0]

    def stopped(self, x: Scalars) -> Array:
        if not self.structure.stops:
            return jnp.asarray(False)
        return _cached_call(self.methods, "stopped", x)[0][0] > 0

    def final_value(self, x: Scalars) -> Array:
        return _cached_call(self.methods, "final_value", x)[0][0]

    def comparisons(self, method: str, *vectors: Scalars) -> list[Array]:
        """Numbers that change sign where a comparison in the method changes its answer."""
        return _cached_comparisons(self.methods, method, *vectors)


# These are traced once, however often the search calls them.
_cached_call, _cached_switches = program(by_entry), program(all_switches)
_cached_comparisons = program(comparisons)


def replaced(
    entries: Sequence[Array], positions: Sequence[int], values: Sequence[Array] | Array
) -> Scalars:
    """`entries` with new values at some positions."""
    changes = {position: values[k] for k, position in enumerate(positions)}
    return tuple(changes.get(i, entry) for i, entry in enumerate(entries))
