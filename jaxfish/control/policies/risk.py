"""The risk of collapse under a given policy, on the grid."""

from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.chains.chain import Chain
from jaxfish.control.chains.quadrature import default_points, more_points
from jaxfish.control.chains.schemes import Quadrature, Scheme
from jaxfish.control.chains.solvers.linear import evaluate
from jaxfish.control.grids.grid import Grid
from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.grids.nodes import Ending, Node
from jaxfish.control.hjb.checks.room import require_room
from jaxfish.control.hjb.equation import Equation, Local
from jaxfish.control.hjb.stopped_nodes import at_the_node
from jaxfish.control.policies.feasible_control import (
    Feedback,
    Policy,
    Scheduled,
    depends_on_time,
    require_within_horizon,
    start_time,
)
from jaxfish.control.policies.policy_chain import Unchecked, chain_under, equation_for
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import (
    GridWarning,
    fail_if,
    fail_unless_positive,
    known,
    plain,
    require_count,
    warn_above,
)
from jaxfish.core.implicit import clipped, without_gradient
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.model import Scalar, as_array

_AT_LIMIT = 1e-4  # of a cell: a node this far above a limit is on it, but for rounding
_RISK_TOL = 0.02  # of each time step's change, whose own error is larger
_ROUGH, _MOST_NODES = 0.02, 0.9  # a risk may be off by this much, at all but a tenth of the nodes
_FEW_POINTS = (
    "The quadrature over the shocks leaves the risk uncertain by {:.2f} or more: pass "
    "scheme=Quadrature(points=...) with more points, or count simulated paths."
)


def collapse_risk(
    problem: Problem,
    policy: Policy,
    grid: Grid | None = None,
    *,
    limits: Sequence[Scalar | None] | None = None,
    years: Scalar,
    scheme: Scheme | None = None,
    time_steps: int = 100,
) -> GridFunction:
    """The probability that the problem stops, or some stock falls to its limit, within `years`.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`. It need not be the one that was solved.
        policy: a solution, any function from one state (and perhaps `time`) to its control, or
            None for no control. The years of `solution.at(t)` begin at time t.
        grid: by default the policy's own, or else the problem's `default_grid`.
        limits: for each state, its limit in its own unit, or None. Needed unless the problem has
            `stopped`. In continuous time a limit acts at the last node at or below it.
        years: how far ahead to look. A whole number for a `DiscreteProblem`.
        scheme: by default the solution's, or else as in `solve`. Unless they are given here, a
            year's shocks get as many points as for a problem that stops.
        time_steps: how many implicit steps the backward equation takes in continuous time.

    Returns:
        The probability as a function of the starting state.
    """
    equation, function = equation_for(problem, policy, grid, scheme)
    dtype, floor = equation.discount.dtype, _floor(equation, limits)
    message = "years must be greater than zero, and finite."
    length = fail_unless_positive(as_array(years, dtype), message, finite=True)
    if equation.point.is_discrete:
        steps = require_count("A DiscreteProblem's years", years)
    else:
        steps = require_count("time_steps", time_steps)
    start = start_time(function, dtype)
    if isinstance(function, Scheduled):
        function = require_within_horizon(function, plain(start) + plain(length))
    traced = not runs_now(equation, function, floor, length)

    def risk_by(scheme: Scheme) -> GridFunction:
        own = equation._replace(scheme=scheme)
        return _risk(own, function, floor, start, length, steps, traced).checked()

    if not (isinstance(equation.scheme, Quadrature) and equation.point.yearly_shocks):
        return risk_by(equation.scheme)
    # A solution's own points were chosen for a smooth value, and a risk has a step.
    points = equation.scheme.points or 0
    if scheme is None or not points:
        points = max(points, default_points(equation.point, for_risk=True))
    finer = Quadrature(more_points(equation.point, points))
    require_room(equation.point, equation.grid, finer, dtype.itemsize)
    risk = risk_by(Quadrature(points))
    warn_above(_gap(risk.values, risk_by(finer).values), _ROUGH, _FEW_POINTS.format, GridWarning)
    return risk


