"""Parameters with a range, in trees that are addressed by dotted paths."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import spread
from jaxfish.core.errors import Tree, known, unknown_name
from jaxfish.core.model import Model, as_array
from jaxfish.ecosystem.by_year import ByYear

Numbers: TypeAlias = Any  # given as a number, a list or an array, and held as an array

TINY = 1e-12  # as a lower limit, this says "greater than zero"
GRAM = 1e-9  # in thousand tonnes: added to a biomass that divides, and may be zero
MOST_AGES = 200
MOST_F = 10  # a year, which leaves one fish in 20,000
MOST_CORRELATION = 0.99  # of AR(1) noise, which at 1 would never change
UNLIMITED = 1e9  # stands for infinity, whose gradients are NaN
_OPTIONAL_LISTS = ("initial_numbers",)  # which have no shape to keep while they are None
_MOST_SHOWN = 20  # numbers in a message; of more, only the first wrong one is shown
_LARGEST_WHOLE = 2**62  # a larger int may not fit NumPy's, so it is checked as a float


class _Ranged(NamedTuple):
    """A parameter's path and value, and the range that it was declared with."""

    name: str
    value: Numbers
    low: float
    high: float


def quantity(
    default: Any = dataclasses.MISSING, unit: str = "1", low: float = 0, high: float = np.inf
) -> Any:
    """A field of numbers that `require_possible` keeps within `low` and `high`."""
    metadata = {"unit": unit, "range": (low, high)}
    return eqx.field(default=default, metadata=metadata, converter=_as_numbers)


def optional(unit: str, low: float = 0, high: float = np.inf) -> Any:
    """A quantity that is None unless it is given. A `ByYear` leaves it out in a year with NaN."""
    metadata = {"unit": unit, "range": (low, high), "optional": True}
    return eqx.field(default=None, metadata=metadata, converter=_as_numbers)


def setting(default: Any = dataclasses.MISSING, low: float = 0, high: float = np.inf) -> Any:
    """A whole number or a name that shapes the computation, so that changing it recompiles."""
    return eqx.field(default=default, static=True, metadata={"range": (low, high)})


def _as_numbers(given: Numbers) -> Numbers:
    is_ready = given is None or isinstance(given, jax.Array | ByYear)
    return given if is_ready else np.asarray(given, float)


def parts(tree: PyTree) -> dict[str, PyTree]:
    """What a path can name within a model or a mapping; nothing within anything else."""
    if isinstance(tree, Mapping):
        return dict(tree)
    if isinstance(tree, Model):
        names = (field.name for field in dataclasses.fields(tree))
        return {name: getattr(tree, name) for name in names if not name.startswith("_")}
    return {}


def found_at(tree: PyTree, path: list[str], before: str = "") -> PyTree:
    """The part of `tree` at `path`. `before` is the path to `tree`, for messages."""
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


def with_values(tree: Tree, changes: Mapping[str, Any]) -> Tree:
    """A copy of `tree` with each of `changes` at its dotted path."""
    for path, value in changes.items():
        tree = with_value(tree, path.split("."), value)
    return tree


def _like(old: PyTree, value: Any, name: str) -> PyTree:
    """A user's `value`, in the form of the `old` one that it replaces."""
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
    is_group = isinstance(value, Model | Mapping) or callable(value)
    if (parts(old) or callable(old)) and not is_group:
        raise ValueError(f"{name} is a group: set one of {', '.join(parts(old))} within it.")
    if not _holds_numbers(old) or isinstance(value, Model):
        return value
    return _numbers_like(old, value, name)


def _holds_numbers(part: PyTree) -> bool:
    return eqx.is_array(part) or isinstance(part, float) or part is None


def _numbers_like(old: Numbers, value: Any, name: str) -> Numbers:
    is_list = old is None and name.endswith(_OPTIONAL_LISTS)
    try:
        numbers = value if isinstance(value, jax.Array) else np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise ValueError
        return numbers * 1.0 if is_list else _filled(numbers[None], np.shape(old))[0]
    except (ValueError, TypeError):
        wanted = f"a number or {np.size(old)} numbers" if np.ndim(old) else "a number"
        wanted += f", or {np.shape(old)[1]} for all its rows" if np.ndim(old) == 2 else ""
        raise ValueError(f"{name} must be {wanted}, not {value!r}.") from None


def _series_like(old: PyTree, series: ByYear, name: str) -> ByYear:
    if not _holds_numbers(old):
        raise ValueError(f"{name} cannot change by year. Only a parameter's numbers can.")
    try:
        values = _filled(series.values, np.shape(old))
    except (ValueError, TypeError):
        wanted = f"one number or {np.size(old)}" if np.ndim(old) else "one number"
        raise ValueError(f"{name} needs {wanted} in each year.") from None
    return eqx.tree_at(lambda own: own.values, series, values)


def _filled(rows: jax.Array | np.ndarray, shape: tuple[int, ...]) -> jax.Array | np.ndarray:
    """Each of `rows` in `shape`. One number fills it, and so does one row of a table."""
    if rows.ndim == 1 or (len(shape) == 2 and rows.shape[1:] == shape[1:]):
        padding = (1,) * (len(shape) + 1 - rows.ndim)
        return rows.reshape(len(rows), *padding, *rows.shape[1:]) * np.ones((1, *shape))
    return rows.reshape(len(rows), *shape) * 1.0


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def require_possible(tree: PyTree, before: str = "") -> None:
    """Raise for the first parameter that is outside its range."""
    for name, value, low, high in _ranged(tree, before):
        numbers = known(float(value) if _is_whole(value) and abs(value) > _LARGEST_WHOLE else value)
        if numbers is None or numbers.dtype.kind not in "iuf":
            continue
        if (wrong := ~(np.isfinite(numbers) & (numbers >= low) & (numbers <= high))).any():
            numbers = numbers if numbers.size <= _MOST_SHOWN else numbers[wrong][0]
            raise ValueError(f"{name} must be {_in_words(low, high)}, not {numbers.tolist()}.")


def _in_words(low: float, high: float) -> str:
    limits = []
    if low > -np.inf:
        limits.append("greater than 0" if low == TINY else f"at least {low:g}")
    if high < np.inf:
        limits.append(f"at most {high:g}")
    return " and ".join(limits) or "finite"


def _ranged(tree: PyTree, before: str) -> Iterator[_Ranged]:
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
            yield _Ranged(before + name, part, *declared[name]["range"])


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
