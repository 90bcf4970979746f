"""Fit a model's growth to stock and catch series."""

import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.calibration.likelihoods import METHODS, likelihood
from jaxfish.calibration.newton import Minimum, minimise, spectrum
from jaxfish.calibration.series import Changes, changes
from jaxfish.calibration.unknowns import Unknowns, at_default, choose, reaching
from jaxfish.control.hjb.diagnose import prepared
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import ConvergenceError, fail_if, known, require_choice
from jaxfish.core.model import precision
from jaxfish.core.tables import tabulated

if TYPE_CHECKING:
    import pandas


class IdentificationWarning(UserWarning):
    """The data cannot tell some parameters apart."""


class Task(eqx.Module):
    """Everything that a fit needs but its starting point."""

    model: ControlProblem
    data: Changes
    unknowns: Unknowns
    method: str = eqx.field(static=True)
    max_steps: Array

    def at(self, vector: Array) -> tuple[Any, Array | None]:
        return self.unknowns.apply(self.model, vector, self.data.before.shape[1])

    def fitted_model(self, vector: Array) -> ControlProblem:
        model, noise = self.at(vector)
        return (
            model.replace(noise=noise) if noise is not None and hasattr(model, "noise") else model
        )

    def box(self, vector: Array) -> tuple[Array, Array]:
        extra = jnp.full(len(vector) - len(self.unknowns.names), jnp.inf, vector.dtype)
        return jnp.append(self.unknowns.lower, -extra), jnp.append(self.unknowns.upper, extra)

    def run(self, start: Array, method: str | None = None) -> Minimum:
        def loss(vector: Array) -> Array:
            return -likelihood(method or self.method, *self.at(vector), self.data).log_likelihood

        return minimise(loss, start, *self.box(start), self.max_steps)


class Fit(eqx.Module):
    """A fitted model.

    Attributes:
        estimates, standard_errors, identified: by name. Errors come from the Hessian; they are
            infinite where the parameter is not identified, and NaN on a bound.
        covariance: of the estimates, in the order of `names`.
        residuals: observed minus fitted growth for each year but the last; NaN where unusable.
            Growth is relative, or logarithmic for the diffusion.
        noise: the estimated lower-triangular volatility matrix, for the diffusion.
    """

    model: ControlProblem
    names: tuple[str, ...] = eqx.field(static=True)
    estimates: dict[str, Array]
    standard_errors: dict[str, Array]
    identified: dict[str, Array]
    covariance: Float[Array, "parameter parameter"]
    log_likelihood: Float[Array, ""]
    residuals: Float[Array, "year state"]
    noise: Float[Array, "state state"] | None
    converged: Bool[Array, ""]
    _task: Task
    _vector: Array

    def to_dataframe(self) -> "pandas.DataFrame":
        data = self._task.data
        units = dict(
            labels_of(self.model, data.before.shape[1], data.catch.shape[1]).parameter_units
        )
        rows = {
            name: {
                "estimate": self.estimates[name],
                "standard_error": self.standard_errors[name],
                "unit": units.get(name, "1/sqrt(year)"),
            }
            for name in self.names
        }
        return tabulated(rows, "parameter")

    def __repr__(self) -> str:
        if known(self.log_likelihood) is None or self.log_likelihood.ndim:
            return f"Fit({', '.join(self.names)})"
        status = "converged" if self.converged else "NOT converged"
        return f"Fit({status}, log-likelihood {self.log_likelihood:.4f})\n{self.to_dataframe()}"


