"""Lognormal priors, which are SPiCT's by default."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.errors import unknown_name
from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.series import HALF_LOG_2PI, log_normal
from jaxfish.core.ranges import Range

Prior: TypeAlias = tuple[float, float]  # a median, and the SD of its logarithm

VAGUE = 10.0  # the SD of a prior that only keeps a first state finite
# SPiCT writes the log of such a prior's median as -0.2234.
_FIRST = math.exp(-0.2234)
_NO_PRIOR = 1.0, np.inf
DEFAULTS: dict[str, Prior] = {
    "n": (2.0, 2.0),
    "index_noise_ratio": (1.0, 2.0),
    "catch_noise_ratio": (1.0, 2.0),
    "first_f": (_FIRST, VAGUE),
    "first_depletion": (_FIRST, VAGUE),
}
# SPiCT counts the prior of a parameter for effort data even if there are none. Counting it too
# makes the two programs' objectives the same number.
SPICT_CONSTANT = -0.5 * (math.log(0.2 / 0.4) / 10) ** 2 - math.log(10) - HALF_LOG_2PI


class Priors(NamedTuple):
    """For each of some logarithms. An infinite `sd` is no prior, and 0 fixes a parameter."""

    mean: Float[Array, " quantity"]
    sd: Float[Array, " quantity"]

    def log_density(self, logs: Array) -> Array:
        xp = array_module(self, logs)
        counts = (self.sd > 0) & (self.sd < np.inf)
        sd = xp.where(counts, self.sd, 1)
        return xp.where(counts, log_normal((logs - self.mean) / sd, xp.log(sd)), 0).sum()


def priors_for(
    kinds: Mapping[str, str], defaults: Mapping[str, Prior], given: Mapping[str, Prior | None]
) -> Priors:
    """`kinds` has each quantity's name, and a name for all of its kind. Either takes a prior."""
    choices = dict.fromkeys([*kinds, *kinds.values()])
    for name, prior in given.items():
        if name not in choices:
            raise unknown_name("prior", name, choices)
        if prior is not None and not (
            np.shape(prior) == (2,) and 0 < prior[0] < np.inf and prior[1] >= 0
        ):
            raise ValueError(
                f"The prior of {name} must be a positive median and the SD of its logarithm, or "
                f"None; got {prior!r}."
            )
        if prior is not None and prior[1] < np.inf:
            Range(0, VAGUE).require(f"The log SD of the prior of {name}", prior[1])
    rows = []
    for name, kind in kinds.items():
        # What is given, even for the whole kind, comes before any default.
        found = [own[key] for own in (given, defaults) for key in (name, kind) if key in own]
        rows.append(found[0] if found and found[0] is not None else _NO_PRIOR)
    xp = array_module(rows)
    medians, sds = xp.asarray(rows, float).T
    return Priors(xp.log(medians), sds)
