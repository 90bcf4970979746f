"""The optimal tax on fossil fuel until clean technology takes over: Essay I of Aanestad (2009)."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.open_loop.path_problem import PathProblem, PathSolution
from jaxfish.control.open_loop.runge_kutta import runge_kutta
from jaxfish.core.errors import require_choice
from jaxfish.core.jit.programs import program
from jaxfish.core.model import Control, Scalar, State, Variable, as_array, parameter, with_arrays

_GT, _FLOW = "Gt CO2", "money/year"
_PRICE, _SLOPE = f"money/{_GT}", f"money/{_GT} per {_GT}/year"
_AFTERMATH_STEPS = 150
_DISCOUNTING_TIMES = 15  # after which a weight of 3e-7 is left, and pollution is taken to stay


class Tax(NamedTuple):
    per_unit: Array
    ad_valorem: Array


class _Aftermath(NamedTuple):
    """The years after the switch. `harm` is the discounted damage so far."""

    time: Array
    pollution: Array
    harm: Array


class CarbonTax(PathProblem):
    """Pollution a above the pre-industrial level, reserves s, and fuel use y, all counted as CO₂:

        da/dt = y - cleaning(a),    ds/dt = -y
        reward = (price(a) - social_cost) y - (demand_slope + social_cost_slope) y² / 2 - damage a²

    After the switch the profit is clean_profit - clean_gap exp(-clean_progress t), less the damage
    of the pollution that is left. Unless `regulated`, the market follows its private costs, ignores
    the future, and switches when its surplus falls to the clean profit or the fuel runs out.
    """

    discount: Scalar = parameter(0.05, "1/year")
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
    clean_progress: Scalar = parameter(0.07, "1/year")
    cleaning: str = eqx.field(static=True, default="nonlinear")
    demand: str = eqx.field(static=True, default="pollution-dependent")
    regulated: bool = eqx.field(static=True, default=True)

    state_variables: ClassVar = (Variable("pollution", _GT), Variable("reserves", _GT))
    control_variables: ClassVar = (Variable("fuel_use", f"{_GT}/year"),)
    value_unit: ClassVar = "money"

    def cleaned(self, pollution: Array) -> Array:
        require_choice("cleaning", self.cleaning, ("nonlinear", "linear"))
        if self.cleaning == "linear":
            return self.cleaning_rate * pollution
        bell = jnp.exp(-self.cleaning_sharpness * (pollution / self.cleaning_peak - 1) ** 2)
        return self.cleaning_height * jnp.maximum(bell - jnp.exp(-self.cleaning_sharpness), 0)

    def choke_price(self, pollution: Array) -> Scalar:
        require_choice("demand", self.demand, ("pollution-dependent", "constant"))
        return (
            self.constant_price
            if self.demand == "constant"
            else self.price - self.aversion * pollution
        )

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
        use = (self.choke_price(x[0]) - self.private_cost) / (
            self.demand_slope + self.private_cost_slope
        )
        return (jnp.full(1, jnp.maximum(use, 0), x.dtype),) * 2

    def scrap_value(self, x: State, time: Array) -> Array:
        gap = self.clean_gap * jnp.exp(-self.clean_progress * time)
        profit = self.clean_profit / self.discount - gap / (self.discount + self.clean_progress)
        end, _ = self._aftermath(x[0], _DISCOUNTING_TIMES / self.discount)
        lasting = math.exp(-_DISCOUNTING_TIMES) * self.damage * end.pollution**2 / self.discount
        return profit - end.harm - lasting

    def final_floor(self) -> State:
        return jnp.array([-jnp.inf, 0.0])

    def tax(self, path: PathSolution) -> Tax:
        """What makes the market choose the path's fuel use: price less private marginal cost."""
        return _tax(with_arrays(self, path.time.dtype), path)

    def pollution_after(self, path: PathSolution, years: Scalar = 200.0) -> tuple[Array, Array]:
        """Times, and the pollution at them, in the years after the switch."""
        dtype = path.time.dtype
        return _pollution_after(with_arrays(self, dtype), path, as_array(years, dtype))

    def _aftermath(self, pollution: Array, span: Scalar) -> tuple[_Aftermath, _Aftermath]:
        """The end of `span` years without fuel, and the way there."""

        def rates(y: Array) -> Array:
            now = _Aftermath(*y)
            harm = jnp.exp(-self.discount * now.time) * self.damage * now.pollution**2
            return jnp.stack([1, -self.cleaned(now.pollution), harm])

        # Steps lengthen, since discounting makes the far future matter less.
        steps = span * jnp.diff(
            jnp.linspace(0, 1, _AFTERMATH_STEPS + 1, dtype=pollution.dtype) ** 2
        )
        start = jnp.zeros(3, pollution.dtype).at[1].set(pollution)
        end, path = jax.lax.scan(lambda y, step: (runge_kutta(rates, y, step),) * 2, start, steps)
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
