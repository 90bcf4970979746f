"""Fit a model's growth to stock and catch series."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jaxfish.calibration.likelihoods import METHODS, Likelihood, Misfit, likelihood_for
from jaxfish.calibration.newton import Minimum, minimise, spectrum
from jaxfish.calibration.series import Changes, changes
from jaxfish.calibration.unknowns import Bounds, Unknowns, at_default, choose, reaching
from jaxfish.control.problems.inspection import prepared
from jaxfish.control.problems.labels import labels_of
from jaxfish.control.problems.problem import ControlProblem
from jaxfish.core.errors import ConvergenceError, fail_if, known, plain, require_choice, warn_user
from jaxfish.core.jit.programs import program
from jaxfish.core.jit.tracing import on_device
from jaxfish.core.model import Scalar, as_array, precision
from jaxfish.core.tables import tabulated
from jaxfish.models.economics import NOISE_UNIT

if TYPE_CHECKING:
    import pandas

    from jaxfish.calibration.state_space.result import StateSpaceFit

_MOST_FIRST_VOLATILITY = 0.5  # a year's residuals overstate the noise where the drift fits badly
_FLAT = 1e-7  # a scaled curvature; along a flatter axis the data say nothing
_ROUNDING = 100  # times eps: the least curvature that can be told from none
_INVOLVED = 0.05  # a parameter with a larger part in a flat axis is not identified
_MOST_LOG_VARIANCE = 100  # a logarithm this uncertain has run off to zero or infinity


class IdentificationWarning(UserWarning):
    """The data do not fix some of a fit's parameters, or give another reason to doubt it."""


class Task(eqx.Module):
    """Everything that a fit needs but its starting point."""

    model: ControlProblem
    data: Changes
    unknowns: Unknowns
    likelihood: Likelihood
    max_steps: Array

    @property
    def method(self) -> str:
        return self.likelihood.method

    def at(self, vector: Array) -> tuple[ControlProblem, Array | None]:
        return self.unknowns.apply(self.model, vector, self.data.before.shape[1])

    def misfit(self, vector: Array) -> Misfit:
        return self.likelihood(*self.at(vector), self.data)


@program
def maximise_likelihood(task: Task, start: Array) -> Minimum:
    """The one large program of a fit. Each stage and each bootstrap replicate runs it again."""

    def loss(vector: Array) -> Array:
        return -task.misfit(vector).log_likelihood

    return minimise(loss, start, *task.unknowns.box(len(start)), task.max_steps)


@program
def fitted_model(task: Task, vector: Array) -> ControlProblem:
    model, noise = task.at(vector)
    return model.replace(noise=noise) if noise is not None and hasattr(model, "noise") else model


class Fit(eqx.Module):
    """A model fitted to known stocks, as `fit` returns it.

    Attributes:
        model: with the fitted values, for `solve` or `simulate`.
        names: of the fitted parameters, in order. An entry of the noise is named `noise[i,j]`.
        estimates: by name, each in its parameter's unit.
        standard_errors: by name, from the Hessian. One is infinite where its parameter is not
            identified, and NaN on a bound.
        identified: by name, whether the data fix the parameter.
        covariance: of the estimates, `(parameters, parameters)` in the order of `names`.
        log_likelihood: of the yearly growth, at the estimates.
        residuals: observed less fitted growth, `(years - 1, states)`, and NaN where a year is left
            out. Growth is relative, or logarithmic for the diffusion.
        noise: for the diffusion, the lower-triangular matrix of volatilities per root year,
            `(states, states)`; else None.
        converged: whether the search did.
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
        """The parameters as a table.

        Returns:
            A row for each parameter, with its `estimate`, `standard_error` and `unit`.
        """
        data = self._task.data
        labels = labels_of(self.model, data.before.shape[1], data.catch.shape[1])
        units = dict(labels.parameter_units)
        return parameter_table(self, [units.get(name, NOISE_UNIT) for name in self.names])

    def __repr__(self) -> str:
        return shown(self)


def parameter_table(fit: "Fit | StateSpaceFit", units: Sequence[str]) -> "pandas.DataFrame":
    """`units` are in the order of the fit's names."""
    errors = fit.standard_errors
    rows = {
        name: {"estimate": fit.estimates[name], "standard_error": errors[name], "unit": unit}
        for name, unit in zip(fit.names, units, strict=True)
    }
    return tabulated(rows, "parameter")


