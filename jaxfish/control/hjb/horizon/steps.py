"""One step back in time under a given policy: a year, or an implicit Euler step."""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

from jaxtyping import Array

from jaxfish.control.chains.chain import Flows, Noise
from jaxfish.control.chains.landings import expectation
from jaxfish.control.chains.second_order import steps_along
from jaxfish.control.chains.solvers.linear import evaluate
from jaxfish.control.chains.stencils import YearStencil
from jaxfish.control.chains.stopping import while_alive
from jaxfish.control.grids.grid import Grid, with_time
from jaxfish.control.grids.nodes import Node, Step
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.core.jit.tracing import array_module, numpy_unless_traced
from jaxfish.core.model import Scalars, as_array

_STEP_TOL = 1e-4  # of the change in one step, whose own error is larger


class TimeCorrection(NamedTuple):
    """What corrects a time step: the first-order value at its start, and its own `Step`."""

    value: Array
    onwards: Step


def time_corrections(equation: Equation, times: Array) -> TimeCorrection | None:
    """One for each step, if the scheme is second order. Time is one more axis."""
    if equation.first_order is None:
        return None
    return _time_corrections(equation.grid, times, equation.first_order)


@numpy_unless_traced
def _time_corrections(xp: ModuleType, grid: Grid, times: Array, values: Array) -> TimeCorrection:
    (speed, source), _ = steps_along(xp, with_time(grid, times), 0, values, None)
    return TimeCorrection(values[:-1], Step(speed[:-1], source[:-1]))


def at_step(equation: Equation, time: Array, correction: TimeCorrection | None) -> Equation:
    now = equation._replace(first_order=None).at(time)
    return now if correction is None else now.corrected(correction.value)


def at_horizon(equation: Equation) -> Array:
    """The value with no time left."""
    return equation.over_nodes(_final_value_at, ())


def _final_value_at(node: Node, local: Local) -> Array:
    final = local.point.final_value(node.state)
    if node.ending is None:
        return final
    return node.ending.alive * final + (1 - node.ending.alive) * node.ending.payoff


def with_later(
    equation: Equation,
    noise: Noise,
    later: Array,
    step: Array,
    correction: TimeCorrection | None = None,
) -> Noise:
    """An implicit step is a problem that stops at the rate 1 / `step`, and pays the `later` value.

    The equation's discount already holds a part of that rate, the `horizon_rate`.
    """
    xp, ending = array_module(equation, noise, later, step, correction), equation.ending
    later, step, horizon_rate = map(xp.asarray, (later, step, equation.point.horizon_rate))
    if correction is not None:
        speed, source = map(xp.asarray, correction.onwards)
        later, step = later + source / speed, step / speed
    alive = xp.ones_like(later) if ending is None else xp.asarray(ending.alive)
    rate, income = alive * xp.maximum(1 / step - horizon_rate, 0), alive * later / step
    if noise.ending is not None:
        rate, income = rate + xp.asarray(noise.ending), income + xp.asarray(noise.income)
    rate, income = (as_array(table, later.dtype) for table in (rate, income))
    return dataclasses.replace(noise, ending=rate, income=income)


def value_before(
    equation: Equation,
    flows: Flows,
    later: Array,
    step: Array,
    correction: TimeCorrection | None,
    *,
    throw: bool,
) -> Array:
    """The value a `step` before the `later` one."""
    if equation.point.is_discrete:
        reward, chain = Noise().joined(flows, equation.grid.periodic)
        return later + reward + chain.generator(later) - equation.point.discount * later
    noise = with_later(equation, equation.noise(), later, step, correction)
    reward, chain = noise.joined(flows, equation.grid.periodic)
    residual = chain.residual(reward, equation.discount, later)
    options = {"everywhere": False, "parallel": equation.parallel, "throw": throw}
    return later + evaluate(chain, equation.discount, residual, _STEP_TOL, **options)


def year_before(equation: Equation, control: Scalars, later: Array) -> Array:
    """What a `later` amount is worth a year before, if it is lost on stopping."""
    return equation.stencil_map(_carried_at)(later, (), (control,))


def _carried_at(stencil: YearStencil, local: Local, u: Scalars) -> Array:
    point, node = local.point, stencil.node
    rise = functools.partial(stencil.rise_to, point, pays=False)
    mean = stencil.value + expectation(point, stencil.points, node.state, u, rise)
    carried = (1 - point.discount) * mean
    return carried if node.ending is None else while_alive(node.ending.alive, carried)


def as_rows(tables: Array, last: Array) -> Array:
    """The tables at each time but the last, and then the `last` one."""
    xp = array_module(tables, last)
    return xp.concatenate([xp.asarray(tables), xp.asarray(last)[None]])