@numpy_unless_traced
def _gap(xp: ModuleType, risk: Array, other: Array) -> Array:
    return xp.quantile(abs(without_gradient(risk - other)), _MOST_NODES)


def require_limits_on_grid(grid: Grid, limits: Array | Sequence[float]) -> None:
    """A limit above the grid, as one in tonnes would be, makes every state a collapse."""
    given, upper = known(limits), known(grid.upper)
    if given is not None and upper is not None and (is_above := given > upper).any():
        axis = is_above.argmax()
        raise ValueError(
            f"The limit {given[axis]:g} is above the grid, whose axis ends at {upper[axis]:g}. "
            "Give it in the model's unit."
        )


def _floor(equation: Equation, limits: Sequence[Scalar | None] | None) -> Array:
    states, stops = equation.grid.ndim, equation.point.structure.stops
    if limits is None and not stops:
        raise ValueError("Say what a collapse is: pass limits, or give the problem `stopped`.")
    limits = [None] * states if limits is None else limits
    if len(limits) != states:
        raise ValueError(f"limits needs {states} entries: a number or None per state.")
    floor = as_array([-np.inf if x is None else x for x in limits], equation.discount.dtype)
    require_limits_on_grid(equation.grid, floor)
    unreachable = ~(plain(floor) >= plain(equation.grid.lower)).any() & (not stops)
    return fail_if(floor, unreachable, "Every limit lies below the grid: extend it downward.")


@program
def _risk(
    equation: Equation,
    policy: Feedback,
    floor: Array,
    start: Array,
    years: Array,
    steps: int,
    traced: bool,
) -> Unchecked:
    equation, length = equation.ready(), years / steps
    below, is_below = equation.over_nodes(_below_at, (floor,))

    def at_time(time: Array) -> tuple[Array, Chain]:
        """The share of each node that has collapsed, and the chain of those above the limits."""
        now = equation.at(time)
        ended = below if now.ending is None else 1 - (1 - below) * now.ending.alive
        chain = chain_under(now, policy, time)
        return ended, chain.scaled((below < 1).astype(floor.dtype), floor.dtype)

    is_timed = equation.point.time is not None or depends_on_time(policy)
    fixed = None if is_timed else at_time(start)

    def step(risk: Array, time: Array) -> tuple[Array, Array]:
        ended, chain = fixed or at_time(time)
        is_sound = jnp.isfinite(chain.leaving_rate()).all()
        risk = risk if equation.point.is_discrete else jnp.where(ended == 1, 1, risk)
        source = chain.generator(risk) + (0 if chain.ending is None else chain.ending)
        if equation.point.is_discrete:
            return below + (1 - below) * (risk + source / (1 - equation.point.discount)), is_sound
        change = evaluate(chain, 1 / length, source, _RISK_TOL, everywhere=False, throw=traced)
        return risk + change, is_sound

    times = start + length * jnp.arange(steps, dtype=start.dtype)
    last = (fixed or at_time(start + years))[0]
    risk, is_sound = jax.lax.scan(jax.checkpoint(step), last, times, reverse=True)
    for ending in (Ending(1 - below, last, is_below), equation.at(start).ending):
        risk = risk if ending is None else at_the_node(jnp, ending, risk, 1)
    risk = clipped(risk, 0, 1)
    return Unchecked(GridFunction(equation.grid, risk), ~is_sound.all())


def _below_at(node: Node, local: Local, floor: Array) -> tuple[Array, Array]:
    """The share of the node that is at or below a limit, and whether the node itself is.

    In years a node stands for the half cells around it, as it does for `stopped`.
    """
    x, above, beneath = map(jnp.stack, (node.state, node.gap_above, node.gap_below))
    is_below = x <= floor + _AT_LIMIT * above
    share = is_below.astype(floor.dtype)
    if local.point.is_discrete:
        is_inside = ~jnp.stack(node.on_floor) & np.array([axis.has_edges for axis in node.axes])
        cut = jnp.clip((2 * (floor - x) + beneath) / (above + beneath), 0, 1)
        share = jnp.where(is_inside, cut, share)
    return share.max(), is_below.any()
