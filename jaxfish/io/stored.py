"""Saved results: NetCDF for arrays and JSON for parameters, each with a format version."""

import dataclasses
import importlib
import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfish.calibration.state_space.noisy import with_fitted
from jaxfish.control.chains.schemes import MarkovChain, Quadrature, SemiLagrangian
from jaxfish.control.grids.grid import Grid
from jaxfish.control.hjb.solution import (
    Solution,
    Tables,
    error_name,
    labels_in_dataset,
    tabled,
    time_name,
)
from jaxfish.control.problems.labels import Labels
from jaxfish.control.problems.problem import Problem
from jaxfish.core.model import Model, Scalar, Variable, precision, with_arrays
from jaxfish.core.tables import free_name
from jaxfish.io.files import FileError, PathLike, is_writer, read_text, write_files, write_text

if TYPE_CHECKING:
    import xarray as xr

    from jaxfish.calibration.state_space.draws import Draws

SomeModel = TypeVar("SomeModel", bound=Model)

FORMAT = 2  # which added years, horizons, regimes and second order to format 1
_NOT_IN_NETCDF = re.compile("[/\0]")  # in the name of a variable or a dimension
_SCHEMES = {scheme.__name__: scheme for scheme in (MarkovChain, SemiLagrangian, Quadrature)}
_STATUS = ("residual", "converged", "steps", "edge_share")


def save_dataset(dataset: "xr.Dataset", path: PathLike, kind: str = "dataset") -> None:
    """Write a dataset as NetCDF, marked with the format version and a checksum.

    Args:
        dataset: such as a result's `to_xarray()`.
        path: the file, which is written whole or not at all. Its folder is made if need be.
        kind: a word for what it holds, which `load_dataset` can ask for.
    """
    require_netcdf()
    if not is_writer():
        return
    dataset = dataset.assign_attrs(jaxfish_format=FORMAT, jaxfish_kind=kind)
    dataset = dataset.assign_attrs(jaxfish_checksum=_checksum(dataset))
    if stand_ins := _stand_ins([str(name) for name in (*dataset.variables, *dataset.dims)]):
        dataset = dataset.rename({name: stand_in for stand_in, name in stand_ins.items()})
        dataset = dataset.assign_attrs(jaxfish_names=json.dumps(stand_ins))
    # The file is made in memory, since HDF5 crashes the process when a disk is full.
    write_files({Path(path): dataset.to_netcdf(engine="h5netcdf")})


def _stand_ins(names: list[str]) -> dict[str, str]:
    """Each name that NetCDF does not allow, such as "cod 4/7d_catch", by the one in the file."""
    found: dict[str, str] = {}
    for name in filter(_NOT_IN_NETCDF.search, dict.fromkeys(names)):
        found[free_name(_NOT_IN_NETCDF.sub("_", name), [*names, *found])] = name
    return found


def require_netcdf() -> None:
    """Name a package that is missing. From within xarray, that would look like a damaged file."""
    for package in ("h5py", "h5netcdf", "xarray"):
        importlib.import_module(package)


