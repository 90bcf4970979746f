"""The optimal tax on fossil fuel until clean technology takes over: Essay I of Aanestad (2009)."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
from jaxfish.control.open_loop.runge_kutta import runge_kutta
from jaxfish.core.errors import require_choice
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Control, Scalar, State, Variable, as_array, parameter, with_arrays
from jaxfish.core.ranges import DISCOUNT, SHARE

_GT, _FLOW = "Gt CO2", "money/year"
_PRICE, _SLOPE = f"money/{_GT}", f"money/{_GT} per {_GT}/year"
_AFTERMATH_STEPS = 150  # of Runge and Kutta's method, through the years after the switch
_DISCOUNTING_TIMES = 15  # after which a weight of 3e-7 is left, and pollution is taken to stay


class Tax(NamedTuple):
    """By time: in money per Gt CO₂, and as a share of the private marginal cost."""

    per_unit: Float[Array, " time"]
    ad_valorem: Float[Array, " time"]


class _Aftermath(NamedTuple):
    """The years after the switch. `damage` is the discounted damage so far."""

    time: Array
    pollution: Array
    damage: Array


class CarbonTax(PathProblem):
    r"""The use of fossil fuel until a clean technology takes over (Aanestad 2009, Essay I).

    It is a problem for `solve_path`. The states are the pollution $a$ above the pre-industrial
    level and the reserves $s$, in Gt CO₂. The control is the use of fuel $y \ge 0$, in Gt CO₂ a
    year. The time of the switch is chosen too, and the reserves must last until then.

    $$
    \frac{da}{dt} = y - f(a)
    $$

    $$
    \frac{ds}{dt} = -y
    $$

    Nature's cleaning is $f(a) = \kappa a$ if it is linear, and otherwise

    $$
    f(a) = h \max \left( e^{-k (a / a_p - 1)^2} - e^{-k}, 0 \right)
    $$

    Fuel sells at $p(a) - w y$, where the choke price $p(a)$ is $p_0 - p_1 a$, or a constant $p_c$.
    The reward until the switch is

    $$
    (p(a) - c_0) y - \frac{w + c_1}{2} y^2 - d a^2
    $$

    After it no fuel is used, and the reward at time $t$ is

    $$
    \pi_0 - \pi_1 e^{-g t} - d a^2
    $$

    Attributes:
        discount: the discount rate.
        pollution: $a$ at time 0.
        reserves: $s$ at time 0.
        price: $p_0$.
        aversion: $p_1$, the fall in demand with pollution.
        constant_price: $p_c$.
        demand_slope: $w$.
        private_cost: the producers' marginal cost at a use of zero.
        private_cost_slope: its rise with the use.
        social_cost: $c_0$, society's marginal cost at a use of zero.
        social_cost_slope: $c_1$, its rise with the use.
        damage: $d$.
        cleaning_height: $h$.
        cleaning_sharpness: $k$.
        cleaning_peak: $a_p$, the pollution at which cleaning is fastest.
        cleaning_rate: $\kappa$.
        clean_profit: $\pi_0$, the clean technology's profit in the long run.
        clean_gap: $\pi_1$, by which it falls short of that at time 0.
        clean_progress: $g$, the rate at which the gap closes.
        cleaning: "nonlinear" or "linear".
        demand: "pollution-dependent" or "constant".
        regulated: if False, the market follows its private costs and ignores the future. It
            switches when its surplus falls to the clean profit, or when the fuel runs out.
    """

    discount: Scalar = parameter(0.05, "1/year", within=DISCOUNT)
    pollution: Scalar = parameter(625.0, _GT)
    reserves: Scalar = parameter(7000.0, _GT)
    price: Scalar = parameter(16.0, _PRICE)
    aversion: Scalar = parameter(0.0012, f"{_PRICE} per {_GT}")
    constant_price: Scalar = parameter(15.3, _PRICE)
    demand_slope: Scalar = parameter(0.6, _SLOPE)
    private_cost: Scalar = parameter(1.0, _PRICE)
    private_cost_slope: Scalar = parameter(0.02, _SLOPE)
    social_cost: Scalar = parameter(1.0, _PRICE)
    social_cost_slope: Scalar = parameter(0.09, _SLOPE)
    damage: Scalar = parameter(1e-5, f"{_FLOW} per ({_GT})^2")
    cleaning_height: Scalar = parameter(10.885, f"{_GT}/year")
    cleaning_sharpness: Scalar = parameter(2.61, "1")
    cleaning_peak: Scalar = parameter(625.0, _GT)
    cleaning_rate: Scalar = parameter(0.01669, "1/year")  # printed as 0.017
    clean_profit: Scalar = parameter(140.0, _FLOW)
    clean_gap: Scalar = parameter(70.0, _FLOW)
    clean_progress: Scalar = parameter(0.07, "1/year", within=SHARE)
    cleaning: str = eqx.field(static=True, default="nonlinear")
    demand: str = eqx.field(static=True, default="pollution-dependent")
    regulated: bool = eqx.field(static=True, default=True)

    state_variables: ClassVar = (Variable("pollution", _GT), Variable("reserves", _GT))
    control_variables: ClassVar = (Variable("fuel_use", f"{_GT}/year"),)
    value_unit: ClassVar = "money"

    def cleaned(self, pollution: Array) -> Array:
        """Nature's cleaning, $f(a)$.

        Args:
            pollution: in Gt CO₂, of any shape.

        Returns:
            Gt CO₂ a year, of the same shape.
        """
        require_choice("cleaning", self.cleaning, ("nonlinear", "linear"))
        if self.cleaning == "linear":
            return self.cleaning_rate * pollution
        bell = jnp.exp(-self.cleaning_sharpness * (pollution / self.cleaning_peak - 1) ** 2)
        return self.cleaning_height * jnp.maximum(bell - jnp.exp(-self.cleaning_sharpness), 0)

    def choke_price(self, pollution: Array) -> Scalar:
        """The price at which no fuel is bought, $p(a)$.

        Args:
            pollution: in Gt CO₂, of any shape.

        Returns:
            Money per Gt CO₂, of the same shape; or one number, if demand is constant.
        """
        require_choice("demand", self.demand, ("pollution-dependent", "constant"))
        if self.demand == "constant":
            return self.constant_price
        return self.price - self.aversion * pollution

    def initial_state(self) -> State:
        return jnp.array([self.pollution, self.reserves])

    def drift(self, x: State, u: Control) -> State:
        return jnp.stack([u[0] - self.cleaned(x[0]), -u[0]])

    def reward(self, x: State, u: Control) -> Array:
        margin = self.choke_price(x[0]) - self.social_cost
        slope = self.demand_slope + self.social_cost_slope
        return (margin - slope * u[0] / 2) * u[0] - self.damage * x[0] ** 2

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        if self.regulated:
            return jnp.zeros(1, x.dtype), jnp.full(1, jnp.inf, x.dtype)
        margin = self.choke_price(x[0]) - self.private_cost
        slope = self.demand_slope + self.private_cost_slope
        market_use = jnp.full(1, jnp.maximum(margin / slope, 0), x.dtype)
        return market_use, market_use

    def scrap_value(self, x: State, time: Array) -> Array:
        gap = self.clean_gap * jnp.exp(-self.clean_progress * time)
        profit = self.clean_profit / self.discount - gap / (self.discount + self.clean_progress)
        end, _ = self._aftermath(x[0], _DISCOUNTING_TIMES / self.discount)
        lasting = math.exp(-_DISCOUNTING_TIMES) * self.damage * end.pollution**2 / self.discount
        return profit - end.damage - lasting

    def final_floor(self) -> State:
        return jnp.array([-jnp.inf, 0.0])

    def tax(self, path: PathSolution) -> Tax:
        """The tax that makes the market choose a path's use of fuel.

        Args:
            path: what `solve_path` found for this model.

        Returns:
            A named pair, each `(times,)` and 0 unless `regulated`. `per_unit` is the price less the
                private marginal cost, in money per Gt CO₂. `ad_valorem` is its ratio to that cost.
        """
        return _tax(with_arrays(self, path.time.dtype), path)

    def pollution_after(self, path: PathSolution, years: Scalar = 200.0) -> tuple[Array, Array]:
        """The pollution after the switch to the clean technology.

        Args:
            path: what `solve_path` found for this model.
            years: how long after the switch to follow it.

        Returns:
            Times in years from the path's start, and the pollution in Gt CO₂, each `(times,)`.
        """
        dtype = path.time.dtype
        return _pollution_after(with_arrays(self, dtype), path, as_array(years, dtype))

    def _aftermath(self, pollution: Array, span: Scalar) -> tuple[_Aftermath, _Aftermath]:
        """The end of `span` years without fuel, and the way there."""

        def rates(y: Array) -> Array:
            now = _Aftermath(*y)
            damage = jnp.exp(-self.discount * now.time) * self.damage * now.pollution**2
            return jnp.stack([1, -self.cleaned(now.pollution), damage])

        def advance(y: Array, step: Array) -> tuple[Array, Array]:
            following = runge_kutta(rates, y, step)
            return following, following

        # Steps lengthen, since discounting makes the far future matter less.
        shares = jnp.linspace(0, 1, _AFTERMATH_STEPS + 1, dtype=pollution.dtype) ** 2
        steps = span * jnp.diff(shares)
        start = jnp.zeros(3, pollution.dtype).at[1].set(pollution)
        end, path = jax.lax.scan(advance, start, steps)
        return _Aftermath(*end), _Aftermath(*path.T)

    def decision_problem(self) -> PathProblem:
        return self if self.regulated else _Market(world=self)


@program
def _tax(model: CarbonTax, path: PathSolution) -> Tax:
    use = path.control[:, 0]
    cost = model.private_cost + model.private_cost_slope * use
    price = model.choke_price(path.state[:, 0]) - model.demand_slope * use
    per_unit = model.regulated * (price - cost)
    return Tax(per_unit, per_unit / cost)


@program
def _pollution_after(model: CarbonTax, path: PathSolution, years: Array) -> tuple[Array, Array]:
    _, after = model._aftermath(path.state[-1, 0], years)
    return path.stop_time + after.time, after.pollution


class _Market(PathProblem):
    """Undiscounted gain over the clean technology, which peaks where the market switches."""

    world: CarbonTax
    discount: Scalar = eqx.field(static=True, default=0.0, kw_only=True)

    def initial_state(self) -> State:
        return self.world.initial_state()

    def drift(self, x: State, u: Control) -> State:
        return self.world.drift(x, u)

    def reward(self, x: State, u: Control) -> Array:
        return (self.world.demand_slope + self.world.private_cost_slope) * u[0] ** 2 / 2

    def control_bounds(self, x: State) -> tuple[Control, Control]:
        return self.world.control_bounds(x)

    def scrap_value(self, x: State, time: Array) -> Array:
        gap, progress = self.world.clean_gap, self.world.clean_progress
        return -self.world.clean_profit * time - gap * jnp.expm1(-progress * time) / progress

    def final_floor(self) -> State:
        return self.world.final_floor()
