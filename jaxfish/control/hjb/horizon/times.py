"""The times at which a finite horizon is solved."""

import dataclasses
import inspect
import itertools
import math

import numpy as np
from jaxtyping import Array

from jaxfish.control.problems.methods import timed_methods
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import Problem
from jaxfish.core.errors import known, plain, require_count, warn_user
from jaxfish.core.model import Scalar, as_array

_LEAST_STEPS = 200  # implicit Euler's error is then about 0.1% for a problem that is smooth in time
_GOLDEN = 0.618  # the part of a step a year that spreads steps over the seasons most evenly
_MOST_STEPS = 10**6  # float32 tells no more times apart


def horizon_of(problem: Problem, horizon: Scalar | None) -> float | None:
    """The given horizon, or else the problem's own. None is for ever, and so is infinity."""
    horizon = problem.default_horizon() if horizon is None else horizon
    if horizon is None:
        return None
    years = known(horizon)
    if years is None:
        raise TypeError("The horizon sets the size of a solution, so it cannot be traced.")
    if years.ndim or years.dtype.kind not in "iuf" or not years > 0:
        raise ValueError(f"horizon must be a number of years above zero, not {horizon!r}.")
    return None if years == np.inf else float(years)


def times_up_to(
    point: Pointwise, horizon: float | None, time_steps: int | None, dtype: np.dtype
) -> Array | None:
    if horizon is None:
        _require_timeless(point)
        if time_steps is not None:
            raise ValueError("time_steps divides a horizon, so pass one.")
        return None
    if point.is_discrete:
        if time_steps is not None:
            raise ValueError("A DiscreteProblem takes one step a year, so leave out time_steps.")
        steps = require_count("A DiscreteProblem's horizon", horizon)
    elif time_steps is None:
        steps = _default_steps(horizon, point.time is not None)
    else:
        steps = require_count("time_steps", time_steps, least=2)
    if steps > _MOST_STEPS:
        raise ValueError(f"{steps:,} time steps are past the limit of {_MOST_STEPS:,}.")
    return as_array(np.linspace(0, horizon, steps + 1), dtype)


def _default_steps(horizon: float, is_timed: bool) -> int:
    """If the problem changes with time, the steps meet all the seasons, and none of them twice."""
    if not is_timed:
        return max(_LEAST_STEPS, math.ceil(horizon))
    steps = round(horizon * (max(math.ceil(_LEAST_STEPS / horizon), 2) + _GOLDEN))
    steps = max(steps, _LEAST_STEPS)
    return next(n for n in itertools.count(steps) if math.gcd(n, math.ceil(horizon)) == 1)


def _require_timeless(point: Pointwise) -> None:
    for name in timed_methods(point.problem):
        message = f"{type(point.problem).__name__}.{name} depends on time, so pass a horizon."
        time = inspect.signature(getattr(point.problem, name)).parameters["time"]
        if point.is_discrete or time.default is time.empty:
            raise ValueError(message)
        warn_user(f"{message} Without one it keeps its default time for ever.", RuntimeWarning)


def with_horizon(point: Pointwise, times: Array | None) -> Pointwise:
    """The problem as it is solved: with its horizon, or else with no time."""
    if times is None:
        return dataclasses.replace(point, time=None)
    return dataclasses.replace(point, horizon_rate=as_array(1 / plain(times)[-1], times.dtype))