def fit(
    model: ControlProblem,
    stocks: Any,
    catches: Any,
    *,
    years: Any = None,
    method: Literal["fiml", "least_squares", "diffusion"] = "fiml",
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    positive: Collection[str] = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    max_steps: int = 300,
    throw: bool = True,
) -> Fit:
    """Maximum likelihood for the growth parameters, starting from those of `model`.

    Args:
        stocks, catches: a row for each year, with the stock at its start. A year is left out if
            it, or next year's stock, is NaN or has a stock of zero.
        years: needed only if some years have no row.
        method: "fiml" takes (x' - x - drift) / x as normal with a full covariance, as Essay IV
            does, and "least_squares" with one common variance. "diffusion" follows the stocks
            through the year, and also estimates the noise and its correlation.
        free, fixed: by default, every parameter of the drift is free unless marked fixed.
        bounds: (lower, upper) by name, with None for no bound.
        throw: if False, failure shows only in `Fit.converged` and `Fit.identified`.
    """
    require_choice("method", method, METHODS)
    data = changes(stocks, catches, years, precision(model))
    point, dtype = prepared(model, data.before.shape[1])
    model, x, u = point.problem, data.before[0], data.catch[0]
    if len(u) != point.controls:
        raise ValueError(f"catches needs {point.controls} columns, but has {len(u)}.")
    own_noise = method == "diffusion" and point.noises > 0 and not hasattr(model, "noise")
    shaping = reaching(model, lambda m: (m.drift(x, u), m.diffusion(x) if own_noise else None))
    unknowns = choose(model, shaping, free, fixed, positive, bounds or {}, dtype)
    guess = model.first_guess(data.before, data.catch)
    model = model.replace(
        **{k: v for k, v in guess.items() if k in unknowns.names and at_default(model, k)}
    )
    least = -(-len(unknowns.names) // point.states) + point.states + 1
    data = fail_if(
        data,
        data.weight.sum() < least,
        f"Too few rows: {len(unknowns.names)} free parameters need {least} usable pairs of "
        "consecutive years.",
        detail=lambda: f"There are {data.weight.sum():.0f}.",
    )
    task = Task(model, data, unknowns, method, jnp.asarray(max_steps))
    result = _fit(task, unknowns.vector(model), method == "diffusion" and not own_noise)
    return _checked(result) if throw else result


@eqx.filter_jit
def _fit(task: Task, start: Array, with_noise: bool) -> Fit:
    # Least squares is the least fussy about its start, and gives the others theirs.
    found, names = task.run(start, "least_squares"), task.unknowns.names
    start = found.point
    if with_noise:
        covariance = likelihood("fiml", task.at(start)[0], None, task.data).covariance
        rows, columns = np.tril_indices(len(covariance))
        volatility = jnp.diag(jnp.minimum(jnp.sqrt(jnp.diag(covariance)), 0.5))
        start = jnp.append(start, volatility[rows, columns])
        names += tuple(f"noise[{i},{j}]" for i, j in zip(rows, columns, strict=True))
    if task.method != "least_squares":
        found = task.run(start)
    covariance, errors, identified = _precision_of(task, found)
    model, noise = task.at(found.point)
    log_likelihood, residuals, _ = likelihood(task.method, model, noise, task.data)

    def by_name(values: Array) -> dict[str, Array]:
        return dict(zip(names, values, strict=True))

    return Fit(
        task.fitted_model(found.point),
        names,
        by_name(task.unknowns.natural(found.point)),
        by_name(errors),
        by_name(identified),
        covariance,
        log_likelihood,
        jnp.where(task.data.weight[:, None] > 0, residuals, jnp.nan),
        noise,
        found.converged,
        task,
        found.point,
    )


def _precision_of(task: Task, found: Minimum) -> tuple[Array, Array, Array]:
    lower, upper = task.box(found.point)
    inside = (found.point > lower) & (found.point < upper)
    scale, sizes, axes = spectrum(found.hessian, inside)
    flat = sizes < max(1e-7, 100 * jnp.finfo(sizes.dtype).eps)
    # A logarithm this uncertain has run off to zero or infinity.
    stretch = jnp.diag(jax.jacfwd(task.unknowns.natural)(found.point))
    root = scale[:, None] * axes * jnp.where(flat, 0, jax.lax.rsqrt(abs(sizes)))[None, :]
    runaway = (stretch != 1) & (jnp.sum(root**2, axis=1) > 100)
    identified = ~jnp.any(flat[None, :] & (abs(axes) > 0.05), axis=1) & ~runaway
    root = stretch[:, None] * root
    covariance = jnp.matmul(root, root.T, precision="highest")
    errors = jnp.where(identified, jnp.sqrt(jnp.sum(root**2, axis=1)), jnp.inf)
    return covariance, jnp.where(inside, errors, jnp.nan), identified


def _checked(result: Fit) -> Fit:
    result = fail_if(
        result,
        ~jnp.isfinite(result.log_likelihood),
        "The likelihood is not finite: the drift gave NaN, or the model fits the data exactly.",
    )
    result = fail_if(
        result,
        ~result.converged,
        "The fit did not converge: start nearer, fix or bound some parameters, or raise "
        "`max_steps`.",
        error=ConvergenceError,
    )
    flags = {name: known(result.identified[name]) for name in result.names}
    if lost := [name for name, flag in flags.items() if flag is not None and not flag]:
        warnings.warn(
            f"The data do not identify {', '.join(lost)}: fix or bound some of them.",
            IdentificationWarning,
            stacklevel=3,
        )
    return result
