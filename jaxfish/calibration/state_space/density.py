"""The model. Its states are log stocks and log F, at even steps through each year.

Stocks follow the fishery model by Euler's method in logarithms, and log F is a random walk. A
year's catch and each index are measured with a lognormal error.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfish.calibration.state_space.coordinates import Coordinates, row_sizes
from jaxfish.calibration.state_space.dynamics import Dynamics, whitened
from jaxfish.calibration.state_space.msy import is_pella_tomlinson, reference_points
from jaxfish.calibration.state_space.priors import SPICT_CONSTANT, Priors
from jaxfish.core.laplace.series import Innovations, Parameters, Predictions, Series, Window

Weights = Float[Array, "index point"]  # how much each of a year's points counts in an index


class Production(Series):
    """A year's observations are its indices and then its catches; its inputs are `Weights`."""

    start: Dynamics
    coordinates: Coordinates
    priors: Priors
    typical: Float[Array, " stock"]  # the log stocks at which a prior reads their noise
    measured: tuple[int, ...] = eqx.field(static=True)  # the stock of each index

    @property
    def shared(self) -> int:
        return self.start.fishery.stocks + len(self.start.fishery.caught_from)

    def dynamics(self, parameters: Parameters) -> Dynamics:
        model, values = self.start.model, self.coordinates.natural(parameters)
        return Dynamics(
            model.replace(**self.coordinates.changes(model, values)), self.start.fishery
        )

    def split(self, states: Array) -> tuple[Array, Array]:
        """Log stocks and log F, with a row for each point in time."""
        points = states.reshape(-1, self.shared)
        return points[:, : self.start.fishery.stocks], points[:, self.start.fishery.stocks :]

    def innovations(self, parameters: Parameters, window: Window, inputs: Weights) -> Innovations:
        dynamics, (log_x, log_f) = self.dynamics(parameters), self.split(window)
        step = 1 / (len(log_x) - 1)
        change, noise = jax.vmap(dynamics.change)(log_x[:-1], dynamics.rates(log_f[:-1]))
        surprise = jnp.diff(log_x, axis=0) - step * change
        of_stocks, log_sd = jax.vmap(whitened)(surprise, noise * math.sqrt(step))
        log_sd_f = self.coordinates.part("fishing_noise", parameters) + math.log(step) / 2
        of_f = jnp.diff(log_f, axis=0) * jnp.exp(-log_sd_f)[None]
        return Innovations(jnp.append(of_stocks, of_f), log_sd.sum() + len(of_f) * log_sd_f.sum())

    def predictions(self, parameters: Parameters, window: Window, inputs: Weights) -> Predictions:
        part, log_x = self.coordinates.part, self.split(window)[0]
        seen = jnp.stack(
            [weights @ log_x[:, i] for weights, i in zip(inputs, self.measured, strict=True)]
        )
        return Predictions(
            jnp.append(part("catchability", parameters) + seen, jnp.log(self._catches(window))),
            jnp.append(part("index_noise", parameters), part("catch_noise", parameters)),
        )

    def log_prior(self, parameters: Parameters, first: Array) -> Array:
        """The logarithms are in the order that `setting_up` gives the priors."""
        dynamics, part = self.dynamics(parameters), self.coordinates.part
        (log_x,), (log_f,) = self.split(first)
        log_noise = jnp.log(row_sizes(dynamics.change(self.typical, jnp.zeros(len(log_f)))[1]))
        logs = [
            parameters,
            part("index_noise", parameters) - log_noise[np.array(self.measured)],
            part("catch_noise", parameters) - part("fishing_noise", parameters),
            log_f,
            log_x,
        ]
        if not is_pella_tomlinson(model := dynamics.model):
            return self.priors.log_density(jnp.concatenate(logs))
        logs += [log_x - jnp.log(model.capacity), jnp.log1p(model.shape)[None]]
        return self.priors.log_density(jnp.concatenate(logs)) + SPICT_CONSTANT

    def derived(self, parameters: Parameters, window: Window, inputs: Weights) -> dict[str, Array]:
        """Logarithms: "biomass" for each stock, and the others for each that is fished."""
        dynamics, fishery = self.dynamics(parameters), self.start.fishery
        (log_x, log_f), fished = self.split(window), np.array(fishery.fished)
        f = jnp.log(fishery.by_stock(dynamics.rates(log_f[0]))[fished])
        points = reference_points(dynamics, log_x[0])
        return points | {
            "biomass": log_x[0],
            "f": f,
            "catch": jnp.log(fishery.by_stock(self._catches(window))[fished]),
            "relative_biomass": log_x[0][fished] - points["b_msy"],
            "relative_f": f - points["f_msy"],
        }

    def _catches(self, window: Window) -> Array:
        log_x, log_f = self.split(window)
        stocks = jnp.stack([log_x[:-1, i] for i in self.start.fishery.caught_from], axis=1)
        return jnp.mean(self.start.rates(log_f[:-1]) * jnp.exp(stocks), axis=0)
