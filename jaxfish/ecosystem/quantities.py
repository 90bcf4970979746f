"""Parameters with a range, in trees that are addressed by dotted paths."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxfish.assessment.arrays import spread
from jaxfish.core.errors import Tree, known, unknown_name
from jaxfish.core.jit.tracing import is_traced
from jaxfish.core.model import Model, as_array, declared_ranges
from jaxfish.core.ranges import Range
from jaxfish.ecosystem.by_year import ByYear, in_year

Numbers: TypeAlias = Any  # given as a number, a list or an array, and held as an array

GRAM = 1e-9  # in thousand tonnes: added to a biomass that divides, and may be zero
MOST_AGES = 200
IN_THE_SEA = Range(0, 50_000)  # thousand tonnes: past any stock, but short of its limit in tonnes
OVERFISHING = Range(-0.99, 4)  # the share by which a catch passes its quota
_OPTIONAL_LISTS = ("initial_numbers",)  # which have no shape to keep while they are None


def quantity(
    default: Any = dataclasses.MISSING,
    unit: str = "1",
    low: float = 0,
    high: float = np.inf,
    *,
    within: Range | None = None,
    at_most: str | None = None,
) -> Any:
    """A field of numbers from `low` to `high`, or `within` a range that other fields have too.

    `at_most` names another field of the model, which this one may not pass.
    """
    metadata = {"unit": unit, "range": within or Range(low, high), "at_most": at_most}
    return eqx.field(default=default, metadata=metadata, converter=_as_numbers)


def optional(unit: str, within: Range = Range(0)) -> Any:  # noqa: B008
    """A quantity that is None unless it is given. A `ByYear` leaves it out in a year with NaN."""
    metadata = {"unit": unit, "range": within, "optional": True}
    return eqx.field(default=None, metadata=metadata, converter=_as_numbers)


def setting(default: Any = dataclasses.MISSING, low: float = 0, high: float = np.inf) -> Any:
    """A whole number or a name that shapes the computation, so that changing it recompiles."""
    return eqx.field(default=default, static=True, metadata={"range": Range(low, high)})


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


def split_path(names: Collection[str], path: str) -> tuple[str, str]:
    """The first name of a dotted path, and the rest. A stock's name may hold dots of its own."""
    found = [name for name in names if f"{path}.".startswith(f"{name}.")]
    first = max(found, key=len, default=path.partition(".")[0])
    return first, path[len(first) + 1 :]


def _first_part(tree: PyTree, path: str, before: str) -> tuple[str, PyTree, str]:
    """The name that `path` starts with, that part of `tree`, and the rest of the path."""
    inside = parts(tree)
    name, rest = split_path(inside, path)
    if name not in inside:
        raise unknown_name("key", before + name, [before + other for other in inside])
    return name, inside[name], rest


def found_at(tree: PyTree, path: str, before: str = "") -> PyTree:
    """The part of `tree` at `path`. `before` is the path to `tree`, for messages."""
    name, part, rest = _first_part(tree, path, before)
    return found_at(part, rest, f"{before}{name}.") if rest else part


def with_value(tree: PyTree, path: str, value: Any, before: str = "") -> PyTree:
    """A copy of `tree` with `value` at `path`. One number fills a whole array."""
    name, old, rest = _first_part(tree, path, before)
    whole = before + name
    new = with_value(old, rest, value, f"{whole}.") if rest else _like(old, value, whole)
    return {**tree, name: new} if isinstance(tree, Mapping) else tree.replace(**{name: new})


def with_values(tree: Tree, changes: Mapping[str, Any]) -> Tree:
    """A copy of `tree` with each of `changes` at its dotted path."""
    for path, value in changes.items():
        tree = with_value(tree, path, value)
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
    inside = parts(tree)
    for name, part in inside.items():
        if isinstance(part, Model | Mapping):
            require_possible(part, f"{before}{name}.")
    if not isinstance(tree, Model):
        return
    declared = {field.name: field.metadata for field in dataclasses.fields(tree)}
    for name, allowed in declared_ranges(tree).items():
        if isinstance(value := inside.get(name), ByYear):
            value = known(value.values)
            if value is not None and declared[name].get("optional"):
                value = value[~np.isnan(value)]
        if not isinstance(value, Model | Mapping):
            allowed.require(before + name, value)
        if other := declared[name].get("at_most"):
            _require_in_order(before + name, inside[name], before + other, inside[other])


def _require_in_order(name: str, lower: Numbers, other: str, upper: Numbers) -> None:
    """In every year, if either is a series."""
    series = [part for part in (lower, upper) if isinstance(part, ByYear)]
    if is_traced(lower, upper):
        return
    for year in range(max((len(own.values) for own in series), default=1)):
        low, high = map(np.asarray, in_year((lower, upper), year))
        if (low > high).any():
            when = f" in year {max(year, 1)}" if series else ""
            raise ValueError(f"{name} is {low}{when}, which is above {other}, {high}.")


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