def shown(fit: "Fit | StateSpaceFit") -> str:
    """A fit's status and estimates; or only their names, if it is traced or a batch."""
    kind = type(fit).__name__
    if known(fit.log_likelihood) is None or fit.log_likelihood.ndim:
        return f"{kind}({', '.join(fit.names)})"
    status = "converged" if fit.converged else "NOT converged"
    return f"{kind}({status}, log-likelihood {fit.log_likelihood:.4f})\n{fit.to_dataframe()}"


def fit(
    model: ControlProblem,
    stocks: ArrayLike,
    catches: ArrayLike,
    *,
    years: ArrayLike | None = None,
    method: Literal["fiml", "least_squares", "diffusion"] = "fiml",
    free: Collection[str] | None = None,
    fixed: Collection[str] = (),
    positive: Collection[str] = (),
    bounds: Bounds | None = None,
    max_steps: int = 300,
    throw: bool = True,
) -> Fit:
    """Fit a model's growth to stocks that are known without error, by maximum likelihood.

    For an index of the stock, use `fit_state_space`. Parameters that the data cannot tell apart
    draw an `IdentificationWarning`.

    Args:
        model: whose values are the start of the search. It may not have jumps, nor read the time.
        stocks: on 1 January, `(years, states)` or `(years,)`, in the model's units. A year is left
            out if it, or the next, has a stock that is NaN or zero.
        catches: the controls in each year, `(years, controls)` or `(years,)`. A NaN leaves it out.
        years: of the rows, `(years,)`. They are needed only if some years have no row.
        method: "fiml" takes `(x' - x - drift) / x` as normal with a full covariance, as Aanestad
            (2009) does, and "least_squares" with one common variance. "diffusion" follows the
            stocks through the year, and also estimates the noise and its correlation.
        free: the parameters to fit. By default, all of the drift's that are not marked as fixed.
        fixed: parameters that keep their values.
        positive: parameters to fit in logarithms, beside those that are marked as positive.
        bounds: `(lower, upper)` by name, with None for no bound.
        max_steps: the most Newton steps in each stage of the search.
        throw: if False, failure shows only in `converged` and `identified`.

    Returns:
        The fitted model, and the estimates with their standard errors.
    """
    require_choice("method", method, METHODS)
    data = changes(stocks, catches, years, precision(model))
    point, dtype = prepared(model, data.before.shape[1])
    if point.is_discrete or point.time is not None or point.structure.jumps:
        raise TypeError("fit needs a ControlProblem that has no jumps and does not declare time.")
    model = on_device(cast(ControlProblem, point.problem))
    if data.catch.shape[1] != point.controls:
        raise ValueError(f"catches needs {point.controls} columns, but has {data.catch.shape[1]}.")
    own_noise = method == "diffusion" and point.noises > 0 and not hasattr(model, "noise")
    shaping = _shaping_parameters(model, data, own_noise)
    unknowns = choose(model, shaping, free, fixed, positive, bounds or {}, dtype)
    data = _with_enough_years(data, len(unknowns.names))
    task = Task(model, data, unknowns, likelihood_for(method), as_array(max_steps, dtype))

    # Least squares is the least fussy about its start, and gives the others theirs.
    first = dataclasses.replace(task, likelihood=likelihood_for("least_squares"))
    found = maximise_likelihood(first, unknowns.vector(_starting_values(task)))
    if method == "diffusion" and not own_noise:
        found = maximise_likelihood(task, _with_first_noise(first, found.point))
    elif method != "least_squares":
        found = maximise_likelihood(task, found.point)
    result = _describe_fit(task, found)
    return _checked(result) if throw else result


def _shaping_parameters(model: ControlProblem, data: Changes, own_noise: bool) -> list[str]:
    """The parameters that the likelihood depends on."""

    def dynamics(model: ControlProblem) -> tuple[Array, Array | None]:
        x, u = data.before[0], data.catch[0]
        return model.drift(x, u), model.diffusion(x) if own_noise else None

    return reaching(model, dynamics)


def _with_enough_years(data: Changes, parameters: int) -> Changes:
    states, usable = data.before.shape[1], plain(data.weight).sum()
    least = math.ceil(parameters / states) + states + 1
    return fail_if(
        data,
        usable < least,
        f"Too few rows: {parameters} free parameters need {least} usable pairs of "
        "consecutive years.",
        detail=lambda: f"There are {usable:.0f}.",
    )


