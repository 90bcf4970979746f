"""Run a policy over many replicates and starting states."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxfish.control.grids.interpolation import GridFunction
from jaxfish.control.hjb.diagnose import prepared
from jaxfish.control.policies.feasible_control import Policy, as_function
from jaxfish.control.policies.sample_paths import Paths
from jaxfish.control.policies.stepping import Stepper
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.pointwise import Pointwise
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.devices import joined, over_batches, sharded_over
from jaxfish.core.errors import GridWarning, fail_if, known, require_choice, require_count
from jaxfish.core.memory import require_memory
from jaxfish.core.model import with_arrays

_OUTSIDE_WARNING = 0.01


def simulate(
    problem: ControlProblem,
    policy: Policy,
    x0: Any,
    *,
    years: int,
    replicates: int = 1,
    key: PRNGKeyArray | None = None,
    step: float = 0.02,
    quotas: Literal["continuous", "yearly"] = "continuous",
    observation_noise: Any = None,
    saves_per_year: int = 1,
    keep_paths: bool = True,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Paths:
    """Sample paths of `problem` under `policy`. Works under `jit`, `vmap` and `grad`.

    Args:
        policy: a solution, any function of one state, or None for no control.
        x0: a starting state, or many along leading axes.
        key: needed if there is noise. Replicate k of a start depends on nothing else.
        step: the longest time step, in years.
        quotas: whether the control follows the state, or is fixed at the start of each year.
        observation_noise: the log SD of an unbiased lognormal error in the stocks that the policy
            sees, drawn each year. One number, or one for each stock.
        keep_paths: if False, only summaries are returned and no memory is spent on paths.
        batch_size: the most paths in progress at once on each device. It changes no path.
        devices: share the paths among these, for example `jax.devices()`.
    """
    policy, x0 = as_function(policy), jnp.asarray(x0)
    if x0.ndim == 0 or x0.size == 0:
        raise ValueError(f"x0 must have shape (..., states), not {x0.shape}.")
    point, dtype = prepared(problem, x0.shape[-1], x0)
    policy, x0 = with_arrays(policy, dtype), x0.astype(dtype)
    years, replicates = require_count("years", years), require_count("replicates", replicates)
    saves = require_count("saves_per_year", saves_per_year)
    require_choice("quotas", quotas, ("continuous", "yearly"))
    if not 1e-5 <= step <= 1:
        raise ValueError(f"step must be between 1e-5 and 1 year, not {step}.")
    if key is None and (point.noises or observation_noise is not None):
        raise ValueError("There is noise, so pass a key, such as key=jax.random.key(0).")
    if observation_noise is not None:
        observation_noise = _log_sd(observation_noise, x0)

    steps = math.ceil(1 / (step * saves) - 1e-9)
    default = 16384 if jax.default_backend() == "cpu" else 65536
    batch_size = require_count("batch_size", default if batch_size is None else batch_size)
    _require_room(point, x0, replicates, years * saves + 1, keep_paths, batch_size)
    floor = _floor(point, policy, x0)
    x0 = fail_if(
        x0, ~(x0 >= jnp.broadcast_to(floor, x0.shape)), "x0 holds NaN, or a stock below zero."
    )
    if isinstance(policy, GridFunction):
        x0 = x0 + 0 * policy(x0)[..., :1]  # raises if a start is off the grid
    stepper = Stepper(point, policy, floor, observation_noise, quotas == "yearly", saves, steps)
    key = jax.random.key(0) if key is None else key
    sharding = sharded_over(devices)
    return _checked(_run(stepper, x0, key, years, replicates, keep_paths, batch_size, sharding))


def _log_sd(given: Any, x0: Array) -> Array:
    sd = jnp.asarray(given, x0.dtype)
    if sd.shape not in ((), x0.shape[-1:]):
        raise ValueError("observation_noise must be one number, or one for each state.")
    return fail_if(sd, ~(sd >= 0), "observation_noise must be zero or more.")


def _require_room(
    point: Pointwise, x0: Array, replicates: int, times: int, keep: bool, batch_size: int
) -> None:
    starts, width = x0.size // point.states, point.states + point.controls
    count = starts * replicates
    stored = count if keep else min(count, batch_size) + 2 * starts * (replicates // batch_size + 1)
    needed = 3 * x0.dtype.itemsize * width * (stored * times + 2 * count)
    remedy = "pass keep_paths=False, or use fewer replicates or years"
    require_memory(needed, f"Simulating {count:,} paths at {times:,} times", remedy)


def _floor(point: Pointwise, policy: Any, x0: Array) -> Array:
    if (floor := point.problem.state_floor()) is not None:
        return jnp.broadcast_to(jnp.asarray(floor, x0.dtype), point.states)
    grid = policy.grid if isinstance(policy, GridFunction) else point.problem.default_grid()
    if grid is not None and grid.ndim == point.states:
        wraps = jnp.array([axis in grid.periodic for axis in range(grid.ndim)])
        is_stock = (grid.lower >= 0) & ~wraps
    else:
        starts = jax.lax.stop_gradient(x0).reshape(-1, point.states)
        lower, _ = point.bounds(tuple(starts[0]))
        is_stock = jnp.all(starts >= 0, axis=0) & jnp.all(jnp.stack(lower) >= 0)
    return jnp.where(is_stock, 0, -jnp.inf).astype(x0.dtype)


@eqx.filter_jit
def _run(
    stepper: Stepper,
    x0: Array,
    key: Array,
    years: int,
    replicates: int,
    keep: bool,
    batch_size: int,
    sharding: Any,
) -> Paths:
    point, starts = stepper.point, x0.reshape(-1, x0.shape[-1])
    count = len(starts) * replicates

    def one(index: Array) -> Any:
        start, replicate = jnp.divmod(jnp.minimum(index, count - 1), replicates)
        own = jax.random.fold_in(jax.random.fold_in(key, start), replicate)
        end, state, control = stepper.path(starts[start], own, years)
        return end, jnp.concatenate([state, control], axis=-1)

    def batch(indices: Array) -> Any:
        end, path = jax.vmap(one)(indices)
        each = end.value, jnp.stack(end.lowest, axis=-1), end.steps_outside, path[:, -1]
        return (*each, path if keep else None), _moments(path, indices, replicates, count)

    each, moments = over_batches(batch, count, batch_size, sharding)
    value, lowest, outside, final, path = jax.tree.map(
        lambda r: r.reshape(*x0.shape[:-1], replicates, *r.shape[1:]), joined(each, count)
    )
    mean, sd = (m.reshape(x0.shape[:-1] + m.shape[1:]) for m in _pooled(moments, len(starts)))
    n = point.states
    return Paths(
        jnp.arange(years * stepper.saves + 1, dtype=x0.dtype) / stepper.saves,
        state=path[..., :n] if keep else None,
        control=path[..., n:] if keep else None,
        present_value=value,
        final_state=final[..., :n],
        final_control=final[..., n:],
        lowest_state=lowest,
        state_mean=mean[..., :n],
        state_sd=sd[..., :n],
        control_mean=mean[..., n:],
        control_sd=sd[..., n:],
        time_outside=jnp.mean(outside) * stepper.step / years,
        labels=labels_of(point.problem, n, point.controls),
    )


def _moments(path: Array, indices: Array, replicates: int, count: int) -> tuple[Array, ...]:
    """For each start that a batch may touch: its number, size, mean and sum of squares."""
    first, touched = indices[0] // replicates, -(-(len(indices) - 1) // replicates) + 1
    group = jnp.where(indices < count, indices // replicates - first, touched)

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, group, touched)

    size = total(jnp.ones((len(indices), 1, 1), path.dtype))
    mean = total(path) / jnp.maximum(size, 1)
    squares = total((path - mean[jnp.minimum(group, touched - 1)]) ** 2)
    return first + jnp.arange(touched, dtype=first.dtype), size, mean, squares


def _pooled(moments: tuple[Array, ...], starts: int) -> Any:
    start, size, mean, squares = moments

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values.reshape(-1, *values.shape[2:]), start.ravel(), starts)

    overall = total(size * mean) / total(size)
    between = size * (mean - overall[jnp.minimum(start, starts - 1)]) ** 2
    variance = total(squares + between) / jnp.maximum(total(size) - 1, 1)
    return overall, jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def _checked(paths: Paths) -> Paths:
    paths = fail_if(
        paths,
        ~jnp.isfinite(paths.final_state).all() | jnp.isnan(paths.present_value).any(),
        "A path became NaN or infinite: check the problem's functions and the policy, "
        "or shorten `step`.",
    )
    share = known(paths.time_outside)
    if share is not None and share > _OUTSIDE_WARNING:
        warnings.warn(
            f"Paths spend {share:.0%} of their time off the policy's grid, where the policy at "
            "its edge is used: solve on a wider grid.",
            GridWarning,
            stacklevel=3,
        )
    return paths
