"""What `simulate` returns, and the long-term states that its paths settle in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfish.control.problems.labels import Labels
from jaxfish.core.errors import format_shape
from jaxfish.core.tables import free_name, labelled

if TYPE_CHECKING:
    import xarray

_COLLAPSED_SHARE = 0.01  # of a stock's highest mean: the limit, where the caller gives none


class Paths(eqx.Module):
    """Sample paths. The leading axes of the starting states come before those shown.

    Attributes:
        time: the saved times, in years, `(times,)`.
        state: at each saved time, `(replicates, times, states)`; None unless the paths were kept.
        control: likewise, `(replicates, times, controls)`.
        present_value: the discounted reward up to the last time, with any final value,
            `(replicates,)`.
        final_state: at the last time, `(replicates, states)`.
        final_control: at the last time, `(replicates, controls)`.
        lowest_state: the least that each state reached at any step, `(replicates, states)`.
        state_mean: the mean over the replicates, `(times, states)`.
        state_sd: the standard deviation over the replicates, `(times, states)`.
        control_mean: the mean over the replicates, `(times, controls)`.
        control_sd: the standard deviation over the replicates, `(times, controls)`.
        time_outside: the share of the time spent off the policy's grid: one number for all paths.
        labels: the model's name, and the names and units of its states, controls and value.
        stopped_at: the time in years at which each path stopped, or infinity, `(replicates,)`;
            None if the problem cannot stop. From then on, and after a horizon, the state stays as
            it is and the control is 0.
    """

    time: Float[Array, " time"]
    state: Float[Array, "*start replicate time state"] | None
    control: Float[Array, "*start replicate time control"] | None
    present_value: Float[Array, "*start replicate"]
    final_state: Float[Array, "*start replicate state"]
    final_control: Float[Array, "*start replicate control"]
    lowest_state: Float[Array, "*start replicate state"]
    state_mean: Float[Array, "*start time state"]
    state_sd: Float[Array, "*start time state"]
    control_mean: Float[Array, "*start time control"]
    control_sd: Float[Array, "*start time control"]
    time_outside: Float[Array, ""]
    labels: Labels = eqx.field(static=True)
    stopped_at: Float[Array, "*start replicate"] | None = None

    def to_xarray(self) -> "xarray.Dataset":
        """The paths as a labelled dataset.

        Returns:
            Each state and control by name, with its mean, SD and final values, and its unit.
        """
        extra = self.present_value.ndim - 1
        start = ["start"] if extra == 1 else [f"start_{axis}" for axis in range(extra)]
        each, over_time = [*start, "replicate"], [*start, "time"]
        tables: dict[str, tuple] = {
            "present_value": (each, self.present_value, self.labels.value_unit)
        }
        if self.stopped_at is not None:
            tables["stopped_at"] = (each, self.stopped_at, "year")
        for kind, variables in (("state", self.labels.states), ("control", self.labels.controls)):
            layouts = {
                "{}": [*each, "time"],
                "{}_mean": over_time,
                "{}_sd": over_time,
                "final_{}": each,
                "lowest_{}": each,
            }
            for pattern, dimensions in layouts.items():
                values = getattr(self, pattern.format(kind), None)
                if values is None:
                    continue
                for i, (name, unit) in enumerate(variables):
                    own = free_name(pattern.format(name), [*tables, *each, "time"])
                    tables[own] = (dimensions, np.asarray(values)[..., i], unit)
        return labelled(tables, {"time": (self.time, "year")})

    def __repr__(self) -> str:
        count = format_shape(self.present_value.shape)
        kept = "" if self.state is not None else ", summaries only"
        return f"Paths({count} of {self.labels.model} at {self.time.shape[-1]} times{kept})"


class LongTermState(NamedTuple):
    """The paths that end with the same stocks `collapsed`. Errors are Monte Carlo's."""

    collapsed: tuple[str, ...]
    share: float
    share_error: float
    state_mean: np.ndarray
    state_sd: np.ndarray
    state_error: np.ndarray
    control_mean: np.ndarray
    control_sd: np.ndarray
    control_error: np.ndarray


def long_term_states(paths: Paths, limits: Sequence[float] | None = None) -> list[LongTermState]:
    """The final stocks and catches in each basin, as in Poudel et al. (2014).

    Args:
        paths: from `simulate`. All its starts are pooled.
        limits: a stock has collapsed if it ends at or below its limit, `(states,)`. By default that
            is 1% of its highest mean.

    Returns:
        A named tuple for each set of collapsed stocks that occurs, commonest first. `collapsed`
        has their names, followed by "stopped" for paths that have stopped. `share` is that of all
        paths. `state_mean` and `state_sd`, `(states,)`, and `control_mean` and `control_sd`,
        `(controls,)`, are over the ends of those paths. `share_error`, `state_error` and
        `control_error` are the Monte Carlo standard errors of the share and the means.
    """
    names = np.array([variable.name for variable in paths.labels.states])
    state = np.asarray(paths.final_state, float).reshape(-1, len(names))
    control = np.asarray(paths.final_control, float).reshape(len(state), -1)
    highest = np.asarray(paths.state_mean).reshape(-1, len(names)).max(axis=0)
    floor = _COLLAPSED_SHARE * highest if limits is None else np.asarray(limits, float)
    if floor.shape != names.shape:
        raise ValueError(f"limits needs one number for each of {', '.join(names)}.")

    def moments(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the SD and the standard error of the mean."""
        sd = sample.std(axis=0, ddof=min(1, len(sample) - 1))
        return sample.mean(axis=0), sd, sd / np.sqrt(len(sample))

    found, marks = [], state <= floor
    if paths.stopped_at is not None:
        names = np.append(names, "stopped")
        marks = np.column_stack([marks, np.isfinite(np.ravel(paths.stopped_at))])
    for pattern in np.unique(marks, axis=0):
        inside = (marks == pattern).all(axis=1)
        share = float(inside.mean())
        error = float(np.sqrt(share * (1 - share) / len(state)))
        summary = *moments(state[inside]), *moments(control[inside])
        found.append(LongTermState(tuple(names[pattern].tolist()), share, error, *summary))
    return sorted(found, key=lambda basin: -basin.share)
