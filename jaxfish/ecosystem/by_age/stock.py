"""A stock by age, as data. Numbers are millions, weights kg, biomass thousand tonnes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.assessment.data import BIOLOGY, SPAWNING
from jaxfish.assessment.profile import AgeProfile
from jaxfish.assessment.stock import Assessment
from jaxfish.core.errors import known
from jaxfish.core.model import Model, Scalar
from jaxfish.core.ranges import RATE, TINY, UNLIMITED
from jaxfish.ecosystem.by_age.recruitment import RecruitmentFits
from jaxfish.ecosystem.by_year import ByYear
from jaxfish.ecosystem.quantities import OVERFISHING, Numbers, optional, quantity

_MOST_SHARE = 1.01  # a fitted ogive may be rounded up past 1
OTHER_UNIT = 50  # a factor past the biomasses seen, which no limit has in their unit


class AgeFishery(Model):
    """One fleet, which takes its quota times 1 + `overfishing`, at a mean F of `most_f` at most.

    Each year has one of the rows of `selection`, scaled to 1 over the ages of the mean F.
    A given `catch` is taken whatever the quota is, and a given `f` overrules both.
    """

    selection: Numbers = quantity()
    most_f: Scalar = quantity(unit="1/year", within=RATE.above_zero())
    overfishing: Scalar = quantity(0.0, within=OVERFISHING)
    catch: Numbers = optional("thousand tonnes")
    f: Numbers = optional("1/year", RATE)


class OperatingModel(Model):
    r"""A stock by age in yearly steps, as `operating_model` builds it from an assessment.

    Each simulated year draws one row of the biology, and apart from that one of the selection.
    Each replicate has one fit of the recruitment, whose median is `maximum` times a share. With $x$
    for the spawning biomass over `bend`, that share is $x / (1 + x)$ for Beverton-Holt's curve,
    $x e^{1 - x}$ for Ricker's, and $\min(x, 1)$ for a hockey stick.

    Attributes:
        past: the assessment, in this model's units.
        recruitment: has `maximum` (millions), `bend` (thousand tonnes), and the `log_sd` and
            `autocorrelation` of the noise, each `(fits,)`. Millions `given` overrule them.
            `shares()` tells how often each curve fitted best.
        fishery: has the `selection`, `(years, ages)`, and `most_f`, the highest mean F that it can
            reach. Its `overfishing`, `catch` and `f` are as in a `Fishery`.
        natural_mortality: `(years, ages)`, like the next five, with a row for each year of biology.
        stock_weight: of one fish in the stock.
        catch_weight: of one fish in the catch.
        maturity: the share that is mature.
        f_before_spawning: the share of the year's F that comes before spawning.
        m_before_spawning: the same for M.
        initial_numbers: on the 1 January after the assessment, `(ages,)`. Recruits of 0 are drawn.
        initial_noise: $R$, `(ages, ages)`, where $R R^T$ is the covariance of their logarithms.
        initial_f: the mean F that goes on until the first quota is set.
        survival_noise: the log SD of a yearly factor on the numbers, `(ages,)`.
    """

    past: Assessment
    recruitment: RecruitmentFits
    fishery: AgeFishery
    natural_mortality: Numbers = quantity(unit="1/year", within=RATE)
    stock_weight: Numbers = quantity(unit="kg")
    catch_weight: Numbers = quantity(unit="kg")
    maturity: Numbers = quantity(high=_MOST_SHARE)
    f_before_spawning: Numbers = quantity(high=_MOST_SHARE)
    m_before_spawning: Numbers = quantity(high=_MOST_SHARE)
    initial_numbers: Numbers = quantity(unit="million")
    initial_noise: Numbers = quantity(low=-jnp.inf)
    initial_f: Scalar = quantity(unit="1/year", within=RATE)
    survival_noise: Numbers = quantity(high=5)

    @property
    def ages(self) -> range:
        """All the ages, from that of the recruits."""
        return self.past.data.ages

    @property
    def first_age(self) -> int:
        """The age of the recruits."""
        return self.ages.start

    @property
    def mean_f_ages(self) -> tuple[int, int]:
        """The first and last age that every F is a mean of."""
        return self.past.mean_f_ages

    def _selection(self) -> Float[Array, "year age"]:
        low, high = (age - self.first_age for age in self.mean_f_ages)
        rows = self.fishery.selection
        return rows / (rows[:, low : high + 1].mean(axis=1, keepdims=True) + TINY)

    def _profile(self, biology_row: Array, selection_row: Array) -> AgeProfile:
        """The stock and its fishery in a year that has these rows."""
        biology = {name: getattr(self, name)[biology_row] for name in (*BIOLOGY, *SPAWNING)}
        return AgeProfile(
            self._selection()[selection_row],
            **biology,
            plus_group=self.past.plus_group,
            first_age=self.first_age,
        )

    def __repr__(self) -> str:
        shares = self.recruitment.shares()
        curves = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share)
        return (
            f"OperatingModel(from {self.past.data.years.stop}, ages {self.ages[0]}-{self.ages[-1]},"
            f" mean F over {self.mean_f_ages[0]}-{self.mean_f_ages[1]}; {curves})"
        )


def require_in_range(name: str, mass: Numbers, seen: Array, may_be_small: bool = False) -> None:
    """Refuse a limit or a catch that must be in another unit than the spawning biomass `seen`."""
    given = known(mass.values if isinstance(mass, ByYear) else mass)
    if given is None or (spawners := known(seen)) is None or not spawners.any():
        return
    given = given[(given > 0) & (given < UNLIMITED)]
    least, most = spawners.min(), spawners.max()
    is_small = (given < least / OTHER_UNIT) & (not may_be_small)
    if (wrong := given[(given > OTHER_UNIT * most) | is_small]).size:
        raise ValueError(
            f"{name} is {wrong[0]:g}, but the spawning biomass runs from {least:,.6g} to "
            f"{most:,.6g}. Give the two in one unit."
        )
