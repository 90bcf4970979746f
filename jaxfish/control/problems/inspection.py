"""Prepare a problem, and read from its code which controls interact."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.control.problems.dependence import closes_over_tracers, dependence
from jaxfish.control.problems.forms import Form, forms
from jaxfish.control.problems.methods import (
    OF_STATE,
    Methods,
    all_switches,
    by_entry,
    comparisons,
    timed_methods,
)
from jaxfish.control.problems.pointwise import Group, Pointwise, Structure
from jaxfish.control.problems.problem import (
    DiscreteProblem,
    Problem,
    discount_name,
    require_parameters,
    require_problem,
)
from jaxfish.control.problems.scalarise import always_zero
from jaxfish.control.problems.shapes import checked_shapes, require_signatures
from jaxfish.core.errors import known
from jaxfish.core.implicit import without_gradient
from jaxfish.core.jit.programs import program, split
from jaxfish.core.jit.stale import forget_if_changed
from jaxfish.core.model import Scalars, as_array, precision, with_arrays


def prepared(
    problem: Problem, states: int, *others: object, throw: bool = True
) -> tuple[Pointwise, np.dtype]:
    """The problem with its parameters as arrays and its shapes checked, and the precision.

    Without `throw` a parameter may be outside its range, as one of a fit's many draws can be.
    """
    require_problem(problem)
    require_signatures(problem)
    dtype = precision(problem, *others)
    problem = with_arrays(problem, dtype)
    for name, value in problem.parameters().items():
        if (numbers := known(value)) is not None and np.isnan(numbers).any():
            raise ValueError(f"The parameter {name} is NaN.")
    if throw:
        require_parameters(problem)
    discount = discount_name(problem)
    if np.ndim(getattr(problem, discount)) != 0:
        raise ValueError(f"The {discount} must be one number; use jax.vmap to solve for several.")
    fixed, x = without_gradient(problem), as_array(np.zeros(states), dtype)
    structure = _structure(fixed, x)
    if forget_if_changed(_all_code, fixed, x, structure.controls):
        structure = _structure(fixed, x)
    return Pointwise(problem, structure, _at_start(problem, dtype).time), dtype


def _at_start(problem: Problem, dtype: np.dtype) -> Methods:
    return Methods(problem, as_array(0, dtype) if timed_methods(problem) else None)


@program
def _structure(problem: Problem, x: Array) -> Structure:
    """A program that computes nothing: it is one so that its answer is kept, on disk too."""
    states, dtype = len(x), x.dtype
    methods = _at_start(problem, dtype)
    if methods.time is not None:  # a constant would let the tracing choose among its formulas
        methods = methods._replace(time=0 * x[0])
    controls, noises, jumps, has_closed_form, stops = checked_shapes(methods, states, dtype)
    groups, moved_by, affine = _coupling(methods, states, controls, dtype)
    zero = always_zero(partial(methods.as_arrays, "diffusion"), states, dtype) if noises else []
    noise_axes = tuple(
        tuple(i for i in range(states) if not zero[i * noises + k]) for k in range(noises)
    )
    whole = _whole_forms(methods, states, controls, dtype)
    shock_steps, shocked = _shocks(methods, states, controls, dtype)
    if isinstance(problem, DiscreteProblem):  # next year's value ties all the controls together
        groups, affine = (Group(tuple(range(controls)), ()),), False
    noisy = frozenset(shocked).union(*noise_axes)
    return Structure(
        states=states,
        controls=controls,
        has_closed_form=has_closed_form,
        groups=groups,
        moved_by=moved_by,
        drift_is_affine=affine,
        is_smooth=all(form.is_smooth for form in whole),
        switches=_switches_in_controls(methods, states, controls, dtype),
        has_jvp=all(form.has_jvp for form in whole),
        noise_axes=noise_axes,
        closes_over_tracers=_closes_over_tracers(problem, x, controls),
        stops=stops,
        stops_sharply=stops and bool(_read_by_stopped(methods, states, dtype) - noisy),
        jumps=jumps,
        shock_steps=shock_steps,
        shocked=shocked,
    )


def _closes_over_tracers(problem: Problem, x: Array, controls: int) -> bool:
    rest, parameters = split(problem)
    return closes_over_tracers(
        lambda parameters, x: all_results(rest.filled(parameters), x, controls), parameters, x
    )


def all_results(problem: Problem, x: Array, controls: int) -> list[list[Array] | None]:
    """What each of the problem's functions gives at the state `x`, with controls of zero."""
    methods, u = Methods(problem, 0 * x[0]), jnp.zeros(controls, x.dtype)
    calls = {"drift": [u], "reward": [u], "best_control": [x]}
    calls |= {name: [] for name in OF_STATE}
    return [methods.as_arrays(method, x, *others) for method, others in calls.items()]


def _all_code(problem: Problem, x: Array, controls: int) -> PyTree:
    return all_results(problem, x, controls), problem.state_floor()


def _read_by_stopped(methods: Methods, states: int, dtype: np.dtype) -> frozenset[int]:
    scalars = [jax.ShapeDtypeStruct((), dtype)] * states
    return dependence(lambda *x: by_entry(methods, "stopped", x)[0], *scalars)[0]


def _shocks(
    methods: Methods, states: int, controls: int, dtype: np.dtype
) -> tuple[tuple[tuple[int, ...], ...], tuple[int, ...]]:
    """For each shock, the comparisons that no other shock reaches; and the states that any does."""
    count = methods.problem.shocks if isinstance(methods.problem, DiscreteProblem) else 0
    if not count:
        return (), ()

    def reach(results: Callable[..., Sequence[Array]]) -> list[frozenset[int]]:
        def of_entries(*v: Array) -> Sequence[Array]:
            return results(methods, "transition", v[count:-controls], v[-controls:], v[:count])

        scalars = [jax.ShapeDtypeStruct((), dtype)] * (count + states + controls)
        return [found & frozenset(range(count)) for found in dependence(of_entries, *scalars)]

    compared, moved = reach(comparisons), reach(lambda *given: by_entry(*given)[0])
    steps = (tuple(k for k, own in enumerate(compared) if own == {j}) for j in range(count))
    return tuple(steps), tuple(i for i, own in enumerate(moved) if own)


def _coupling(
    methods: Methods, states: int, controls: int, dtype: np.dtype
) -> tuple[tuple[Group, ...], tuple[frozenset[int], ...], bool]:
    """The groups of controls, those that enter each drift, and whether the drift is affine."""
    scalar = jax.ShapeDtypeStruct((), dtype)
    u, x = [scalar] * controls, [scalar] * states

    def of_entries(method: str) -> Callable[..., Scalars]:
        return lambda *both: by_entry(methods, method, both[controls:], both[:controls])[0]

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
    methods: Methods, states: int, controls: int, dtype: np.dtype
) -> tuple[int, ...]:
    scalars = [jax.ShapeDtypeStruct((), dtype)] * (controls + states)
    reach = dependence(lambda *v: all_switches(methods, v[controls:], v[:controls]), *scalars)
    return tuple(k for k, sources in enumerate(reach) if sources & frozenset(range(controls)))


def _whole_forms(methods: Methods, states: int, controls: int, dtype: np.dtype) -> list[Form]:
    """The drift and reward as written. Entry by entry, a power has a guard that is like a kink."""

    def both(u: Array, x: Array) -> list[Array]:
        return [jnp.asarray(methods.result(method, x, u)) for method in ("drift", "reward")]

    u, x = (jax.ShapeDtypeStruct((length,), dtype) for length in (controls, states))
    return forms(both, [u], [x])
