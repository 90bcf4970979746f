"""Check a problem's shapes, and read from its code which controls interact."""

import inspect
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.control.problems.dependence import closes_over_tracers, dependence
from jaxfish.control.problems.forms import Form, forms
from jaxfish.control.problems.pointwise import (
    Group,
    Pointwise,
    Structure,
    all_switches,
    as_arrays,
    by_entry,
)
from jaxfish.control.problems.problem import ControlProblem, variables
from jaxfish.control.problems.scalarise import always_zero
from jaxfish.core.errors import known
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, split
from jaxfish.core.jit.stale import forget_if_changed
from jaxfish.core.model import Scalars, as_array, precision, with_arrays


def prepared(problem: ControlProblem, states: int, *others: object) -> tuple[Pointwise, np.dtype]:
    """The problem with its parameters as arrays and its shapes checked, and the precision."""
    if not isinstance(problem, ControlProblem):
        raise TypeError(f"Expected an instance of a ControlProblem, but got {problem!r}.")
    _require_noise_without_control(problem)
    dtype = precision(problem, *others)
    problem = with_arrays(problem, dtype)
    for name, value in problem.parameters().items():
        if (numbers := known(value)) is not None and np.isnan(numbers).any():
            raise ValueError(f"The parameter {name} is NaN.")
    if np.ndim(problem.discount) != 0:
        raise ValueError("The discount must be one number; use jax.vmap to solve for several.")
    fixed, x = without_gradient(problem), as_array(np.zeros(states), dtype)
    structure = _structure(fixed, x)
    if forget_if_changed(_all_code, fixed, x, structure.controls):
        structure = _structure(fixed, x)
    return Pointwise(problem, structure), dtype


def _require_noise_without_control(problem: ControlProblem) -> None:
    try:
        inspect.signature(problem.diffusion).bind("x")
    except TypeError:
        raise TypeError(
            f"{type(problem).__name__}.diffusion must take the state alone: write "
            "diffusion(self, x). For noise that depends on a control, make that control a state, "
            "and control its rate of change."
        ) from None


@program
def _structure(problem: ControlProblem, x: Array) -> Structure:
    """A program that computes nothing: it is one so that its answer is kept, on disk too."""
    states, dtype = len(x), x.dtype
    controls, noises, has_closed_form = _checked_shapes(problem, states, dtype)
    groups, moved_by, affine = _coupling(problem, states, controls, dtype)
    zero = always_zero(partial(as_arrays, problem, "diffusion"), states, dtype) if noises else []
    noise_axes = tuple(
        tuple(i for i in range(states) if not zero[i * noises + k]) for k in range(noises)
    )
    closes = _closes_over_tracers(problem, x, controls)
    whole = _whole_forms(problem, states, controls, dtype)
    return Structure(
        states=states,
        controls=controls,
        has_closed_form=has_closed_form,
        groups=groups,
        moved_by=moved_by,
        drift_is_affine=affine,
        is_smooth=all(form.is_smooth for form in whole),
        switches=_switches_in_controls(problem, states, controls, dtype),
        has_jvp=all(form.has_jvp for form in whole),
        noise_axes=noise_axes,
        closes_over_tracers=closes,
    )


def _closes_over_tracers(problem: ControlProblem, x: Array, controls: int) -> bool:
    rest, parameters = split(problem)
    return closes_over_tracers(
        lambda parameters, x: all_results(rest.filled(parameters), x, controls), parameters, x
    )


def all_results(problem: ControlProblem, x: Array, controls: int) -> list[list[Array] | None]:
    """What each of the problem's functions gives at the state `x`, with controls of zero."""
    u = jnp.zeros(controls, x.dtype)
    calls = {
        "drift": [u],
        "reward": [u],
        "control_bounds": [],
        "diffusion": [],
        "best_control": [x],
    }
    return [as_arrays(problem, method, x, *others) for method, others in calls.items()]


def _all_code(problem: ControlProblem, x: Array, controls: int) -> PyTree:
    return all_results(problem, x, controls), problem.state_floor()


