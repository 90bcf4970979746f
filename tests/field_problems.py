"""Problems from outside the papers, each with an answer that is known without jaxfish."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy.integrate import solve_ivp
from scipy.stats import norm

import jaxfish as jf


def line(lower, upper, nodes):
    return jf.Grid.uniform([lower], [upper], [nodes])


class Ruin(jf.ControlProblem):
    """De Finetti's dividends: all above a barrier is paid out."""

    discount: float = 0.1
    income: float = 0.2
    volatility: float = 0.4
    level: float = 0.0
    scrap: float = 0.0

    def drift(self, x, u):
        return self.income - u

    def reward(self, x, u):
        return u[0]

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, 100.0)

    def diffusion(self, x):
        return self.volatility * jnp.ones((1, 1))

    def stopped(self, x):
        return x[0] <= self.level

    def final_value(self, x):
        return self.scrap

    def exact(self, x):
        """The barrier, and the value below it, for no scrap value."""
        root = jnp.sqrt(self.income**2 + 2 * self.discount * self.volatility**2)
        up, down = ((sign * root - self.income) / self.volatility**2 for sign in (1, -1))
        barrier = 2 * jnp.log(-down / up) / (up - down)
        slope = up * jnp.exp(up * barrier) - down * jnp.exp(down * barrier)
        y = x - self.level
        return self.level + barrier, (jnp.exp(up * y) - jnp.exp(down * y)) / slope


class Regulator(jf.ControlProblem):
    discount: float = 0.05
    weight: float = 1.0
    trend: float = 0.0

    def drift(self, x, u):
        return u

    def reward(self, x, u):
        return -self.weight * x[0] ** 2 - u[0] ** 2

    def control_bounds(self, x):
        return jnp.full(1, -jnp.inf), jnp.full(1, jnp.inf)

    def riccati(self, horizon, time=0.0):
        """p, where the value is -p x² and the control -p x."""

        def backwards(t, p):
            return p**2 + self.discount * p - self.weight - self.trend * t

        return solve_ivp(backwards, (horizon, time), [0.0], rtol=1e-10, atol=1e-12).y[0, -1]


class WarmingRegulator(Regulator):
    def reward(self, x, u, time):
        return -(self.weight + self.trend * time) * x[0] ** 2 - u[0] ** 2


class Crashes(jf.ControlProblem):
    """Gompertz growth and a logarithmic reward: the catch is (0.5 + discount) x."""

    discount: float = 0.05
    rate: float = 0.1
    left: float = 0.5

    def drift(self, x, u):
        return -0.5 * x * jnp.log(x) - u

    def reward(self, x, u):
        return jnp.log(u[0])

    def control_bounds(self, x):
        return jnp.zeros(1), 5 * x[:1]

    def jumps(self, x):
        return jnp.array([self.rate]), self.left * x[None]

    def exact(self, x):
        share = 0.5 + self.discount
        level = jnp.log(share) - 1 + self.rate * jnp.log(self.left) / share
        return jnp.log(x) / share + level / self.discount


class Regimes(Crashes):
    rate: float = 0.2

    def drift(self, x, u):
        return jnp.array([0.5 * x[0] * jnp.log(x[1] / x[0]) - u[0], 0])

    def jumps(self, x):
        return jnp.array([self.rate]), jnp.array([[x[0], 2 - x[1]]])


class Huggett(jf.ControlProblem):
    discount: float = 0.04

    def drift(self, x, u):
        return jnp.array([x[1] + 0.03 * x[0] - u[0], 0])

    def reward(self, x, u):
        return -1 / u[0]

    def control_bounds(self, x):
        return jnp.zeros(1), jnp.full(1, jnp.inf)

    def jumps(self, x):
        return jnp.array([0.2]), jnp.array([[x[0], 2 - x[1]]])


class FishWar(jf.DiscreteProblem):
    """Levhari and Mirman's sole owner: x' = Z (x - h)^α and a reward of log h."""

    discount_factor: float = 0.9
    elasticity: float = 0.6
    noise: float = 0.1
    shocks: ClassVar[int] = 1

    def transition(self, x, u, shock):
        return (x - u) ** self.elasticity * jnp.exp(self.noise * shock)

    def reward(self, x, u):
        return jnp.log(u[0])

    def control_bounds(self, x):
        return jnp.zeros(1), x[:1]

    def exact(self, x):
        """The value and the catch."""
        kept = self.elasticity * self.discount_factor
        level = jnp.log(1 - kept) + kept / (1 - kept) * jnp.log(kept)
        return jnp.log(x) / (1 - kept) + level / (1 - self.discount_factor), (1 - kept) * x


class Climates(FishWar):
    """The same, in a poor or a good climate, which changes with a `chance` each year."""

    chance: float = 0.13
    shocks: ClassVar[int] = 2

    def transition(self, x, u, shock):

        climate = jnp.where(ndtr(shock[1]) < self.chance, 2 - x[1], x[1])
        return jnp.append(x[1] * super().transition(x[:1], u, shock[:1]), climate)

    def exact(self, x):
        """The value in the climates 0.8 and 1.2."""
        factor, kept = self.discount_factor, self.elasticity * self.discount_factor
        chain = jnp.eye(2) + self.chance * jnp.array([[-1, 1], [1, -1]])
        boost = factor / (1 - kept) * jnp.log(jnp.array([0.8, 1.2]))
        return super().exact(x)[0] + jnp.linalg.solve(jnp.eye(2) - factor * chain, boost)


class Collapsing(jf.models.Reed):
    """Reed's stock, which ends with a penalty once it is at or below a `limit`."""

    noise: float = 0.4
    limit: float = 30.0
    penalty: float = 100.0

    def stopped(self, x):
        return x[0] <= self.limit

    def final_value(self, x):
        return jnp.where(self.stopped(x), -self.penalty, 0)

    def default_grid(self):
        return line(0.0, 600.0, 601)

    def independent(self, x):
        """Value iteration over escapements, with each interval's exact lognormal probability."""
        edges = np.append(np.arange(self.limit, 600, 0.25), np.inf)
        stocks = np.minimum(edges[:-1] + 0.125, 600)
        escapements = np.concatenate([np.arange(1, self.limit, 0.25), stocks])
        mean = self.growth * escapements / (1 + self.crowding * escapements)
        below = norm.cdf(np.log(edges / mean[:, None]) / self.noise + self.noise / 2)
        chances, value = np.diff(below, axis=1), np.zeros(len(stocks))
        for _ in range(250):
            worth = self.discount_factor * (chances @ value - self.penalty * below[:, 0])
            value = stocks + np.maximum.accumulate(worth - escapements)[-len(stocks) :]
        return np.interp(x, stocks, value), escapements[np.argmax(worth - escapements)]
