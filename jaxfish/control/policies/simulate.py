"""Run a policy over many replicates and starting states."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.horizon.times import horizon_of
from jaxfish.control.policies.feasible_control import (
    Feedback,
    Policy,
    Scheduled,
    as_function,
    prepared_policy,
    require_within_horizon,
    start_time,
)
from jaxfish.control.policies.paths.ensemble import Ensemble, Run, run
from jaxfish.control.policies.paths.stepping import Stepper
from jaxfish.control.policies.paths.stiffness import TOO_STIFF
from jaxfish.control.policies.sample_paths import Paths
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.pointwise import Pointwise, replaced
from jaxfish.control.problems.problem import Problem
from jaxfish.core.devices import sharded_over, workers
from jaxfish.core.errors import (
    GridWarning,
    fail_if,
    known,
    plain,
    require_choice,
    require_count,
    warn_above,
)
from jaxfish.core.implicit import warn_if_differentiated, without_gradient
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.memory import require_memory
from jaxfish.core.model import as_array
from jaxfish.core.ranges import LOG_SD
from jaxfish.core.settings import settings

_OUTSIDE_WARNING = 0.01  # the share of time off the grid that is worth a warning
_SHORTEST_STEP = 1e-5  # years; float32 would lose much of a shorter step's change to rounding
_STEP_ROUNDING = 1e-9  # so that 1 / 0.02 makes 50 steps, and never 51
_YEAR_DIGITS = 4  # further ones in the years to a horizon are rounding
_COPIES = 3  # of the saved paths, held at once while they are gathered
_MOST_SHORTENING = 256  # a user who must wait longer than this many times should be told why

_OUTSIDE = (
    "Paths spend {:.0%} of their time off the policy's grid, where the policy at its edge is used: "
    "solve on a wider grid."
)
_HELD = (
    "A state was taken for a stock and stopped at zero, though its drift goes lower. Give the "
    "problem a `state_floor` that returns minus infinity if it can be negative, or else 0."
)
_PATHWISE = (
    "The derivative of a path misses how the chance of a stop, a jump or a step in the shocks "
    "changes, and when it comes: differentiate `policy_value` or `collapse_risk` instead."
)
_STIFF = (
    "The state changes too fast for the time step, so the paths may be false: make `step` about "
    "{:.0f} times shorter."
)


def simulate(
    problem: Problem,
    policy: Policy,
    x0: ArrayLike,
    *,
    years: int | None = None,
    replicates: int = 1,
    key: PRNGKeyArray | None = None,
    step: float = 0.02,
    quotas: Literal["continuous", "yearly"] = "continuous",
    observation_noise: ArrayLike | None = None,
    saves_per_year: int = 1,
    keep_paths: bool = True,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    horizon: float | None = None,
) -> Paths:
    """Sample paths of `problem` under `policy`. Works under `jit`, `vmap` and `grad`.

    In continuous time the steps are Runge-Kutta's, or Euler-Maruyama's if there is a diffusion.
    A control is held within its bounds, and cut back where it would take more than there is.

    Args:
        problem: a `ControlProblem` or a `DiscreteProblem`. It need not be the one that was solved.
        policy: a solution, any function from one state (and perhaps `time`) to its control, or
            None for no control. `solution.at(t)` starts the paths at time t.
        x0: a starting state, `(states,)`, or many, `(*starts, states)`.
        years: how many whole years the paths last. By default, those up to the horizon.
        replicates: the number of paths from each start.
        key: needed if there is noise. Replicate k of a start depends on nothing else.
        step: the longest time step, in years. If that is too long for the dynamics it is shortened,
            except under `jit` or `vmap`, where there is a warning instead. A `DiscreteProblem`
            always takes whole years.
        quotas: whether the control follows the state, or is fixed at the start of each year.
        observation_noise: the log SD of an unbiased lognormal error in the stocks that the policy
            sees, drawn each year. One number, or `(states,)`.
        saves_per_year: how often the state and the control are recorded. 1 for a `DiscreteProblem`.
        keep_paths: if False, only summaries are returned and no memory is spent on paths.
        batch_size: the most paths in progress at once on each device or core. It changes no path.
        devices: share the paths among these, for example `jax.devices()`.
        horizon: the time in years at which paths end with their `final_value`. By default the
            solution's, or else the problem's.

    Returns:
        The paths at `years * saves_per_year + 1` times, with their means and present values.
    """
    feedback, x0 = as_function(policy), _as_states(x0)
    point, dtype = prepared(problem, x0.shape[-1], x0)
    feedback, x0 = prepared_policy(feedback, point, dtype), as_array(x0, dtype)
    feedback, start, end = _times(problem, feedback, horizon, dtype)
    years, replicates = _years(years, start, end), require_count("replicates", replicates)
    saves = require_count("saves_per_year", saves_per_year)
    require_choice("quotas", quotas, ("continuous", "yearly"))
    if point.is_discrete and saves != 1:
        raise ValueError("A DiscreteProblem takes whole years, so saves_per_year must be 1.")
    steps = 1 if point.is_discrete else _steps_per_save(step, saves)
    if key is None and (point.is_random or observation_noise is not None):
        raise ValueError("There is noise, so pass a key, such as key=jax.random.key(0).")
    log_sd = None if observation_noise is None else _log_sd(observation_noise, x0, feedback)
    batch_size = require_count("batch_size", settings().paths if batch_size is None else batch_size)

    given = _given_floor(point, feedback, dtype)
    floor = _floor_from_signs(point, x0) if given is None else given
    stepper = Stepper(
        point, feedback, floor, key, log_sd, start, end, quotas == "yearly", saves, steps
    )
    ensemble = Ensemble(stepper, _checked_starts(stepper, x0), replicates, years, keep_paths)
    _require_room(ensemble, batch_size)
    paths = _checked_paths(_in_short_enough_steps(ensemble, batch_size, sharded_over(devices)))
    if given is None:
        _warn_if_held(point, floor, paths)
    has_steps = point.structure.stops or point.structure.jumps or any(point.structure.shock_steps)
    return warn_if_differentiated(paths, _PATHWISE) if has_steps else paths


def _times(
    problem: Problem, policy: Feedback, horizon: float | None, dtype: np.dtype
) -> tuple[Feedback, Array, Array | None]:
    """The policy, the time at which the paths start, and that at which they end if they do."""
    start = start_time(policy, dtype)
    if isinstance(policy, Scheduled) and horizon is None:
        return policy, start, as_array(plain(policy.times)[-1], dtype)
    end = horizon_of(problem, horizon)
    if isinstance(policy, Scheduled):
        policy = require_within_horizon(policy, end or np.inf)
    return policy, start, None if end is None else as_array(end, dtype)


def _years(years: int | None, start: Array, end: Array | None) -> int:
    if years is not None:
        return require_count("years", years)
    if end is None or (left := known(plain(end) - plain(start))) is None:
        raise TypeError("Say how long the paths are: pass years=.")
    return max(math.ceil(round(float(left), _YEAR_DIGITS)), 1)


def _in_short_enough_steps(
    ensemble: Ensemble, batch_size: int, sharding: NamedSharding | None
) -> Run:
    """Run again with shorter steps while they are too stiff, if Python can see that they are."""
    stepper, shortening = ensemble.stepper, 1
    while True:
        steps = shortening * stepper.steps_per_save
        shorter = dataclasses.replace(stepper, steps_per_save=steps)
        found = run(ensemble._replace(stepper=shorter), batch_size, sharding)
        stiffness = known(found.stiffness)
        if stiffness is None or stiffness <= TOO_STIFF:
            return found
        # A step that overshoots far makes the rate seem faster than it is.
        factor = math.ceil(min(2 * float(stiffness) / TOO_STIFF, _MOST_SHORTENING**0.5))
        if shortening * factor > _MOST_SHORTENING or shorter.step / factor < _SHORTEST_STEP:
            raise ValueError(
                f"The state changes too fast for steps of {shorter.step:.2g} years, and the paths "
                f"would be false. Pass a `step` below {shorter.step / float(stiffness):.1g}, or "
                "look for a rate or a control bound that is far too large."
            )
        shortening *= factor


def _as_states(x0: Any) -> Array:
    """The starts as a JAX array, whose type has a say in the precision."""
    x0 = jax.device_put(array_module(x0).asarray(x0))
    if x0.ndim == 0 or x0.size == 0:
        raise ValueError(f"x0 must have shape (..., states), not {x0.shape}.")
    return x0


def _steps_per_save(step: float, saves: int) -> int:
    if not _SHORTEST_STEP <= step <= 1:
        raise ValueError(f"step must be between 1e-5 and 1 year, not {step}.")
    return math.ceil(1 / (step * saves) - _STEP_ROUNDING)


def _log_sd(given: ArrayLike, x0: Array, policy: Feedback) -> Array:
    sd = as_array(given, x0.dtype)
    if sd.shape not in ((), x0.shape[-1:]):
        raise ValueError("observation_noise must be one number, or one for each state.")
    LOG_SD.require("observation_noise", sd)
    if isinstance(policy, GridFunction) and policy.grid.discrete:  # a regime is seen as it is
        sd = as_array(plain(sd) * np.isin(range(x0.shape[-1]), policy.grid.continuous), x0.dtype)
    return fail_if(sd, ~(plain(sd) >= 0), "observation_noise must be zero or more.")


def _given_floor(point: Pointwise, policy: Feedback, dtype: np.dtype) -> Array | None:
    """The least that each state can be, if `state_floor` or a grid says."""
    if (floor := _declared_floor(point, dtype)) is not None:
        return floor
    grid = policy.grid if isinstance(policy, GridFunction) else point.problem.default_grid()
    if grid is None or grid.ndim != point.states:
        return None
    lower = grid.lower
    xp = array_module(lower)
    is_stock = (xp.asarray(lower) >= 0) & ~np.isin(range(grid.ndim), grid.periodic + grid.discrete)
    return as_array(xp.where(is_stock, 0, -np.inf), dtype)


@program
def _declared_floor(point: Pointwise, dtype: np.dtype) -> Array | None:
    floor = point.problem.state_floor()
    return None if floor is None else jnp.broadcast_to(jnp.asarray(floor, dtype), point.states)


@program
def _floor_from_signs(point: Pointwise, x0: Array) -> Array:
    starts = jax.lax.stop_gradient(x0).reshape(-1, point.states)
    lower, _ = point.bounds(tuple(starts[0]))
    is_stock = jnp.all(starts >= 0, axis=0) & jnp.all(jnp.stack(lower) >= 0)
    return jnp.where(is_stock, 0, -jnp.inf).astype(x0.dtype)


def _warn_if_held(point: Pointwise, floor: Array, paths: Paths) -> None:
    """Warn if a guessed floor has stopped a state that would fall below it with no control."""
    lowest = known(paths.lowest_state)
    if lowest is None or (lowest == 0).any():
        ends = without_gradient((point, floor, paths.lowest_state, paths.final_state))
        warn_above(_share_held(*ends), 0, lambda _: _HELD, RuntimeWarning)


@program
def _share_held(point: Pointwise, floor: Array, lowest: Array, final: Array) -> Array:
    """A path's other states are taken as they end, since those on the way may not be kept."""

    def falls(x: Array) -> Array:
        on_floor = [replaced(tuple(x), [i], [jnp.zeros_like(x[i])]) for i in range(point.states)]
        return jnp.stack([point.drift(at, point.idle(at))[i] < 0 for i, at in enumerate(on_floor)])

    lowest, final = (ends.reshape(-1, point.states) for ends in (lowest, final))
    is_held = (lowest <= floor[None, :]) & jax.vmap(falls)(final)
    return is_held.any(axis=1).astype(floor.dtype).mean()


