"""A problem as the solver sees it: functions of scalars, with their shapes and coupling known."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.control.problems.problem import ControlProblem, variables
from jaxfish.control.problems.scalarise import always_zero, dependence, scalarised
from jaxfish.core.model import Scalars


class Group(NamedTuple):
    """Controls that must be chosen together, and the states that they move."""

    controls: tuple[int, ...]
    states: tuple[int, ...]


class Pointwise(eqx.Module):
    """Takes and returns tuples of scalars where the problem has short vectors."""

    problem: ControlProblem
    states: int = eqx.field(static=True)
    controls: int = eqx.field(static=True)
    noises: int = eqx.field(static=True)
    has_closed_form: bool = eqx.field(static=True)
    groups: tuple[Group, ...] = eqx.field(static=True)
    moved_by: tuple[frozenset[int], ...] = eqx.field(static=True)
    drift_is_affine: bool = eqx.field(static=True)
    shaken: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # the states that each noise moves

    def __init__(self, problem: ControlProblem, states: int, dtype: Any):
        self.problem, self.states = problem, states
        self.controls, self.noises, self.has_closed_form = _checked_shapes(problem, states, dtype)
        self.groups, self.moved_by, self.drift_is_affine = _coupling(
            problem, states, self.controls, dtype
        )
        zero = (
            always_zero(partial(_as_arrays, problem, "diffusion"), states, dtype)
            if self.noises
            else []
        )
        self.shaken = tuple(
            tuple(i for i in range(states) if not zero[i * self.noises + k])
            for k in range(self.noises)
        )

    def drift(self, x: Scalars, u: Sequence[Array]) -> Scalars:
        return _cached_call(self.problem, "drift", x, tuple(u))[0]

    def reward(self, x: Scalars, u: Sequence[Array]) -> Array:
        return _cached_call(self.problem, "reward", x, tuple(u))[0][0]

    def bounds(self, x: Scalars) -> list[Scalars]:
        return _cached_call(self.problem, "control_bounds", x)

    def idle(self, x: Scalars) -> Scalars:
        """The allowed control that is nearest to doing nothing."""
        return tuple(jnp.clip(0, low, high) for low, high in zip(*self.bounds(x), strict=True))

    def best_control(self, x: Scalars, costate: Scalars) -> Scalars:
        return _cached_call(self.problem, "best_control", x, costate)[0]

    def shocks(self, x: Scalars) -> list[Scalars]:
        """The columns of the diffusion matrix: one for each Brownian motion."""
        if not self.noises:
            return []
        (entries,) = _cached_call(self.problem, "diffusion", x)
        return [entries[column :: self.noises] for column in range(self.noises)]


def _as_arrays(problem: ControlProblem, method: str, *vectors: Array) -> Any:
    result = getattr(problem, method)(*vectors)
    if result is None:
        return None
    parts = result if method == "control_bounds" else [result]
    return [jnp.asarray(part).astype(vectors[0].dtype) for part in parts]


def _call(problem: ControlProblem, method: str, *vectors: Scalars) -> list[Scalars]:
    with jax.default_matmul_precision("highest"):
        outputs = scalarised(lambda *v: _as_arrays(problem, method, *v), *vectors)
    return [tuple(map(jnp.asarray, output)) for output in outputs]


_cached_call = eqx.filter_jit(_call)


def _checked_shapes(problem: ControlProblem, states: int, dtype: Any) -> tuple[int, int, bool]:
    """The numbers of controls and of noises, and whether there is a closed form."""
    owner = type(problem).__name__
    if problem.state_variables and len(problem.state_variables) != states:
        names = ", ".join(variable.name for variable in problem.state_variables)
        raise ValueError(f"{owner} needs an axis or entry for each of {names}, but got {states}.")

    def shapes(method: str, *lengths: int) -> Any:
        vectors = [jax.ShapeDtypeStruct((length,), dtype) for length in lengths]
        parts = jax.eval_shape(lambda *v: _as_arrays(problem, method, *v), *vectors)
        return None if parts is None else [part.shape for part in parts]

    def refuse(method: str, wanted: str, got: Any) -> ValueError:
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
    problem: ControlProblem, states: int, controls: int, dtype: Any
) -> tuple[tuple[Group, ...], tuple[frozenset[int], ...], bool]:
    """Read from the traced code which controls interact, and whether the drift is affine."""
    scalars = [jax.ShapeDtypeStruct((), dtype)] * (controls + states)

    def reach(method: str, along: int | None = None) -> list[frozenset[int]]:
        """The controls that reach each output, or its derivative along one control."""

        def outputs(*point: Array) -> Scalars:
            u, x = point[:controls], point[controls:]
            if along is None:
                return _call(problem, method, x, u)[0]
            return jax.jvp(
                lambda v: _call(problem, method, x, replaced(u, [along], [v]))[0],
                (u[along],),
                (jnp.ones((), dtype),),
            )[1]

        return [found & frozenset(range(controls)) for found in dependence(outputs, *scalars)]

    moved_by = reach("drift")
    links = [*moved_by, *(reach("reward", j)[0] | {j} for j in range(controls))]
    together: list[frozenset[int]] = []
    for link in filter(None, links):
        touching = [group for group in together if group & link]
        together = [g for g in together if g not in touching] + [link.union(*touching)]
    groups = sorted(
        Group(tuple(sorted(group)), tuple(i for i in range(states) if moved_by[i] & group))
        for group in together
    )
    affine = not any(any(reach("drift", j)) for j in range(controls))
    return tuple(groups), tuple(moved_by), affine


def replaced(entries: Sequence[Array], positions: Sequence[int], values: Any) -> Scalars:
    """`entries` with new values at some positions."""
    changes = {position: values[k] for k, position in enumerate(positions)}
    return tuple(changes.get(i, entry) for i, entry in enumerate(entries))
