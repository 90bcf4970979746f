"""A model's stocks in logarithms, under the fishing that the data imply.

In continuous time, a stock grows by its drift with no control, less F. So the controls may be
catches or efforts alike. In years, a control must be one of the `FORMS`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.problems.problem import ControlProblem, DiscreteProblem
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.model import Control, Scalar, State, as_array

StockModel: TypeAlias = ControlProblem | DiscreteProblem

# The control that takes a share of a stock in a year.
FORMS: dict[str, Callable[[Scalar, Scalar], Scalar]] = {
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
        takes_from = np.arange(self.stocks)[:, None] == np.array(self.caught_from)[None]
        return as_array(takes_from, bool) @ by_catch


class Dynamics(eqx.Module):
    """A model, and how its catches are taken."""

    model: StockModel
    fishery: Fishery = eqx.field(static=True)

    @property
    def in_years(self) -> bool:
        return isinstance(self.model, DiscreteProblem)

    def rates(self, log_f: Array) -> Array:
        """Catch over stock: F itself, or in years the share that F takes."""
        return -jnp.expm1(-jnp.exp(log_f)) if self.in_years else jnp.exp(log_f)

    def surplus(self, x: State) -> State:
        """A year's growth of unfished stocks, without noise."""
        model, u = self.model, jnp.zeros(self.fishery.controls)
        if isinstance(model, DiscreteProblem):
            return next_stocks(model, x, u, jnp.zeros(model.shocks)) - x
        return drift_of(model, x, u)

    def change(self, log_x: State, rates: Array) -> tuple[State, Float[Array, "stock noise"]]:
        """The mean yearly change in log stocks, and its response to each standard normal.

        In years that is the first-order response, which is exact for lognormal noise.
        """
        model, x = self.model, jnp.exp(log_x)
        if not isinstance(model, DiscreteProblem):
            noise = jnp.asarray(model.diffusion(x)).reshape(len(x), -1) / x[:, None]
            growth = self.surplus(x) / x - jnp.sum(noise**2, axis=1) / 2
            return growth - self.fishery.by_stock(rates), noise
        taken = zip(self.fishery.forms, rates, self.fishery.caught_from, strict=True)
        u = jnp.stack([FORMS[form](share, x[stock]) for form, share, stock in taken])

        def logs(shock: Array) -> tuple[State, State]:
            found = jnp.log(next_stocks(model, x, u, shock))
            return found, found

        noise, following = jax.jacfwd(logs, has_aux=True)(jnp.zeros(model.shocks))
        return following - log_x, noise


def drift_of(model: ControlProblem, x: State, u: Control) -> State:
    """A user's method may return a list, or a bare number for one stock."""
    return jnp.asarray(model.drift(x, u)).reshape(x.shape)


def next_stocks(model: DiscreteProblem, x: State, u: Control, shock: Array) -> State:
    """As `drift_of`, for a model in years."""
    return jnp.asarray(model.transition(x, u, shock)).reshape(x.shape)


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