def _checked_shapes(problem: ControlProblem, states: int, dtype: np.dtype) -> tuple[int, int, bool]:
    """The numbers of controls and of noises, and whether there is a closed form."""
    owner = type(problem).__name__
    if problem.state_variables and len(problem.state_variables) != states:
        names = ", ".join(variable.name for variable in problem.state_variables)
        raise ValueError(f"{owner} needs an axis or entry for each of {names}, but got {states}.")

    def shapes(method: str, *lengths: int) -> list[tuple[int, ...]] | None:
        vectors = [jax.ShapeDtypeStruct((length,), dtype) for length in lengths]
        parts = jax.eval_shape(lambda *v: as_arrays(problem, method, *v), *vectors)
        return None if parts is None else [part.shape for part in parts]

    def refuse(method: str, wanted: str, got: list[tuple[int, ...]] | None) -> ValueError:
        found = "None" if got is None else " and ".join(f"shape {shape}" for shape in got)
        return ValueError(f"{owner}.{method} must return {wanted}, but returned {found}.")

    bounds = shapes("control_bounds", states)
    if not bounds or len(bounds) != 2 or bounds[0] != bounds[1] or len(bounds[0]) != 1:
        raise refuse("control_bounds", "lower and upper bounds, each of shape (controls,)", bounds)
    (controls,) = bounds[0]
    if controls == 0:
        raise refuse("control_bounds", "bounds for at least one control", bounds)
    variables(problem, states, controls)
    if (got := shapes("drift", states, controls)) != [(states,)]:
        raise refuse("drift", f"one rate per state, shape ({states},)", got)
    if (got := shapes("reward", states, controls)) != [()]:
        raise refuse("reward", "a scalar, shape ()", got)
    if (closed := shapes("best_control", states, states)) not in (None, [(controls,)]):
        raise refuse("best_control", f"shape ({controls},)", closed)
    noise = shapes("diffusion", states)
    if noise and (len(noise[0]) != 2 or noise[0][0] != states):
        raise refuse("diffusion", f"a matrix of shape ({states}, noises)", noise)
    return controls, noise[0][1] if noise else 0, closed is not None


def _coupling(
    problem: ControlProblem, states: int, controls: int, dtype: np.dtype
) -> tuple[tuple[Group, ...], tuple[frozenset[int], ...], bool]:
    """The groups of controls, those that enter each drift, and whether the drift is affine."""
    scalar = jax.ShapeDtypeStruct((), dtype)
    u, x = [scalar] * controls, [scalar] * states

    def of_entries(method: str) -> Callable[..., Scalars]:
        return lambda *both: by_entry(problem, method, both[controls:], both[:controls])[0]

    reach = dependence(of_entries("drift"), *u, *x)
    moved_by = [found & frozenset(range(controls)) for found in reach]
    (reward,) = forms(of_entries("reward"), u, x)
    links = [*moved_by, *reward.terms, *(frozenset([j]) for j in range(controls))]
    together: list[frozenset[int]] = []
    for link in filter(None, links):
        touching = [group for group in together if group & link]
        together = [g for g in together if g not in touching] + [link.union(*touching)]
    groups = sorted(
        Group(tuple(sorted(group)), tuple(i for i in range(states) if moved_by[i] & group))
        for group in together
    )
    affine = all(form.is_affine for form in forms(of_entries("drift"), u, x))
    return tuple(groups), tuple(moved_by), affine


def _switches_in_controls(
    problem: ControlProblem, states: int, controls: int, dtype: np.dtype
) -> tuple[int, ...]:
    scalars = [jax.ShapeDtypeStruct((), dtype)] * (controls + states)
    reach = dependence(lambda *v: all_switches(problem, v[controls:], v[:controls]), *scalars)
    return tuple(k for k, sources in enumerate(reach) if sources & frozenset(range(controls)))


def _whole_forms(
    problem: ControlProblem, states: int, controls: int, dtype: np.dtype
) -> list[Form]:
    """The drift and reward as written. Entry by entry, a power has a guard that is like a kink."""

    def both(u: Array, x: Array) -> list[Array]:
        return [jnp.asarray(problem.drift(x, u)), jnp.asarray(problem.reward(x, u))]

    u, x = (jax.ShapeDtypeStruct((length,), dtype) for length in (controls, states))
    return forms(both, [u], [x])
