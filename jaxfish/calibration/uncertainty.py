"""The bootstrap, and the intervals that it or a state-space fit puts on optimal quotas."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from jaxfish.calibration.fitting import (
    Fit,
    IdentificationWarning,
    fitted_model,
    maximise_likelihood,
)
from jaxfish.calibration.state_space.draws import Draws, draws_of
from jaxfish.calibration.state_space.result import StateSpaceFit
from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solve import grid_for, solve
from jaxfish.control.problems.problem import Problem
from jaxfish.core import progress
from jaxfish.core.devices import batch_indices, joined, run_batches, sharded_over, sweep
from jaxfish.core.errors import ConvergenceError, Tree, fail_if, plain, require_count, warn_above
from jaxfish.core.jit.programs import program, runs_now
from jaxfish.core.jit.tracing import numpy_unless_traced, on_device
from jaxfish.core.model import as_array, precision
from jaxfish.core.ranges import Range

_Case: TypeAlias = tuple[Problem, ArrayLike]  # a replicate's model, and its stocks

# Up to this many, replicates run one by one through the programs that are already compiled for the
# fit or the solve. With more, a batch saves enough time to pay for compiling it.
_MOST_ONE_BY_ONE = 1000
BOOTSTRAP_REPLICATES = Range(2, 1_000_000)  # the most take under 1 GB, with 30 parameters
_FITS_IN_A_BATCH = 50  # each holds its Hessian's work for all the years
_NODES_IN_A_BATCH = 50_000  # a batch of solves takes the memory of one on a grid of this size
_LEAST_USED = 0.5  # of the replicates; fewer say more of the failures than of the quota


class Bootstrap(eqx.Module):
    """The result of `bootstrap`, which `quota_intervals` carries on to the quotas.

    Attributes:
        estimates: each parameter by name, `(replicates,)`, in its own unit.
        converged: whether each replicate's fit did, `(replicates,)`.
    """

    estimates: dict[str, Float[Array, " replicate"]]
    converged: Bool[Array, " replicate"]
    _fit: Fit
    _vectors: Array

    def interval(self, level: float = 0.95) -> dict[str, Array]:
        """The percentile interval of each parameter, over the replicates that converged.

        Args:
            level: the share of the replicates that it holds.

        Returns:
            The lower and upper limit by name, `(2,)`; NaN if no replicate converged.
        """
        return {
            name: _interval(values, self.converged, _shares(level, values.dtype))
            for name, values in self.estimates.items()
        }


class QuotaIntervals(NamedTuple):
    """The fitted model's quotas, their interval, and the share of replicates that it rests on."""

    quota: Float[Array, "... control"]
    lower: Float[Array, "... control"]
    upper: Float[Array, "... control"]
    share_used: Float[Array, ""]


def bootstrap(
    fit: Fit,
    *,
    key: PRNGKeyArray,
    replicates: int = 200,
    devices: Sequence[jax.Device] | None = None,
) -> Bootstrap:
    """Fit a model again and again, to years that are drawn with replacement.

    Args:
        fit: the result of `fit`. A state-space fit needs no bootstrap.
        key: for the draws.
        replicates: how many fits to make.
        devices: to share the replicates among.

    Returns:
        Each replicate's estimates, and whether it converged.
    """
    if isinstance(fit, StateSpaceFit):
        raise TypeError("A state-space fit needs no bootstrap: pass it to quota_intervals itself.")
    count = require_count("replicates", replicates, least=2)
    BOOTSTRAP_REPLICATES.require("replicates", count)
    sharding = sharded_over(devices)
    if count <= _MOST_ONE_BY_ONE and runs_now(fit, key) and sharding is None:
        vectors, converged = _one_by_one(
            lambda replicate: _refit(fit, key, as_array(replicate, np.int32)), count, "Bootstrap"
        )
    else:
        batches = batch_indices(count, _FITS_IN_A_BATCH, sharding)
        vectors, converged = joined(
            run_batches(_refit_batch, (fit, key), batches, sharding, "Bootstrap"), count
        )
    estimates = _by_name(fit._task.unknowns.natural(vectors), fit.names)
    return Bootstrap(estimates, converged, fit, vectors)


def _refit(fit: Fit, key: PRNGKeyArray, replicate: Array) -> tuple[Array, Array]:
    data = fit._task.data
    drawn = data._replace(weight=_times_drawn(data.weight, key, replicate))
    found = maximise_likelihood(dataclasses.replace(fit._task, data=drawn), fit._vector)
    return found.point, found.converged


def _refit_batch(fit_and_key: tuple[Fit, PRNGKeyArray], replicates: Array) -> tuple[Array, Array]:
    return jax.vmap(partial(_refit, *fit_and_key))(replicates)


@program
def _times_drawn(usable: Array, key: PRNGKeyArray, replicate: Array) -> Array:
    own = jax.random.fold_in(key, replicate)
    drawn = jax.random.choice(own, len(usable), usable.shape, p=usable / usable.sum())
    return jnp.zeros_like(usable).at[drawn].add(usable)


@numpy_unless_traced
def _by_name(xp: ModuleType, rows: Array, names: tuple[str, ...]) -> dict[str, Array]:
    return dict(zip(names, rows.T, strict=True))


