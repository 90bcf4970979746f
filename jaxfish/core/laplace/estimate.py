"""A fitted series: its parameters and states, their derivatives, and standard errors."""

from functools import partial
from types import ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfish.core import progress
from jaxfish.core.errors import Tree
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import brief_program, program, rehearse, runs_now, split
from jaxfish.core.jit.tracing import array_module, is_traced, numpy_unless_traced
from jaxfish.core.laplace.elimination import solve
from jaxfish.core.laplace.marginal import WARM_STEPS, Mode, at_mode, expanded, marginal, mode
from jaxfish.core.laplace.search import FLAT, Flags, Hessian, Optimum, Start, maximise, spectrum
from jaxfish.core.laplace.series import Parameters, Series, States, log_density, windows
from jaxfish.core.model import as_array
from jaxfish.core.settings import settings

_MOST_ERROR = 5.0  # a logarithm with a larger standard error is not identified


class Uncertainty(NamedTuple):
    """`errors` are those of `Series.derived`. The states are those of each 1 January.

    Their covariance is `conditional` on the parameters, and their mode moves by `response`.
    """

    errors: PyTree
    conditional: Float[Array, "january shared shared"]
    response: Float[Array, "january shared parameter"]


class Estimate(NamedTuple):
    """`derived` holds `Series.derived` by year. Parameters on a bound have no variance."""

    series: Series
    start: Start
    parameters: Parameters
    states: States
    log_likelihood: Float[Array, ""]
    derived: PyTree
    predicted: Float[Array, "year observation"]
    hessian: Hessian
    covariance: Hessian
    uncertainty: Uncertainty
    free: Flags
    identified: Flags
    converged: Bool[Array, ""]

    @property
    def januaries(self) -> Float[Array, "january shared"]:
        return on_januaries(self.series, self.states)

    @property
    def standard_errors(self) -> Parameters:
        """Infinite for a parameter that is not identified, and NaN for one on a bound."""
        xp = array_module(self)
        errors = xp.where(self.identified, xp.sqrt(xp.diag(self.covariance)), np.inf)
        return xp.where(self.free, errors, np.nan)

    def state_covariance(self, january: Array) -> Float[Array, "shared shared"]:
        """With the uncertainty of the parameters."""
        response = self.uncertainty.response[january]
        return self.uncertainty.conditional[january] + response @ self.covariance @ response.T


def estimate(series: Series, start: Start) -> Estimate:
    """Maximum likelihood. Called plainly, it shows progress, and its arrays are NumPy's."""
    fixed, start = without_gradient((series, start))
    if runs_now(fixed, start):
        fixed, start = jax.device_get((fixed, start))
        rehearse(_all_programs, fixed, start)
        with progress.task("Fitting") as advance:
            optimum = maximise(fixed, start, lambda note: advance(0.0, note))
        found = jax.device_get(_finished(fixed, start, optimum))
    else:
        found = _as_one_program(fixed, start)
    return _differentiable(series, found) if is_traced(series) else found


@numpy_unless_traced
def limits(xp: ModuleType, values: Array, log_errors: Array, width: float) -> tuple[Array, Array]:
    """The interval that reaches `width` standard errors of the logarithm to each side."""
    return values * xp.exp(-width * log_errors), values * xp.exp(width * log_errors)


def on_januaries(series: Series, states: States) -> Float[Array, "january shared ..."]:
    stride = (len(states) - series.shared) // len(series.observed)
    return states[np.arange(0, len(states), stride)[:, None] + np.arange(series.shared)]


def _all_programs(series: Series, start: Start) -> None:
    best = marginal(series, start.parameters, start.states, WARM_STEPS)
    _finished(series, start, Optimum(best, start.hessian, start.lower < 0, as_array(False, bool)))


@program
def _as_one_program(series: Series, start: Start) -> Estimate:
    structure, arrays = split(series)

    def fit(arrays: list, start: Start) -> Estimate:
        own = structure.filled(arrays)
        return _finished(own, start, maximise(own, start))._replace(series=cast(Series, None))

    # In step with each other, all fits wait for the slowest, and their work outgrows a CPU's cache.
    in_turn = jax.custom_batching.sequential_vmap(fit) if settings().fits_in_turn else fit
    return in_turn(arrays, start)._replace(series=series)


def _finished(series: Series, start: Start, optimum: Optimum) -> Estimate:
    at = mode(series, optimum.best.parameters, optimum.best.states, WARM_STEPS)
    return _described(series, start, optimum, at)