def _starting_values(task: Task) -> dict[str, Scalar]:
    """The model's values, with its own first guess for those that are still at their defaults."""
    model, guess = task.model, {}
    if type(model).first_guess is not ControlProblem.first_guess:
        try:
            guess = _first_guess(model, task.data)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is written in NumPy
            guess = _first_guess.function(model, task.data)
    return {
        name: guess[name] if name in guess and at_default(model, name) else getattr(model, name)
        for name in task.unknowns.names
    }


@program
def _first_guess(model: ControlProblem, data: Changes) -> dict[str, Scalar]:
    return model.first_guess(data.before, data.catch)


@program
def _with_first_noise(task: Task, vector: Array) -> Array:
    """`vector`, followed by uncorrelated noise as large as its residuals."""
    covariance = likelihood_for("fiml")(task.at(vector)[0], None, task.data).covariance
    volatility = jnp.diag(jnp.minimum(jnp.sqrt(jnp.diag(covariance)), _MOST_FIRST_VOLATILITY))
    return jnp.append(vector, volatility[np.tril_indices(len(volatility))])


@program
def _describe_fit(task: Task, found: Minimum) -> Fit:
    names, noise = task.unknowns.names, task.at(found.point)[1]
    if noise is not None:
        rows, columns = np.tril_indices(len(noise))
        names += tuple(f"noise[{i},{j}]" for i, j in zip(rows, columns, strict=True))
    uncertainty, misfit = _uncertainty(task.unknowns, found), task.misfit(found.point)

    def by_name(values: Array) -> dict[str, Array]:
        return dict(zip(names, values, strict=True))

    return Fit(
        model=fitted_model(task, found.point),
        names=names,
        estimates=by_name(task.unknowns.natural(found.point)),
        standard_errors=by_name(uncertainty.standard_errors),
        identified=by_name(uncertainty.identified),
        covariance=uncertainty.covariance,
        log_likelihood=misfit.log_likelihood,
        residuals=jnp.where(task.data.weight[:, None] > 0, misfit.residuals, jnp.nan),
        noise=noise,
        converged=found.converged,
        _task=task,
        _vector=found.point,
    )


class _Uncertainty(NamedTuple):
    covariance: Float[Array, "parameter parameter"]
    standard_errors: Float[Array, " parameter"]
    identified: Bool[Array, " parameter"]


def _uncertainty(unknowns: Unknowns, found: Minimum) -> _Uncertainty:
    """The inverse Hessian without its flat axes, carried to the parameters' own units."""
    lower, upper = unknowns.box(len(found.point))
    inside = (found.point > lower) & (found.point < upper)
    scale, curvatures, axes = spectrum(found.hessian, inside)
    flat = curvatures < max(_FLAT, _ROUNDING * jnp.finfo(curvatures.dtype).eps)
    root = scale[:, None] * axes * jnp.where(flat, 0, jax.lax.rsqrt(abs(curvatures)))[None, :]

    in_logs = np.array(unknowns.logarithmic(len(found.point)))
    slope = jnp.where(in_logs, unknowns.natural(found.point), 1)
    runaway = (slope != 1) & (jnp.sum(root**2, axis=1) > _MOST_LOG_VARIANCE)
    identified = ~jnp.any(flat[None, :] & (abs(axes) > _INVOLVED), axis=1) & ~runaway

    root = slope[:, None] * root
    errors = jnp.where(identified, jnp.sqrt(jnp.sum(root**2, axis=1)), jnp.inf)
    covariance = jnp.matmul(root, root.T, precision="highest")
    return _Uncertainty(covariance, jnp.where(inside, errors, jnp.nan), identified)


def _checked(result: Fit) -> Fit:
    result = fail_if(
        result,
        ~(abs(plain(result.log_likelihood)) < np.inf),
        "The likelihood is not finite: the drift gave NaN, or the model fits the data exactly.",
    )
    result = fail_if(
        result,
        ~plain(result.converged),
        "The fit did not converge: start nearer, fix or bound some parameters, or raise "
        "`max_steps`.",
        error=ConvergenceError,
    )
    flags = {name: known(result.identified[name]) for name in result.names}
    if lost := [name for name, flag in flags.items() if flag is not None and not flag]:
        warn_user(
            f"The data do not identify {', '.join(lost)}: fix or bound some of them.",
            IdentificationWarning,
        )
    return result
