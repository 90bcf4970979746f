"""The bootstrap, and the intervals that it puts on optimal quotas."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxfish.calibration.fitting import Fit
from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solve import grid_for, solve
from jaxfish.core.devices import sweep
from jaxfish.core.errors import ConvergenceError, fail_if, require_count


class Bootstrap(eqx.Module):
    """The `estimates` of each replicate by name, and whether its fit `converged`."""

    estimates: dict[str, Float[Array, " replicate"]]
    converged: Bool[Array, " replicate"]
    _fit: Fit
    _vectors: Array

    def interval(self, level: float = 0.95) -> dict[str, Array]:
        """The percentile interval of each parameter, over the replicates that converged."""
        return {k: _percentiles(v, self.converged, level) for k, v in self.estimates.items()}


class QuotaIntervals(NamedTuple):
    """The fitted model's quotas, their interval, and the share of replicates that it rests on."""

    quota: Float[Array, "... control"]
    lower: Float[Array, "... control"]
    upper: Float[Array, "... control"]
    share_used: Float[Array, ""]


def bootstrap(fit: Fit, *, key: PRNGKeyArray, replicates: int = 200) -> Bootstrap:
    """Fit again, all at once under `vmap`, to years drawn with replacement."""
    return _bootstrap(fit, key, require_count("replicates", replicates, least=2))


@eqx.filter_jit
def _bootstrap(fit: Fit, key: Array, replicates: int) -> Bootstrap:
    task, usable = fit._task, fit._task.data.weight

    def one(replicate: Array) -> tuple[Array, Array]:
        own = jax.random.fold_in(key, replicate)
        drawn = jax.random.choice(own, len(usable), usable.shape, p=usable / usable.sum())
        weight = jnp.zeros_like(usable).at[drawn].add(usable)
        found = eqx.tree_at(lambda t: t.data.weight, task, weight).run(fit._vector)
        return found.point, found.converged

    vectors, converged = jax.lax.map(one, jnp.arange(replicates), batch_size=50)
    estimates = jax.vmap(task.unknowns.natural)(vectors).T
    return Bootstrap(dict(zip(fit.names, estimates, strict=True)), converged, fit, vectors)


def quota_intervals(
    draws: Bootstrap, x: Any, grid: Grid | None = None, *, level: float = 0.95, **options: Any
) -> QuotaIntervals:
    """Solve every replicate's model on one grid, for percentile intervals of the quotas at `x`.

    `options` go to `solve`.
    """
    model, task = draws._fit.model, draws._fit._task
    grid = grid_for(model, grid)
    centre = solve(model, grid, **options)
    quota = centre.policy(x)

    def one(vector: Array) -> tuple[Array, Array]:
        solution = solve(task.fitted_model(vector), grid, throw=False, **options)
        return solution.policy(x, outside="clamp"), solution.converged

    vectors = jnp.where(draws.converged[:, None], draws._vectors, draws._fit._vector[None])
    quotas, solved = sweep(one, vectors, batch_size=max(1, 50_000 // grid.size))
    used = solved & draws.converged
    message = "Most bootstrap replicates failed to fit or solve: fix or bound some parameters."
    quotas = fail_if(quotas, used.mean() < 0.5, message, error=ConvergenceError)
    lower, upper = _percentiles(quotas, used, level)
    return QuotaIntervals(quota, lower, upper, used.mean())


def _percentiles(values: Array, used: Array, level: float) -> Array:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    values = jnp.where(used.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)
    return jnp.nanquantile(values, jnp.array([1 - level, 1 + level], values.dtype) / 2, axis=0)