def load_dataset(path: PathLike, kind: str | None = None) -> "xr.Dataset":
    """Read any NetCDF file that jaxfish wrote, and check it for damage.

    Args:
        path: the file.
        kind: if given, a file of any other kind is refused.

    Returns:
        The dataset, all in memory.
    """
    require_netcdf()
    import xarray as xr  # only here: parameters are read without it

    try:
        with open(path, "rb") as file:
            dataset = xr.load_dataset(
                file, engine="h5netcdf", decode_times=False, decode_timedelta=False
            )
        dataset = dataset.rename(json.loads(dataset.attrs.pop("jaxfish_names", "{}")))
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise FileError(path, f"cannot be read ({error.strerror}).") from None
    except Exception:  # HDF5 reports damage in many ways
        raise FileError(path, "is damaged, or is not a NetCDF file.") from None
    _require_format(path, dataset.attrs, kind)
    if dataset.attrs.get("jaxfish_checksum") != _checksum(dataset):
        raise FileError(path, "is damaged or was edited: its checksum does not match.")
    return dataset


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write a solution as NetCDF, with its parameters, units and scheme.

    Args:
        solution: a single one, and not a batch.
        path: the file, which is written whole or not at all.
    """
    if solution.residual.ndim:
        raise ValueError("This is a batch of solutions: save them one at a time.")
    scheme = {f.name: getattr(solution.scheme, f.name) for f in dataclasses.fields(solution.scheme)}
    details: dict[str, object] = {
        "labels": solution.labels._asdict(),
        "parameters": solution.parameters,
        "scheme": {"name": type(solution.scheme).__name__, **scheme},
        "periodic": solution.grid.periodic,
        "status": {name: getattr(solution, name) for name in _STATUS},
        "discrete": solution.grid.discrete,
    }
    if solution.schedule is not None:
        details["now"] = solution.schedule.now
    dataset = solution.to_xarray().assign_attrs(
        model=solution.labels.model, details=as_json(details)
    )
    save_dataset(dataset, path, "solution")


def load_solution(path: PathLike) -> Solution:
    """Read a solution that `save_solution` wrote. No code in the file is run.

    Args:
        path: the file.

    Returns:
        The solution, in its own precision if JAX allows that.
    """
    dataset = load_dataset(path, "solution")
    details = json.loads(dataset.attrs["details"])
    labels = _labels_from(details["labels"])
    called = labels_in_dataset(labels)
    states, controls = called.states, called.controls
    value, error = (jax.device_put(dataset[name].values) for name in ("value", "grid_error"))
    grid = Grid(
        [dataset[name].values for name, _ in states],
        details["periodic"],
        details.get("discrete", ()),
    )
    grid = with_arrays(grid, value.dtype)
    scheme = _SCHEMES[details["scheme"].pop("name")](**details["scheme"])
    times = jax.device_put(dataset[time_name(called)].values) if "now" in details else None
    policy = _stacked(dataset, [name for name, _ in controls])
    errors = [error_name(name, called) for name, _ in controls]
    tables = Tables(
        value, policy, error, _stacked(dataset, errors) if errors[0] in dataset else None
    )
    functions, schedule = tabled(grid, times, isinstance(scheme, Quadrature), tables)
    solution = Solution(
        scheme=with_arrays(scheme, value.dtype),
        parameters={
            name: jax.device_put(np.array(v)) if isinstance(v, list) else v
            for name, v in details["parameters"].items()
        },
        labels=labels,
        schedule=schedule,
        **{name: jax.device_put(details["status"][name]) for name in _STATUS},
        **functions,
    )
    return solution.at(details.get("now", 0))


def _labels_from(saved: dict[str, Any]) -> Labels:
    states, controls = (tuple(Variable(*v) for v in saved[key]) for key in ("states", "controls"))
    units = tuple((name, unit) for name, unit in saved["parameter_units"])
    return Labels(saved["model"], states, controls, saved["value_unit"], units)


def _stacked(dataset: "xr.Dataset", names: list[str]) -> jax.Array:
    return jax.device_put(np.stack([dataset[name].values for name in names], axis=-1))


def save_parameters(model: Model, path: PathLike) -> None:
    """Write a model's parameters and their units as JSON.

    Args:
        model: whose `parameters()` are written.
        path: the file, which is written whole or not at all.
    """
    write_text(as_json(_parameters_of(model), indent=2) + "\n", path)


def save_fitted(draws: "Draws", path: PathLike) -> None:
    """`save_parameters` for a state-space fit, with the present stock and the draws of both."""
    drawn = {name: value for name, value in draws._asdict().items() if name != "model"}
    write_text(as_json(_parameters_of(draws.model) | {"draws": drawn}, indent=2) + "\n", path)


def _parameters_of(model: Model) -> dict[str, object]:
    values = model.parameters()
    fields = [field for field in dataclasses.fields(model) if field.name in values]
    return {
        "jaxfish_format": FORMAT,
        "jaxfish_kind": "parameters",
        "model": type(model).__name__,
        "parameters": values,
        "units": {field.name: field.metadata.get("unit", "") for field in fields},
    }


def load_parameters(model: SomeModel, path: PathLike) -> SomeModel:
    """Give a model the parameters of a saved file.

    Args:
        model: of the class that the file was saved from.
        path: a file from `save_parameters` or from `jaxfish fit`.

    Returns:
        A copy of `model` with the file's values.
    """
    values = _read_parameters(model, path)["parameters"]
    try:
        return with_fitted(model, {k: as_parameter(k, v, model) for k, v in values.items()})
    except ValueError as error:
        raise FileError(path, str(error)) from None


def load_draws(model: Problem, path: PathLike) -> "Draws | None":
    """The draws that `save_fitted` wrote, if any. A parameter that has since been set is known."""
    content = _read_parameters(model, path)
    if (saved := content.get("draws")) is None:
        return None
    from jaxfish.calibration.state_space.draws import Draws  # only here: it loads all the fits

    try:
        year, stock, stocks = (np.asarray(saved[k], float) for k in ("year", "stock", "stocks"))
        drawn = {
            name: np.asarray(values, precision(model)).reshape(len(stocks), *np.shape(fitted))
            for name, values in saved["parameters"].items()
            if _is_same(fitted := content["parameters"][name], getattr(model, name))
        }
        return Draws(model, int(year), stock, drawn, stocks.reshape(len(stocks), len(stock)))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise FileError(path, 'has damaged "draws". Fit again, or delete them.') from None


def _is_same(saved: ArrayLike, value: ArrayLike) -> bool:
    return np.array_equal(np.asarray(saved, np.float32), np.asarray(value, np.float32))


def _read_parameters(model: Model, path: PathLike) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise FileError(path, f"is not valid JSON ({error.msg}).", error.lineno) from None
    except RecursionError:
        raise FileError(path, "is nested too deeply.") from None
    _require_format(path, content if isinstance(content, dict) else {}, "parameters")
    if content.get("model") != (name := type(model).__name__):
        raise FileError(path, f"holds parameters of {content.get('model')}, not of {name}.")
    if not isinstance(content.get("parameters"), dict):
        raise FileError(path, 'has no "parameters".')
    return content


def as_parameter(name: str, value: Any, model: Model) -> Scalar:
    """A number or a nested list of numbers, read from text, as a parameter."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf" or np.isnan(numbers).any():
        raise ValueError(f"{name} must be a number or a list of numbers, not {value!r}.")
    return jax.device_put(numbers.astype(precision(model))) if numbers.ndim else value


def as_json(content: object, indent: int | None = None) -> str:
    return json.dumps(content, indent=indent, default=lambda array: np.asarray(array).tolist())


def _require_format(path: PathLike, marks: Mapping[str, object], kind: str | None) -> None:
    version, found = marks.get("jaxfish_format"), marks.get("jaxfish_kind")
    if not isinstance(version, int | np.integer):
        raise FileError(path, "was not written by jaxfish: it has no format version.")
    if version > FORMAT:
        raise FileError(
            path, f"has format {version}, and this jaxfish reads up to {FORMAT}: upgrade."
        )
    if kind not in (None, found):
        raise FileError(path, f"is of the kind {found!r}, not {kind!r}.")


def _checksum(dataset: "xr.Dataset") -> str:
    total = zlib.crc32(str(dataset.attrs.get("details", "")).encode())
    for name in sorted(map(str, dataset.variables)):
        values = dataset[name].values
        if values.dtype.kind in "iuf":
            # NaN has many bit patterns, and NetCDF may swap one for another.
            plain = np.where(np.isnan(values), np.nan, values).astype("<f8", order="C")
            total = zlib.crc32(plain.tobytes(), total)
    return f"crc32:{total:08x}"
