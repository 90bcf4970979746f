"""Two fished prey and their predator, in years, with collapse: the Boettiger lab's test problem."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.grids.grid import Grid
from jaxfish.control.problems.problem import DiscreteProblem
from jaxfish.core.model import Control, Scalar, State, Variable, parameter
from jaxfish.core.ranges import RATE, SHARE, VOLATILITY


class ThreeSpecies(DiscreteProblem):
    r"""Two fished prey and their predator: the Boettiger lab's test of reinforcement learning.

    The states are the two prey and the predator $Z$, all dimensionless. The controls are the shares
    of the prey that are caught, from 0 to 1, and the reward is the sum of the catches. What is left
    of the prey, $X$ and $Y$, then grows, with independent standard normals $\varepsilon_i$:

    $$
    X_{t+1} = X + r X (1 - X) - \frac{b_x Z X^2}{s^2 + X^2} - c X Y + \sigma X \varepsilon_1
    $$

    $$
    Y_{t+1} = Y + r Y (1 - Y) - \frac{b_y Z Y^2}{s^2 + Y^2} - c X Y + \sigma Y \varepsilon_2
    $$

    $$
    Z_{t+1} = Z + Z \left( f (X + w Y) - m \right) + \sigma Z \varepsilon_3
    $$

    The problem runs for 200 years, unless a stock collapses first.

    Attributes:
        discount_factor: the weight of next year's reward against this year's.
        growth: $r$.
        predation_x: $b_x$.
        predation_y: $b_y$.
        half_saturation: $s$, the prey at which predation is half its most.
        competition: $c$.
        feeding: $f$.
        preference: $w$, the worth of the second prey to the predator, against the first's.
        mortality: $m$, of the predator.
        noise: $\sigma$.
        threshold: a stock at or below this has collapsed, which ends the problem.
        penalty: a collapse costs this divided by the years that have passed, counted as 1 or more.
    """

    discount_factor: Scalar = parameter(1.0, "1")
    growth: Scalar = parameter(1.0, "1/year", within=RATE)
    predation_x: Scalar = parameter(0.3, "1/year")
    predation_y: Scalar = parameter(0.33, "1/year")
    half_saturation: Scalar = parameter(0.3, "1")
    competition: Scalar = parameter(0.1, "1/year")
    feeding: Scalar = parameter(0.1, "1/year")
    preference: Scalar = parameter(1.1, "1")
    mortality: Scalar = parameter(0.1, "1/year", within=RATE)
    noise: Scalar = parameter(0.1, "1", within=VOLATILITY)
    threshold: Scalar = parameter(0.05, "1", within=SHARE)
    penalty: Scalar = parameter(100.0, "year")

    shocks: ClassVar[int] = 3
    state_variables: ClassVar = (Variable("prey_x"), Variable("prey_y"), Variable("predator"))
    control_variables: ClassVar = (Variable("share_x"), Variable("share_y"))

    def transition(self, x: State, u: Control, shock: Array) -> State:
        prey, predator = x[:2] * (1 - u), x[2]
        predation = jnp.stack([self.predation_x, self.predation_y])
        eaten = predation * predator * prey**2 / (self.half_saturation**2 + prey**2)
        surplus = self.growth * prey * (1 - prey) - eaten - self.competition * prey[0] * prey[1]
        food = prey[0] + self.preference * prey[1]
        gain = predator * (self.feeding * food - self.mortality)
        return jnp.append(prey, predator) * (1 + self.noise * shock) + jnp.append(surplus, gain)

    def reward(self, x: State, u: Control) -> Array:
        return jnp.sum(x[:2] * u)

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return jnp.zeros(2), jnp.ones(2)

    def stopped(self, x: State) -> Array:
        return jnp.any(x <= self.threshold)

    def final_value(self, x: State, time: Scalar = 0.0) -> Array:
        return jnp.where(self.stopped(x), -self.penalty / jnp.maximum(time, 1), 0)

    def default_grid(self) -> Grid:
        # It pays to keep the predator just above the threshold, so its nodes crowd there.
        """13 nodes from 0 to 1.2 for each prey, and 34 from 0.045 to 1.2 for the predator."""
        prey = np.linspace(0, 1.2, 13)
        return Grid([prey, prey, np.geomspace(0.045, 1.2, 34)])

    def default_horizon(self) -> int:
        return 200
