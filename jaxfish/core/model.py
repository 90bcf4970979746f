"""Models as named parameters, and the precision that they are computed in."""

import copy
import dataclasses
import inspect
from typing import Any, Literal, NamedTuple, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxfish.core.errors import Tree, require_choice, unknown_name, warn_user
from jaxfish.core.ranges import Range

Scalar: TypeAlias = float | Array
State: TypeAlias = Float[Array, " state"]
Control: TypeAlias = Float[Array, " control"]
Scalars: TypeAlias = tuple[Array, ...]  # a short vector, held entry by entry


class Variable(NamedTuple):
    """The name and unit of a state or control, for tables, files and figures.

    Attributes:
        name: such as "cod_catch". It names a column or a dataset's variable.
        unit: such as "kt/year"; empty if there is none.
    """

    name: str
    unit: str = ""

    @property
    def label(self) -> str:
        """The name in words with the unit, such as "cod catch (kt/year)"."""
        words = self.name.replace("_", " ")
        return f"{words} ({self.unit})" if self.unit else words


def parameter(
    default: Any = dataclasses.MISSING,
    unit: str = "",
    *,
    fit: Literal["free", "positive", "fixed"] = "free",
    within: tuple[float, float] | Range | None = None,
    **options: Any,
) -> Any:
    """Declare a parameter with its unit, and how a fit treats it unless told otherwise.

    Args:
        default: its value unless another is given. Without one, it must be given.
        unit: such as "1/year", for tables and files.
        fit: "free" to estimate it, "positive" to estimate its logarithm, or "fixed" to leave it.
        within: its least and greatest value, as in `(0, 1)`. A problem with any other is refused.
        **options: for `equinox.field`, such as `converter`.

    Returns:
        The field, as in `rate: float = parameter(0.8, "1/year", fit="positive")`.
    """
    require_choice("fit", fit, ("free", "positive", "fixed"))
    metadata: dict[str, Any] = {"unit": unit, "fit": fit}
    if within is not None:
        metadata["range"] = Range(*within)
    return eqx.field(default=default, metadata=metadata, **options)


class Model(eqx.Module):
    """Anything whose fields are named parameters."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherited = {field.name for field in dataclasses.fields(cls)}
        for name in list(vars(cls)):
            if name in inherited and name not in inspect.get_annotations(cls):
                warn_user(
                    f"{cls.__name__}.{name} has no type, so Python ignores its new default. Write "
                    f"`{name}: float = ...`.",
                    UserWarning,
                )

    def parameters(self) -> dict[str, Any]:
        """The parameters that hold numbers.

        Returns:
            Each number or array by name. Static fields, flags and None are left out.
        """
        values = {f.name: getattr(self, f.name) for f in _traced_fields(self)}
        return {
            name: value
            for name, value in values.items()
            if eqx.is_array_like(value) and not isinstance(value, bool)
        }

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed.

        Args:
            **changes: new values, by the names of their fields.

        Returns:
            A model of the same class. This one stays as it is.
        """
        fields = {field.name: field for field in dataclasses.fields(self)}
        changed = copy.copy(self)
        for name, value in changes.items():
            if name not in fields:
                raise unknown_name("parameter", name, fields)
            convert = fields[name].metadata.get("converter")
            object.__setattr__(changed, name, convert(value) if convert else value)
        return changed

    def _ranges(self) -> dict[str, Range]:
        """The ranges that no field can declare, since they depend on other fields."""
        return {}


def declared_ranges(model: Model) -> dict[str, Range]:
    """By field. A subclass that only gives a field a new default keeps the field's range."""
    bases = filter(dataclasses.is_dataclass, reversed(type(model).__mro__))
    fields = (field for base in bases for field in dataclasses.fields(base))
    found = {field.name: field.metadata["range"] for field in fields if "range" in field.metadata}
    return found | model._ranges()


def _traced_fields(problem: Model) -> list[dataclasses.Field]:
    return [f for f in dataclasses.fields(problem) if not f.metadata.get("static", False)]


def precision(*trees: PyTree) -> np.dtype:
    """The floating type of the JAX arrays in `trees`, or else JAX's default."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    floats = [array for array in arrays if eqx.is_inexact_array(array)]
    return np.promote_types(jnp.result_type(float, *floats), np.float32)


def as_array(value: Any, dtype: DTypeLike) -> Array:
    """`jnp.asarray` that compiles nothing: plain numbers stay in NumPy until a program runs."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, dtype)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    return cast(Array, np.asarray(value, dtype))


def with_arrays(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` with its floats as arrays, so that `jit` traces them and does not recompile."""

    def convert(leaf: object) -> object:
        is_float = isinstance(leaf, float) or eqx.is_inexact_array(leaf)
        return as_array(leaf, dtype) if is_float else leaf

    if isinstance(tree, Model):
        # `capacity=100` is a parameter like any other, unless the field is declared an int.
        whole = [f.name for f in _traced_fields(tree) if f.type not in (int, "int")]
        values = tree.parameters()
        whole = [name for name in whole if name in values and _whole(values[name])]
        tree = tree.replace(**{name: as_array(values[name], dtype) for name in whole})
    return jax.tree.map(convert, tree)


def _whole(value: PyTree) -> bool:
    return jnp.ndim(value) == 0 and jnp.issubdtype(jnp.result_type(value), jnp.integer)