def _checked_starts(stepper: Stepper, x0: Array) -> Array:
    xp = array_module(x0, stepper.floor)
    allowed = xp.asarray(x0) >= xp.broadcast_to(stepper.floor, x0.shape)
    x0 = fail_if(x0, ~allowed, "x0 holds NaN, or a stock below zero.")
    if not isinstance(stepper.policy, GridFunction):
        return x0
    control = stepper.policy(x0)  # raises if a start is off the grid
    # In traced code that check runs only if its result is used.
    return x0 + 0 * control[..., :1] if known(control) is None else x0


def _require_room(ensemble: Ensemble, batch_size: int) -> None:
    point, count = ensemble.stepper.point, ensemble.paths
    times = ensemble.years * ensemble.stepper.saves + 1
    # Without the paths, there remain those of one batch, and two moments for each start and batch.
    moments = 2 * ensemble.starts * (ensemble.replicates // batch_size + 1)
    series = count if ensemble.keep_paths else min(count, workers(None) * batch_size) + moments
    numbers = (point.states + point.controls) * (series * times + 2 * count)
    require_memory(
        _COPIES * ensemble.x0.dtype.itemsize * numbers,
        f"Simulating {count:,} paths at {times:,} times",
        "pass keep_paths=False, or use fewer replicates or years",
    )


def _checked_paths(found: Run) -> Paths:
    paths = found.paths
    final, value = plain(paths.final_state), plain(paths.present_value)
    xp = array_module(final, value)
    failed = ~xp.isfinite(final).all() | xp.isnan(value).any()
    paths = fail_if(
        paths,
        failed,
        "A path became NaN or infinite: check the problem's functions and the policy, "
        "or shorten `step`.",
    )
    warn_above(paths.time_outside, _OUTSIDE_WARNING, _OUTSIDE.format, GridWarning)
    warn_above(
        found.stiffness, TOO_STIFF, lambda stiffness: _STIFF.format(2 * stiffness), RuntimeWarning
    )
    return paths
