"""The parameters of a state-space fit as one vector, in which a change of 1 is large."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxfish.core.jit.tracing import array_module
from jaxfish.core.laplace.series import Parameters
from jaxfish.core.model import Model


class Coordinates(eqx.Module):
    """A parameter is `shift + unit * v`, or `shift + unit * exp(v)` if it is `in_logs`.

    `kinds` is "model" for the model's own scalars. The others come one for each stock, index or
    catch: "noise" (the rows of `noise_matrix`), "catchability", "index_noise", "catch_noise"
    and "fishing_noise".
    """

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    in_logs: tuple[bool, ...] = eqx.field(static=True)
    is_sd: tuple[bool, ...] = eqx.field(static=True)
    noise_matrix: str | None = eqx.field(static=True)
    shift: Parameters
    unit: Parameters

    def natural(self, vector: Parameters) -> Parameters:
        """Of a vector, or of rows of them."""
        xp = array_module(self, vector)
        logs, shift, unit = (
            xp.broadcast_to(xp.asarray(a), vector.shape)
            for a in (self.in_logs, self.shift, self.unit)
        )
        return shift + unit * xp.where(logs, xp.exp(xp.where(logs, vector, 0)), vector)

    def vector(self, values: Parameters) -> Parameters:
        xp, scaled = array_module(self, values), (values - self.shift) / self.unit
        with np.errstate(divide="ignore"):
            return xp.where(np.array(self.in_logs), xp.log(xp.maximum(scaled, 0)), scaled)

    def part(self, kind: str, vector: Parameters) -> Array:
        """The entries of one kind."""
        first = self.kinds.index(kind)
        return vector[..., first : first + self.kinds.count(kind)]

    def changes(self, model: Model, values: Parameters) -> dict[str, Array]:
        """The model's fields for these natural values. A noise matrix keeps its correlations."""
        changes = dict(zip(self.names[: self.kinds.count("model")], values.T, strict=False))
        if "noise" in self.kinds and self.noise_matrix is not None:
            matrix = getattr(model, self.noise_matrix)
            directions, sizes = matrix / row_sizes(matrix)[:, None], self.part("noise", values)
            changes[self.noise_matrix] = sizes[..., None] * directions[(None,) * (sizes.ndim - 1)]
        return changes


def row_sizes(matrix: Float[Array, "stock noise"]) -> Float[Array, " stock"]:
    return (matrix**2).sum(axis=1) ** 0.5


def numbered(kind: str, labels: Sequence[object]) -> list[str]:
    """As in "index_1" and "index_2", but a lone one is just "index"."""
    return [kind] if len(labels) == 1 else [f"{kind}_{label}" for label in labels]