def quota_intervals(
    draws: Bootstrap | StateSpaceFit,
    x: ArrayLike | None = None,
    grid: Grid | None = None,
    *,
    level: float = 0.95,
    key: PRNGKeyArray | None = None,
    replicates: int = 200,
    **options: Any,
) -> QuotaIntervals:
    """Percentile intervals of the optimal quotas, from a solve of each replicate's model.

    Args:
        draws: the result of `bootstrap`, or of `fit_state_space`, from which replicates are drawn.
        x: the stocks, `(..., states)`. A state-space fit needs none: each replicate then has its
            own draw of the present stock.
        grid: for all the solves. By default, the fitted model's own.
        level: the share of the replicates that an interval holds.
        key: for a state-space fit's draws. Without one, they are always the same.
        replicates: how many to draw from a state-space fit.
        **options: those of `solve`, but `devices` share the replicates.

    Returns:
        A named tuple. `quota` is the fitted model's, and `lower` and `upper` are the limits, each
            `(..., controls)` in the controls' units. `share_used` is the share of replicates that
            were fitted and solved, and whose stocks lay on the grid.
    """
    if isinstance(draws, StateSpaceFit):
        drawn = draws_of(draws, jax.random.key(0) if key is None else key, replicates)
        return quotas_of_draws(drawn, x, grid, level, **options)
    if isinstance(draws, Fit):
        raise TypeError("A fit to known stocks has no replicates: pass its bootstrap instead.")
    if x is None:
        raise ValueError("Pass x, the stocks at which the quotas are wanted.")

    def case(vector: Array) -> _Case:
        return fitted_model(draws._fit._task, vector), x

    vectors = _vectors_to_solve(draws)
    return _solved(draws._fit.model, x, case, vectors, draws.converged, grid, level, options)


def quotas_of_draws(
    draws: Draws, x: ArrayLike | None, grid: Grid | None, level: float, **options: Any
) -> QuotaIntervals:
    """`quota_intervals` of draws that are at hand, such as saved ones."""

    def case(row: PyTree) -> _Case:
        parameters, stocks = row
        return draws.model.replace(**parameters), stocks if x is None else x

    rows, usable = (draws.parameters, draws.stocks), as_array([True] * len(draws.stocks), bool)
    stock = draws.stock if x is None else x
    result = _solved(draws.model, stock, case, rows, usable, grid, level, options)
    warn_above(
        1 - plain(result.share_used),
        (1 - level) / 2,
        lambda share: (
            f"The quota's interval leaves out {share:.0%} of the replicates, which could not be "
            "solved or lay off the grid, so it is too narrow. Widen the grid, or add priors."
        ),
        IdentificationWarning,
    )
    return result


def _solved(
    model: Problem,
    x: ArrayLike,
    case: Callable[[Tree], _Case],
    rows: Tree,
    usable: Bool[Array, " replicate"],
    grid: Grid | None,
    level: float,
    options: dict[str, Any],
) -> QuotaIntervals:
    """`case` makes a model and its stocks of each of `rows`."""
    count, shares, grid = len(usable), _shares(level, precision(model)), grid_for(model, grid)
    devices = options.pop("devices", None)
    quota = solve(model, grid, **options).policy(x)

    def quota_of(row: Tree) -> tuple[Array, Array]:
        own, stocks = case(row)
        solution = solve(own, grid, throw=False, **options)
        return solution.policy(stocks, outside="nan"), solution.converged

    batch_size = max(1, _NODES_IN_A_BATCH // grid.size)
    is_few = count <= _MOST_ONE_BY_ONE or batch_size == 1
    if is_few and devices is None and runs_now(rows, quota):
        rows = jax.tree.map(plain, rows)
        quotas, solved = _one_by_one(
            lambda i: quota_of(jax.tree.map(operator.itemgetter(i), rows)),
            count,
            "Solving the replicates",
        )
    else:
        quotas, solved = sweep(quota_of, rows, batch_size=batch_size, devices=devices)
    result = _quota_intervals(quota, quotas, solved, usable, shares)
    message = "Most replicates failed to fit or solve: fix or bound some parameters."
    return fail_if(result, plain(result.share_used) < _LEAST_USED, message, error=ConvergenceError)


@numpy_unless_traced
def _vectors_to_solve(xp: ModuleType, draws: Bootstrap) -> Array:
    """A replicate that failed to fit might stall the solver, so the fit itself stands in for it."""
    return xp.where(draws.converged[:, None], draws._vectors, draws._fit._vector[None])


@numpy_unless_traced
def _quota_intervals(
    xp: ModuleType, quota: Array, quotas: Array, solved: Array, fitted: Array, shares: Array
) -> QuotaIntervals:
    used = solved & fitted & xp.isfinite(quotas).reshape(len(solved), -1).all(axis=1)
    lower, upper = _quantiles(xp, quotas, used, shares)
    return QuotaIntervals(quota, lower, upper, used.mean(dtype=np.float32))


def _one_by_one(run: Callable[[int], Tree], count: int, name: str) -> Tree:
    """The results of `run` for each replicate, stacked."""
    results = []
    with progress.task(name) as advance:
        for replicate in range(count):
            results.append(jax.device_get(run(replicate)))
            advance((replicate + 1) / count, f"replicate {replicate + 1} of {count}")
    return on_device(jax.tree.map(lambda *parts: np.stack(parts), *results))


def _shares(level: float, dtype: DTypeLike) -> Array:
    """The shares of the replicates that lie below each end of an interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    return as_array([(1 - level) / 2, (1 + level) / 2], dtype)


def _quantiles(xp: ModuleType, values: Array, used: Array, shares: Array) -> Array:
    """Over the replicates that are `used`; NaN if none is."""
    # NumPy would warn if all were left out, so then all are kept, and the result is dropped.
    kept = (used | ~used.any()).reshape(-1, *[1] * (values.ndim - 1))
    found = xp.nanquantile(xp.where(kept, values, np.nan), shares, axis=0).astype(values.dtype)
    return xp.where(used.any(), found, np.nan)


_interval = numpy_unless_traced(_quantiles)
