"""A model's stocks in logarithms, under the fishing that the data imply.

In continuous time, a stock grows by its drift with no control, less F. So the controls may be
catches or efforts alike. In years, a control must be one of the `FORMS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.problems.problem import DiscreteProblem
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import State

# The control that takes a share of a stock in a year.
FORMS: dict[str, Callable[[Any, Any], Any]] = {
    "catch": lambda share, stock: share * stock,
    "share": lambda share, stock: share,
    "f": lambda share, stock: -array_module(share).log1p(-share),
}


class Fishery(NamedTuple):
    """For each column of catches, the stock that it is taken from; and how, in years."""

    stocks: int
    controls: int
    caught_from: tuple[int, ...]
    forms: tuple[str, ...] = ()
    before_growth: tuple[bool, ...] = ()

    @property
    def fished(self) -> list[int]:
        return sorted(set(self.caught_from))

    def by_stock(self, by_catch: Array) -> State:
        return (np.arange(self.stocks)[:, None] == np.array(self.caught_from)[None]) @ by_catch


class Dynamics(eqx.Module):
    model: Any
    fishery: Fishery = eqx.field(static=True)

    @property
    def in_years(self) -> bool:
        return isinstance(self.model, DiscreteProblem)

    def rates(self, log_f: Array) -> Array:
        """Catch over stock: F itself, or in years the share that F takes."""
        return -jnp.expm1(-jnp.exp(log_f)) if self.in_years else jnp.exp(log_f)

    def surplus(self, x: State) -> State:
        """A year's growth of unfished stocks, without noise."""
        u = jnp.zeros(self.fishery.controls)
        if not self.in_years:
            return jnp.asarray(self.model.drift(x, u)).reshape(x.shape)
        return self._next(x, u, jnp.zeros(self.model.shocks)) - x

    def change(self, log_x: State, rates: Array) -> tuple[State, Float[Array, "stock noise"]]:
        """The mean yearly change in log stocks, and its response to each standard normal.

        In years that is the first-order response, which is exact for lognormal noise.
        """
        x = jnp.exp(log_x)
        if not self.in_years:
            noise = jnp.asarray(self.model.diffusion(x)).reshape(len(x), -1) / x[:, None]
            growth = self.surplus(x) / x - jnp.sum(noise**2, axis=1) / 2
            return growth - self.fishery.by_stock(rates), noise
        taken = zip(self.fishery.forms, rates, self.fishery.caught_from, strict=True)
        u = jnp.stack([FORMS[form](share, x[stock]) for form, share, stock in taken])

        def logs(shock: Array) -> tuple[State, State]:
            found = jnp.log(self._next(x, u, shock))
            return found, found

        noise, following = jax.jacfwd(logs, has_aux=True)(jnp.zeros(self.model.shocks))
        return following - log_x, noise

    def _next(self, x: State, u: Array, shock: Array) -> State:
        return jnp.asarray(self.model.transition(x, u, shock)).reshape(x.shape)


def whitened(change: State, noise: Float[Array, "stock noise"]) -> tuple[State, State]:
    """`change` as independent standard normals, and each one's log SD, by Gram and Schmidt.

    For a few stocks, this compiles and runs far faster than a factorisation's third derivatives.
    """
    axes: list[Array] = []
    normals: list[Array] = []
    log_sds = []
    for value, row in zip(change, noise, strict=True):
        for axis, normal in zip(axes, normals, strict=True):
            along = jnp.sum(row * axis)
            value, row = value - along * normal, row - along * axis
        sd = jnp.sqrt(jnp.sum(row**2))
        axes.append(row / sd)
        normals.append(value / sd)
        log_sds.append(jnp.log(sd))
    return jnp.stack(normals), jnp.stack(log_sds)
