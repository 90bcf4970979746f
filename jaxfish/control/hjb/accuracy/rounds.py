"""The two rounds of a second-order solve: without the correction, and then with it."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxfish.control.hjb.evaluation import Status
from jaxfish.control.hjb.improvement import Findings
from jaxfish.core.errors import Tree
from jaxfish.core.jit.tracing import backwards, chosen
from jaxfish.core.model import Scalars


class Answer(NamedTuple):
    """What was found on one grid. Under a horizon, each entry has time on its first axis."""

    value: Array
    control: Scalars
    status: Status
    findings: Findings

    @property
    def tables(self) -> tuple[Array, Scalars]:
        return self.value, self.control


class Rounds(NamedTuple):
    """The `last` answer, and the first-order one that it was corrected by, if any."""

    last: Answer
    first: Answer | None = None


def twice(
    solve: Callable[[Tree, Array], tuple[Tree, Answer]], start: Tree, used: PyTree
) -> tuple[Tree, Rounds]:
    """`solve(what the round before left, is_second)`, in a loop so that it is compiled once.

    A failure in the first round spoils the correction, and so counts for the second too.
    """
    left, both = backwards(solve, start, np.array([True, False]), used)
    second, first = (jax.tree.map(operator.itemgetter(row), both) for row in (0, 1))
    status, findings = chosen(
        first.status.converged, (second.status, second.findings), (first.status, first.findings)
    )
    status = status._replace(steps=first.status.steps + second.status.steps)
    return left, Rounds(second._replace(status=status, findings=findings), first)
