"""Stochastic reference points: Fmsy, Fp.05 and Flim."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxfish.assessment.checks.doubts import doubt
from jaxfish.core.devices import batch_indices, run_batches, sharded_over
from jaxfish.core.errors import known, plain, require_count
from jaxfish.core.jit.tracing import numpy_unless_traced
from jaxfish.core.memory import require_memory
from jaxfish.core.model import Scalar, as_array, precision, with_arrays
from jaxfish.core.ranges import CORRELATION, LOG_SD, POSITIVE, RATE, Range
from jaxfish.core.settings import settings
from jaxfish.core.tables import labelled
from jaxfish.ecosystem.by_age.long_term import Kept, Policy, Run, simulate
from jaxfish.ecosystem.by_age.stock import OperatingModel, require_in_range
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.quantities import require_possible

if TYPE_CHECKING:
    import pandas

_USUAL_F = np.append(0, np.geomspace(0.01, 2, 109))  # steps of 5%, for any length of life
_RISKS = {"Fp.05": 0.05, "Flim": 0.5}
_BYTES_PER_YEAR = 64  # that is kept: a catch and a biomass, with room for their copies


class StochasticPoints(eqx.Module):
    """The long run at each mean F, and the points on those curves. One that is not there is NaN.

    Attributes:
        f_msy: the one of `f` with the highest median catch. It has no gradient.
        msy: that catch, in thousand tonnes.
        f_p05: the F at which the spawning biomass is below Blim in 5% of the years.
        f_lim: the same for 50%.
        f: the mean Fs that were tried, per year, `(fs,)`.
        catch: the median at each, in thousand tonnes, `(fs,)`.
        spawning_biomass: the median at each, in thousand tonnes, `(fs,)`.
        risk: the share of the years below Blim, `(fs,)`.
    """

    f_msy: Array
    msy: Array
    f_p05: Array
    f_lim: Array
    f: Float[Array, " f"]
    catch: Float[Array, " f"]
    spawning_biomass: Float[Array, " f"]
    risk: Float[Array, " f"]

    def points(self) -> dict[str, Array]:
        """The three points under ICES's names.

        Returns:
            The mean Fs "Fmsy", "Fp.05" and "Flim", per year.
        """
        return {"Fmsy": self.f_msy, "Fp.05": self.f_p05, "Flim": self.f_lim}

    def to_dataframe(self) -> "pandas.DataFrame":
        """The curves.

        Returns:
            The columns `catch`, `spawning_biomass` and `risk`, with a row for each `f`.
        """
        names = "catch", "spawning_biomass", "risk"
        curves = {name: ("f", getattr(self, name), "") for name in names}
        return labelled(curves, {"f": (self.f, "1/year")}).to_dataframe()

    def __repr__(self) -> str:
        points = (
            f"{name} {np.round(np.asarray(f, float), 3)}" for name, f in self.points().items()
        )
        return f"StochasticPoints({', '.join(points)})"


def stochastic_points(
    stock: OperatingModel,
    *,
    blim: Scalar,
    key: PRNGKeyArray,
    f: ArrayLike | None = None,
    trigger: Scalar = 0.0,
    f_noise: Scalar = 0.212,
    f_autocorrelation: Scalar = 0.423,
    replicates: int = 1000,
    years: int = 200,
    kept: int = 50,
    devices: Sequence[jax.Device] | None = None,
) -> StochasticPoints:
    r"""Fmsy, Fp.05 and Flim by the method of ICES's EqSim.

    Each replicate is fished at each target $F$ until its start is forgotten. With last year's
    spawning biomass $S$, a year's mean F is

    $$
    F_t = F \min(S / \text{trigger}, 1) \, e^{\epsilon_t}
    $$

    where $\epsilon$ is AR(1). As in EqSim, survival has no noise, and the fishery takes just what
    F says.

    Args:
        stock: as `operating_model` builds it. A series `ByYear` counts with its first year.
        blim: the limit of the spawning biomass, in thousand tonnes.
        key: the source of all random numbers, which are the same at each F.
        f: the mean Fs to try, in rising order. By default 0, and 0.01 to 2 in steps of 5%.
        trigger: in thousand tonnes. With 0, F is never lowered.
        f_noise: the SD of the innovations of $\epsilon$: EqSim's Fcv, with ICES's default.
        f_autocorrelation: of $\epsilon$: EqSim's Fphi, with ICES's default.
        replicates: at each F.
        years: how many each replicate runs.
        kept: how many of the last years count.
        devices: to share the replicates among.

    Returns:
        The points and their curves. A point outside `f` is NaN, with an `AssessmentWarning`.
    """
    dtype = precision(stock)
    require_possible(stock)
    stock = with_arrays(in_year(stock, 1), dtype)
    given = _USUAL_F if f is None else f, trigger, f_noise, f_autocorrelation
    policy, blim = Policy(*(as_array(value, dtype) for value in given)), as_array(blim, dtype)
    _require_sensible(stock, policy, blim)
    years, replicates = require_count("years", years), require_count("replicates", replicates)
    if require_count("kept", kept) > years:
        raise ValueError(f"kept must be at most the {years} years that are run.")
    size = replicates * kept * len(policy.f)
    require_memory(
        _BYTES_PER_YEAR * size, f"Keeping {size:,} simulated years", "use fewer replicates or Fs"
    )

    early = known(stock.f_before_spawning)
    run = Run(stock, policy, key, years, int(kept), early is None or bool(early.any()))
    sharding = sharded_over(devices)
    indices = batch_indices(replicates, settings().replicates, sharding)
    batches = run_batches(simulate, run, indices, sharding, "Scanning F")
    found = _summary(batches, policy.f, blim, replicates)
    _warn_of_absent_points(found)
    return found


def _require_sensible(stock: OperatingModel, policy: Policy, blim: Array) -> None:
    f = known(policy.f)
    if policy.f.ndim != 1 or len(policy.f) < 3 or (f is not None and not _are_rising_rates(f)):
        raise ValueError("f must list 3 or more rising mean Fs, none of them negative.")
    ranges = {"f": RATE, "trigger": Range(0), "f_noise": LOG_SD, "f_autocorrelation": CORRELATION}
    for (name, allowed), value in zip(ranges.items(), policy, strict=True):
        allowed.require(name, value)
    POSITIVE.require("blim", blim)
    require_in_range("blim", blim, stock.past.spawning_biomass)
    require_in_range("trigger", policy.trigger, stock.past.spawning_biomass)


def _are_rising_rates(f: np.ndarray) -> bool:
    return bool(f[0] >= 0 and (np.diff(f) > 0).all() and np.isfinite(f[-1]))


@numpy_unless_traced
def _summary(
    xp: ModuleType, batches: Kept, f: Array, blim: Array, replicates: int
) -> StochasticPoints:
    def at_one_f(tables: Kept) -> tuple[Array, ...]:
        catch, spawners = (t.reshape(-1, t.shape[-1])[:replicates].ravel() for t in tables)
        low, median = (_quantile(xp, spawners, level) for level in _RISKS.values())
        return _quantile(xp, catch, 0.5), low, median, xp.mean(spawners < blim, dtype=f.dtype)

    by_f = Kept(*(table.swapaxes(0, 1) for table in batches))
    if xp is np:  # one F's samples stay in the cache
        curves = tuple(np.transpose([at_one_f(Kept(*own)) for own in zip(*by_f, strict=True)]))
    else:
        curves = jax.vmap(at_one_f)(by_f)
    catch, low, median, risk = curves
    best = xp.argmax(catch)
    is_peak = (best < len(f) - 1) & ((best > 0) | (f[0] == 0))
    f_msy, msy = (xp.where(is_peak, curve[best], np.nan).astype(f.dtype) for curve in (f, catch))
    # Unlike the risk, a quantile of the spawning biomass has a gradient.
    f_p05, f_lim = (_first_fall(xp, f, spawners, blim) for spawners in (low, median))
    return StochasticPoints(f_msy, msy, f_p05, f_lim, f, catch, median, risk)


def _quantile(xp: ModuleType, samples: Float[Array, " sample"], share: float) -> Array:
    """The nearest sample above. NumPy finds one order statistic several times as fast as a pair."""
    place = int(share * len(samples))
    return (np.partition(samples, place) if xp is np else xp.sort(samples))[place]


def _first_fall(xp: ModuleType, f: Array, spawners: Array, blim: Array) -> Array:
    after = xp.argmax(spawners < blim)  # 0 if they start below the limit, or never get there
    before = xp.maximum(after - 1, 0)
    share = (spawners[before] - blim) / xp.where(after > 0, spawners[before] - spawners[after], 1)
    return xp.where(after > 0, f[before] + share * (f[after] - f[before]), np.nan).astype(f.dtype)


def _warn_of_absent_points(found: StochasticPoints) -> None:
    if (risk := known(found.risk)) is None or (f := known(found.f)) is None:
        return
    if np.isnan(plain(found.f_msy)):
        doubt(f"There is no Fmsy: the median catch has no peak between F = {f[0]:g} and {f[-1]:g}.")
    for name, level in _RISKS.items():
        if risk[0] > level:
            doubt(f"There is no {name}: even at F = {f[0]:g}, the risk is {risk[0]:.1%}.")
        elif risk.max() <= level:
            doubt(f"There is no {name}: up to F = {f[-1]:g}, the risk stays below {level:.0%}.")
