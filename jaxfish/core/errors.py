"""Failures that are loud both in plain Python and under `jit`."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxfish.core.xla.fusion import largest

Tree = TypeVar("Tree")


class ConvergenceError(RuntimeError):
    """An iteration ended without an answer. The message names the cause and the remedy.

    Under `jit` or `vmap`, the same message arrives inside a JAX runtime error.
    """


class GridWarning(UserWarning):
    """The edge of the grid, or too few quadrature points, has shaped the result."""


def known(value: object) -> np.ndarray | None:
    """The numbers in `value`, or None while `jit` or `vmap` hides them."""
    if isinstance(value, jax.core.Tracer):
        value = jax.lax.stop_gradient(value)
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def plain(value: Any) -> Any:
    """`value` in NumPy if it is known, so that checking it compiles nothing; or else as it is."""
    return value if (numbers := known(value)) is None else numbers


def fail_if(
    result: Tree,
    failed: ArrayLike,
    message: str,
    *,
    detail: Callable[[], str] | None = None,
    error: type[Exception] = ValueError,
) -> Tree:
    """Return `result`, or raise where `failed`.

    Traced code raises when it runs, provided that the returned value is used. `detail` adds
    numbers to the message, which is possible only outside a trace.
    """
    flag = known(failed)
    if flag is None:
        return eqx.error_if(result, failed, message)
    if flag.any():
        raise error(f"{message} {detail()}".rstrip() if detail else message)
    return result


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into jaxfish, however deep the check lies."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxfish."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_above(
    figure: ArrayLike, limit: float, message: Callable[[float], str], category: type[Warning]
) -> None:
    """Warn if `figure` is above `limit`. Traced code warns when it runs, once for a whole batch."""

    def warn(number: ArrayLike) -> None:
        warn_user(message(float(np.asarray(number))), category)

    if (number := known(figure)) is None:
        worst = largest(jax.lax.stop_gradient(figure))
        jax.lax.cond(worst > limit, lambda: jax.debug.callback(warn, worst), lambda: None)
    elif number > limit:
        warn(number)


def fail_unless_positive(
    value: Tree, message: str, *, finite: bool = False, detail: Callable[[], str] | None = None
) -> Tree:
    """Return `value`, or raise unless it is above zero. Outside a trace this compiles nothing."""
    numbers = plain(value)
    failed = ~(numbers > 0) | (finite & (numbers == np.inf))
    return fail_if(value, failed, message, detail=detail)


def unknown_name(kind: str, name: str, choices: Iterable[str]) -> ValueError:
    """The error for a misspelt name, with the nearest valid one."""
    choices = list(choices)
    nearest = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def format_point(point: object) -> str:
    """A state or control as it reads in a message."""
    return "(" + ", ".join(f"{entry:.6g}" for entry in np.ravel(np.asarray(known(point)))) + ")"


def format_shape(shape: Iterable[int]) -> str:
    return " × ".join(map(str, shape))


def require_choice(argument: str, given: object, choices: Iterable[str]) -> None:
    if given not in (choices := list(choices)):
        raise unknown_name(f"{argument} option", str(given), choices)


def require_count(argument: str, given: Any, least: int = 1) -> int:
    """`given` as an int, if it is a whole number that is large enough."""
    value = known(given)
    is_number = value is not None and value.ndim == 0 and value.dtype.kind in "iuf"
    if not is_number or not float(given).is_integer() or given < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more; got {given!r}.")
    return int(given)
