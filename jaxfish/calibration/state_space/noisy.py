"""Process noise for a model that has none of its own."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxfish.control.problems.problem import DiscreteProblem, Problem
from jaxfish.core.model import Control, State, parameter
from jaxfish.core.ranges import VOLATILITY
from jaxfish.models.economics import NOISE_UNIT, as_matrix, proportional_noise

FIELD = "process_noise"


def with_process_noise(model: Problem, noise: ArrayLike) -> Problem:
    """`model`, as a subclass of the same name with the matrix of volatilities `process_noise`.

    Stock i changes by stock_i Σ_k noise[i, k] dW_k, or in years by a lognormal factor of mean 1.
    """
    noisy: Problem = object.__new__(_noisy_class(type(model)))
    vars(noisy).update(vars(model), **{FIELD: as_matrix(noise)})
    return noisy


def with_fitted(model: Any, values: dict[str, Any]) -> Any:
    """`model` with these parameters, among which may be a process noise that a fit gave it."""
    if FIELD in values and isinstance(model, Problem) and not hasattr(model, FIELD):
        model = with_process_noise(model, values[FIELD])
    return model.replace(**values)


@functools.cache
def _noisy_class(kind: Any) -> type:
    """The subclass is made at run time, so no type can be written for `kind` or `self`."""

    def diffusion(self: Any, x: State) -> Array | None:
        return proportional_noise(self.process_noise, x)

    def transition(self: Any, x: State, u: Control, shock: Array) -> State:
        noise = self.process_noise
        factor = jnp.exp(noise @ shock - jnp.sum(noise**2, axis=1) / 2)
        return jnp.asarray(kind.transition(self, x, u, shock[:0])) * factor

    def reduce(self: Any) -> tuple:
        """Pickle finds a class by its name, which here is the parent's."""
        own = {name: value for name, value in vars(self).items() if name != FIELD}
        parent = object.__new__(kind)
        vars(parent).update(own)
        return with_process_noise, (parent, self.process_noise)

    members: dict[str, object] = {"diffusion": diffusion}
    if issubclass(kind, DiscreteProblem):
        members = {
            "transition": transition,
            "shocks": property(lambda self: len(self.process_noise)),
        }
    members |= {
        "__annotations__": {FIELD: ArrayLike},
        "__module__": kind.__module__,
        "__qualname__": f"{kind.__qualname__}.<with process noise>",
        "__reduce__": reduce,
        FIELD: parameter(None, NOISE_UNIT, within=VOLATILITY, converter=as_matrix, kw_only=True),
    }
    return type(kind)(kind.__name__, (kind,), members)
