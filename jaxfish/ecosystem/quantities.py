"""Parameters with a range, in trees that are addressed by dotted paths."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import spread
from jaxfish.core.errors import known, unknown_name
from jaxfish.core.model import Model, as_array
from jaxfish.ecosystem.by_year import ByYear

Numbers: TypeAlias = Any  # given as a number, a list or an array, and held as an array

TINY = 1e-12  # as a lower limit, this says "greater than zero"
MOST_AGES = 200
UNLIMITED = 1e9  # stands for infinity, whose gradients are NaN
_OPTIONAL_LISTS = ("initial_numbers",)  # which have no shape to keep while they are None
_MOST_SHOWN = 20  # numbers in a message; of more, only the first wrong one is shown


def quantity(
    default: Any = dataclasses.MISSING, unit: str = "1", low: float = 0, high: float = np.inf
) -> Any:
    metadata = {"unit": unit, "range": (low, high)}
    return eqx.field(default=default, metadata=metadata, converter=_as_numbers)


def optional(unit: str, low: float = 0, high: float = np.inf) -> Any:
    """A quantity that is None unless it is given. A `ByYear` leaves it out in a year with NaN."""
    metadata = {"unit": unit, "range": (low, high), "optional": True}
    return eqx.field(default=None, metadata=metadata, converter=_as_numbers)


def setting(default: Any = dataclasses.MISSING, low: float = 0, high: float = np.inf) -> Any:
    """A whole number or a name that shapes the computation, so that changing it recompiles."""
    return eqx.field(default=default, static=True, metadata={"range": (low, high)})


def _as_numbers(given: Any) -> Any:
    is_ready = given is None or isinstance(given, jax.Array | ByYear)
    return given if is_ready else np.asarray(given, float)


def parts(tree: PyTree) -> dict[str, PyTree]:
    if isinstance(tree, Mapping):
        return dict(tree)
    if isinstance(tree, Model):
        names = (field.name for field in dataclasses.fields(tree))
        return {name: getattr(tree, name) for name in names if not name.startswith("_")}
    return {}


def found_at(tree: PyTree, path: list[str], before: str = "") -> PyTree:
    for name in path:
        if name not in (inside := parts(tree)):
            raise unknown_name("key", before + name, [before + other for other in inside])
        tree, before = inside[name], f"{before}{name}."
    return tree


def with_value(tree: PyTree, path: list[str], value: Any, before: str = "") -> PyTree:
    """A copy of `tree` with `value` at `path`. One number fills a whole array."""
    old, name = found_at(tree, path[:1], before), before + path[0]
    new = with_value(old, path[1:], value, f"{name}.") if path[1:] else _like(old, value, name)
    return {**tree, path[0]: new} if isinstance(tree, Mapping) else tree.replace(**{path[0]: new})


def _like(old: Any, value: Any, name: str) -> Any:
    is_list = old is None and name.endswith(_OPTIONAL_LISTS)
    old = old.at(1) if isinstance(old, ByYear) else old
    if isinstance(value, ByYear):
        return _series_like(old, value, name)
    is_record = isinstance(old, eqx.Module) and not (isinstance(old, Model) or callable(old))
    if is_record and type(value) is not type(old):
        raise ValueError(f"{name} is a record, and cannot be changed.")
    if type(old) is int and _is_whole(value):
        return int(value)
    if isinstance(old, str | int) and type(value) is not type(old):
        wanted = {str: "a name", int: "a whole number", bool: "true or false"}[type(old)]
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    if isinstance(old, tuple) and all(isinstance(entry, int) for entry in old):
        given = np.ravel(np.array(value, object)).tolist()
        if len(given) != len(old) or not all(map(_is_whole, given)):
            raise ValueError(f"{name} must be {len(old)} whole numbers, not {value!r}.")
        return tuple(map(int, given))
    if (parts(old) or callable(old)) and not (
        isinstance(value, Model | Mapping) or callable(value)
    ):
        raise ValueError(f"{name} is a group: set one of {', '.join(parts(old))} within it.")
    if not (eqx.is_array(old) or isinstance(old, float) or old is None) or isinstance(value, Model):
        return value
    try:
        numbers = value if isinstance(value, jax.Array) else np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise ValueError
        return numbers * 1.0 if is_list else _filled(numbers[None], np.shape(old))[0]
    except (ValueError, TypeError):
        wanted = f"a number or {np.size(old)} numbers" if np.ndim(old) else "a number"
        wanted += f", or {np.shape(old)[1]} for all its rows" if np.ndim(old) == 2 else ""
        raise ValueError(f"{name} must be {wanted}, not {value!r}.") from None


def _series_like(old: Any, series: ByYear, name: str) -> ByYear:
    if not (eqx.is_array(old) or isinstance(old, float) or old is None):
        raise ValueError(f"{name} cannot change by year. Only a parameter's numbers can.")
    try:
        values = _filled(series.values, np.shape(old))
    except (ValueError, TypeError):
        wanted = f"one number or {np.size(old)}" if np.ndim(old) else "one number"
        raise ValueError(f"{name} needs {wanted} in each year.") from None
    return eqx.tree_at(lambda own: own.values, series, values)


def _filled(rows: Any, shape: tuple[int, ...]) -> Any:
    """Each of `rows` in `shape`. One number fills it, and so does one row of a table."""
    if rows.ndim == 1 or (len(shape) == 2 and rows.shape[1:] == shape[1:]):
        padding = (1,) * (len(shape) + 1 - rows.ndim)
        return rows.reshape(len(rows), *padding, *rows.shape[1:]) * np.ones((1, *shape))
    return rows.reshape(len(rows), *shape) * 1.0


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def require_possible(tree: PyTree, before: str = "") -> None:
    """Raise for the first parameter that is outside its range."""
    for name, value, (low, high) in _ranged(tree, before):
        numbers = known(float(value) if _is_whole(value) and abs(value) > 2**62 else value)
        if numbers is None or numbers.dtype.kind not in "iuf":
            continue
        if (wrong := ~(np.isfinite(numbers) & (numbers >= low) & (numbers <= high))).any():
            numbers = numbers if numbers.size <= _MOST_SHOWN else numbers[wrong][0]
            least = "greater than 0" if low == TINY else f"at least {low:g}"
            limits = [least] * (low > -np.inf) + [f"at most {high:g}"] * (high < np.inf)
            raise ValueError(
                f"{name} must be {' and '.join(limits) or 'finite'}, not {numbers.tolist()}."
            )


def _ranged(tree: PyTree, before: str) -> Iterator[tuple[str, Any, Any]]:
    fields = dataclasses.fields(tree) if isinstance(tree, Model) else ()
    declared = {field.name: field.metadata for field in fields}
    for name, part in parts(tree).items():
        if isinstance(part, Model | Mapping):
            yield from _ranged(part, f"{before}{name}.")
        elif "range" in declared.get(name, {}):
            if isinstance(part, ByYear):
                part = known(part.values)
                if part is not None and declared[name].get("optional"):
                    part = part[~np.isnan(part)]
            yield before + name, part, declared[name]["range"]


def yearly(name: str, given: ArrayLike, years: int, dtype: DTypeLike) -> jax.Array:
    """One number, or one for each year, as a series."""
    series = as_array(given, dtype)
    if series.shape not in ((), (1,), (years,)):
        raise ValueError(f"{name} needs one number or {years}, but has shape {series.shape}.")
    return spread(name, series, (years,), dtype)


def ramp(x: jax.Array, start: jax.Array, end: jax.Array) -> jax.Array:
    """A smooth step that is exactly 0 up to `start` and exactly 1 from `end`."""
    share = jnp.clip((x - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)
