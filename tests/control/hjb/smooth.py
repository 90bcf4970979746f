"""Problems whose exact value is smooth and known, for measuring an order of convergence."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfish as jf
from jaxfish.models.economics import proportional_noise


class Gompertz(jf.ControlProblem):
    """Stocks whose logarithms interact linearly, with logarithmic utility of each catch."""

    interaction: jax.Array
    noise: jax.Array | float | None = None
    discount: float = 0.2

    def drift(self, x, u):
        return x * (1 - self.interaction @ jnp.log(x)) - u

    def reward(self, x, u):
        return jnp.log(u).sum()

    def control_bounds(self, x):
        return 1e-3 * x, 10 * x

    def diffusion(self, x):
        return proportional_noise(self.noise, x)

    def weights(self):
        eye = jnp.eye(len(self.interaction))
        return jnp.linalg.solve(self.discount * eye + self.interaction.T, eye.sum(0))

    def exact_value(self, x):
        weights, noise = self.weights(), self.diffusion(jnp.ones(len(self.interaction)))
        trend = 1 - (0 if noise is None else (noise**2).sum(1) / 2)
        return jnp.log(x) @ weights + (weights * trend - 1 - jnp.log(weights)).sum() / self.discount

    def exact_policy(self, x):
        return x / self.weights()[None]


def gompertz(states, noise=None):
    interaction = np.array([[0.8, 0.3], [-0.2, 0.7]])[:states, :states]
    return Gompertz(jnp.array(interaction), jnp.array(noise) if np.ndim(noise) else noise)


class Manufactured(jf.ControlProblem):
    """Pushing costs half its square. The reward is made so that `exact` solves the HJB equation.

    The second state is an angle.
    """

    pull: float = 1.0
    discount: float = 0.3

    def exact(self, x, time=0.0):
        return -(x[0] ** 2) / 2 + 0.3 * jnp.sin(x[0] + x[1]) * jnp.cos(time)

    def wind(self, x):
        return jnp.stack([-self.pull * x[0], 1 + 0.3 * jnp.cos(x[1])])

    def drift(self, x, u):
        return self.wind(x) + jnp.stack([u[0], 0])

    def gap(self, x, time):
        slope, change = jax.grad(self.exact, (0, 1))(x, time)
        gain = slope[0] ** 2 / 2 + slope @ self.wind(x) + change
        return self.discount * self.exact(x, time) - gain

    def reward(self, x, u):
        return self.gap(x, 0.0) - u[0] ** 2 / 2

    def control_bounds(self, x):
        return jnp.full(1, -10.0), jnp.full(1, 10.0)

    def exact_value(self, x):
        return jax.vmap(self.exact)(x)

    def exact_policy(self, x):
        return jax.vmap(jax.grad(self.exact))(x)[:, :1]


class Shaken(Manufactured):
    noise: float = 0.4

    def gap(self, x, time):
        bend = jnp.trace(jax.hessian(self.exact)(x, time)) * self.noise**2 / 2
        return super().gap(x, time) - bend

    def diffusion(self, x):
        return self.noise * jnp.eye(2)


class Timed(Manufactured):
    def reward(self, x, u, time):
        return self.gap(x, time) - u[0] ** 2 / 2

    def final_value(self, x, time):
        return self.exact(x, time)


class Walled(Shaken):
    """It stops between two nodes, and is paid what it would have been worth."""

    def stopped(self, x):
        return x[0] < -0.437

    def final_value(self, x):
        return self.exact(x)


def cylinder(nodes):
    return jf.Grid.uniform([-2.0, 0.0], [2.0, 2 * np.pi], [nodes, nodes - 1], periodic=[1])
