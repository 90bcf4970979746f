"""The Markov chain that a scheme makes of a controlled process, held without a matrix."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxfish.control.chains.halo import reader
from jaxfish.control.grids.axis import take
from jaxfish.control.grids.nodes import shifted
from jaxfish.core.model import Scalars


class Jump(NamedTuple):
    """A move to the node with flat index `target`, at `rate` per year."""

    target: Array
    rate: Array


def stacked(jumps: tuple[Jump, ...]) -> Jump:
    """All the jumps as rows over the flattened grid. One operation on them compiles sooner."""
    return Jump(*(jnp.stack(part).reshape(len(jumps), -1) for part in zip(*jumps, strict=True)))


class Moves(NamedTuple):
    """What a control adds to a `Chain`, at one node or at all of them."""

    steps: Scalars
    jumps: tuple[Jump, ...]
    ending: Array | None = None
    spread: Jump | None = None


class Flows(NamedTuple):
    """What a control brings about. The reward includes the payoffs of `moves.ending`."""

    reward: Array
    moves: Moves


class Noise(eqx.Module):
    """What happens whatever the control.

    Attributes:
        diffusion, sudden: the jumps that imitate a diffusion, and those of the problem's `jumps`.
        ending, income: the rate at which those stop the problem, and the payoff that this brings.
        reach, devices: as a `Chain`'s.
    """

    diffusion: tuple[Jump, ...] = ()
    sudden: tuple[Jump, ...] = ()
    ending: Array | None = None
    income: Array | None = None
    reach: int | None = eqx.field(default=None, static=True)
    devices: int = eqx.field(default=1, static=True)

    @property
    def jumps(self) -> tuple[Jump, ...]:
        return self.diffusion + self.sudden

    def joined(self, flows: Flows, periodic: tuple[int, ...]) -> tuple[Array, "Chain"]:
        """The whole reward and chain, under a control that has these `flows`."""
        reward, (steps, jumps, ending, spread) = flows
        if self.ending is not None:
            ending = self.ending if ending is None else ending + self.ending
        reach = None if jumps else self.reach
        chain = Chain(steps, jumps + self.jumps, periodic, ending, spread, reach, self.devices)
        return (reward if self.income is None else reward + self.income), chain


class Chain(eqx.Module):
    """Transition rates, in arrays shaped like the grid.

    `steps` has one array per axis, or none: the rate to the next node up where it is positive,
    and to the next node down where it is negative. `jumps` go anywhere. A year's transition has too
    many to list, so `spread` holds them along a last axis. `ending` is the rate of stopping, which
    is a move to a value of zero.

    If all the jumps stand for a diffusion, `reach` is the most cells that one crosses on any axis.
    It is 1 only if each goes along one axis, to a neighbour. The `devices` share the first axis.
    """

    steps: Scalars
    jumps: tuple[Jump, ...]
    periodic: tuple[int, ...] = eqx.field(static=True)
    ending: Array | None = None
    spread: Jump | None = None
    reach: int | None = eqx.field(default=None, static=True)
    devices: int = eqx.field(default=1, static=True)

    def as_jumps(self) -> tuple[Jump, ...]:
        """The listed jumps, and then the steps as jumps."""
        moves = list(self.jumps)
        for axis, rate in enumerate(self.steps):
            index = jnp.arange(rate.size, dtype=jnp.int32).reshape(rate.shape)
            above, below = (jnp.roll(index, shift, axis) for shift in (-1, 1))
            moves.append(Jump(jnp.where(rate > 0, above, below), abs(rate)))
        return tuple(moves)

    def leaving_rate(self) -> Array:
        rates = [*map(abs, self.steps), *(jump.rate for jump in self.jumps)]
        rates += [] if self.spread is None else [self.spread.rate.sum(axis=-1)]
        rates += [] if self.ending is None else [self.ending]
        return sum(rates[1:], rates[0])

    def expected(self, values: Array, base: Array | float = 0.0) -> Array:
        """Σ rate × (value at the target - `base`), from each node."""
        total = jnp.zeros_like(values)
        for axis, rate in enumerate(self.steps):
            above, below = (shifted(values, axis, s, axis in self.periodic) for s in (1, -1))
            total += abs(rate) * (jnp.where(rate > 0, above, below) - base)
        total = self._with_jumps(total, values, base)
        if self.spread is not None:
            target, rate = self.spread
            time_corrections = jnp.broadcast_to(base, values.shape)[..., None]
            total += jnp.sum(rate * (take(values.ravel(), target) - time_corrections), axis=-1)
        return total if self.ending is None else total - self.ending * base

    def _with_jumps(self, total: Array, values: Array, base: Array | float) -> Array:
        read = reader(values, self.devices, self.reach, 0 in self.periodic)
        for target, rate in self.jumps:
            total += rate * (read(target) - base)
        return total

    def inflow(self, mass: Array) -> Array:
        """The transpose of `expected`: Σ rate × mass at the source, into each node."""
        total = jnp.zeros_like(mass)
        for axis, rate in enumerate(self.steps):
            for step in (1, -1):
                moving = jnp.maximum(step * rate, 0) * mass
                total += shifted(moving, axis, -step, axis in self.periodic)
        if self.jumps and self.devices > 1:
            _, back = jax.vjp(lambda values: self._with_jumps(total, values, 0.0), mass)
            return total + back(mass)[0]
        if self.spread is not None:
            target, moving = self.spread.target, self.spread.rate * mass[..., None]
        elif self.jumps:
            target, rate = stacked(self.jumps)
            moving = rate * mass.reshape(1, -1)
        else:
            return total
        return total.ravel().at[target].add(moving, mode="promise_in_bounds").reshape(mass.shape)

    def generator(self, values: Array) -> Array:
        """The expected rate of change of `values`."""
        return self.expected(values, values)

    def residual(self, reward: Array, discount: Array, values: Array) -> Array:
        """Of the HJB equation under this chain's policy: zero if `values` are that policy's."""
        return reward + self.generator(values) - discount * values

    def scaled(self, factor: Array, dtype: DTypeLike) -> "Chain":
        """The chain with each node's rates multiplied by its `factor`."""
        steps = tuple((rate * factor).astype(dtype) for rate in self.steps)
        jumps = tuple(Jump(target, (rate * factor).astype(dtype)) for target, rate in self.jumps)
        ending, spread = self.ending, self.spread
        if ending is not None:
            ending = (ending * factor).astype(dtype)
        if spread is not None:
            spread = Jump(spread.target, (spread.rate * factor[..., None]).astype(dtype))
        return Chain(steps, jumps, self.periodic, ending, spread, self.reach, self.devices)
