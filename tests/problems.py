"""Problems as a user would write them, with their closed-form answers."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxfish as jf


class Logistic(jf.ControlProblem):
    """Clark's linear fishery when `slope` is zero."""

    rate: float = 0.8
    cost: float = 0.2
    slope: float = 0.0
    discount: float = 0.1

    def drift(self, x, u):
        return self.rate * x * (1 - x) - u

    def reward(self, x, u):
        return (1 - self.slope * u[0] - self.cost / jnp.maximum(x[0], 1e-9)) * u[0]

    def control_bounds(self, x):
        return jnp.zeros(1), 2 * x

    def default_grid(self):
        return jf.Grid.uniform([0.0], [1.2], [121])

    def golden_rule(self):
        lead = self.cost + 1 - self.discount / self.rate
        return (lead + np.sqrt(lead**2 + 8 * self.cost * self.discount / self.rate)) / 4


class LinearQuadratic(jf.ControlProblem):
    a: jax.Array
    b: jax.Array
    q: jax.Array
    r: jax.Array
    noise: jax.Array | None = None
    discount: float = 0.5

    def drift(self, x, u):
        return self.a @ x + self.b @ u

    def reward(self, x, u):
        return -(x @ self.q @ x + u @ self.r @ u)

    def control_bounds(self, x):
        far = jnp.full(len(self.r), jnp.inf)
        return -far, far

    def diffusion(self, x):
        return self.noise

    def riccati(self):
        shifted = np.asarray(self.a) - self.discount / 2 * np.eye(len(self.a))
        return scipy.linalg.solve_continuous_are(
            shifted, *map(np.asarray, (self.b, self.q, self.r))
        )

    def exact_value(self, x):
        p = self.riccati()
        toll = 0 if self.noise is None else np.trace(self.noise.T @ p @ self.noise) / self.discount
        return -np.einsum("...i,ij,...j", x, p, x) - toll

    def exact_policy(self, x):
        return -x @ np.linalg.solve(self.r, self.b.T @ self.riccati()).T


def linear_quadratic(states, coupled=False, noise=None):
    eye, off = np.eye(states), np.eye(states, k=1)
    return LinearQuadratic(
        a=jnp.array(-0.3 * eye + 0.2 * off),
        b=jnp.array(eye + 0.4 * off if coupled else eye[:, :1]),
        q=jnp.array(eye + 0.45 * (off + off.T)),
        r=jnp.array(eye + 0.3 * (off + off.T) if coupled else eye[:1, :1]),
        noise=noise,
    )


class Geometric(jf.ControlProblem):
    """Geometric Brownian motion, less a catch."""

    growth: float = 0.3
    volatility: float = 0.3
    discount: float = 0.5

    def drift(self, x, u):
        return self.growth * x - u

    def reward(self, x, u):
        return u[0]

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, 100.0)

    def diffusion(self, x):
        return self.volatility * x[:, None]


def box(states, nodes, reach=2.0):
    return jf.Grid.uniform([-reach] * states, [reach] * states, [nodes] * states)


def barents_grid(nodes):
    return jf.Grid.uniform([0.0, 0.0], [12000.0, 6000.0], [nodes, nodes])


def three_species_grid(nodes):
    return jf.Grid.uniform([0.0] * 3, [10000.0, 6000.0, 8000.0], [nodes] * 3)


def order(sizes, errors):
    """The slope of log error against log size."""
    return np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]