@brief_program
def _described(series: Series, start: Start, optimum: Optimum, at: Mode) -> Estimate:
    parameters, log_likelihood, _, states = optimum.best
    curvatures, axes = spectrum(jnp, optimum.hessian, optimum.free)
    # A flat axis gets a huge variance, so that whatever depends on it is seen to be unknown.
    root = optimum.free[:, None] * axes * jax.lax.rsqrt(jnp.maximum(curvatures, FLAT))[None, :]
    covariance = root @ root.T
    return Estimate(
        series,
        start,
        parameters,
        states,
        log_likelihood,
        *_by_year(series, parameters, states),
        optimum.hessian,
        covariance,
        _uncertainty(series, parameters, at, root),
        optimum.free,
        jnp.diag(covariance) < _MOST_ERROR**2,
        optimum.converged,
    )


def _by_year(series: Series, parameters: Parameters, states: States) -> tuple[PyTree, Array]:
    def of_year(*year: PyTree) -> tuple[PyTree, Array]:
        return series.derived(parameters, *year), series.predictions(parameters, *year).mean

    return jax.vmap(of_year)(windows(series, states), series.inputs)


def _uncertainty(series: Series, parameters: Parameters, at: Mode, root: Hessian) -> Uncertainty:
    """The delta method, with the parameters' covariance `root @ root.T`."""
    shared = series.shared
    cross_derivative = jax.jacfwd(jax.grad(log_density, argnums=2), argnums=1)(
        series, parameters, at.states
    )
    response = jax.vmap(solve, (None, 1), 1)(at.factor, cross_derivative)

    def errors(window: Array, inputs: PyTree, own_root: Array, moved: Array) -> PyTree:
        """From the changes along each independent source of error."""

        def change(*direction: Array) -> PyTree:
            derived = partial(series.derived, inputs=inputs)
            return jax.jvp(derived, (parameters, window), direction)[1]

        of_parameters = jnp.pad(root, ((0, 0), (0, len(window))))
        changes = jax.vmap(change, 1)(of_parameters, jnp.hstack([moved @ root, own_root]))
        return jax.tree.map(partial(jnp.linalg.norm, axis=0), changes)

    by_year = windows(series, at.states), series.inputs, at.roots, windows(series, response)
    roots = jnp.concatenate([at.roots[:, :shared], at.roots[-1:, -shared:]])
    return Uncertainty(jax.vmap(errors)(*by_year), roots @ roots.mT, on_januaries(series, response))


@program
def _differentiable(series: Series, found: Estimate) -> Estimate:
    """`found`, with first derivatives in `series`. Those of its uncertainty are NaN."""
    parameters, states, log_likelihood = _at_optimum(series, found)
    derived, predicted = _by_year(series, parameters, states)
    covariance, uncertainty = _without_derivative((found.covariance, found.uncertainty), series)
    return found._replace(
        parameters=parameters,
        states=states,
        log_likelihood=log_likelihood,
        derived=derived,
        predicted=predicted,
        covariance=covariance,
        uncertainty=uncertainty,
    )


@eqx.filter_custom_jvp
def _at_optimum(series: Series, found: Estimate) -> tuple[Parameters, States, Array]:
    return found.parameters, found.states, found.log_likelihood


@_at_optimum.def_jvp
def _moving_optimum(primals: PyTree, tangents: PyTree) -> PyTree:
    """A Newton step from the optimum has the optimum's own first derivative."""
    series, found = primals
    covariance, states = _without_derivative((found.covariance, found.states), series)
    states = jnp.where(found.converged, states, jnp.nan)
    factor = expanded(series, found.parameters, states).factor

    def newton_step(series: Series) -> tuple[Parameters, States, Array]:
        def mode_at(parameters: Parameters) -> States:
            slope = jax.grad(log_density, argnums=2)(series, parameters, states)
            return states + solve(factor, slope)

        moved = expanded(series, found.parameters, mode_at(found.parameters))
        there = at_mode(series, found.parameters, moved)
        parameters = found.parameters + covariance @ there.gradient
        return parameters, mode_at(parameters), there.log_likelihood

    return _at_optimum(series, found), eqx.filter_jvp(newton_step, (series,), tangents[:1])[1]


@eqx.filter_custom_jvp
def _without_derivative(tree: Tree, series: Series) -> Tree:
    """`tree`, whose derivative in `series` is NaN. Left alone, it would pass for zero."""
    return tree


@_without_derivative.def_jvp
def _not_a_number(primals: PyTree, tangents: PyTree) -> PyTree:
    change = np.nan * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tangents[1]))
    return primals[0], jax.tree.map(lambda leaf: jnp.full_like(leaf, change), primals[0])
