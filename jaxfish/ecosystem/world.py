"""An ecosystem: stocks by name, and their climate."""

from typing import Any

import equinox as eqx

from jaxfish.core.model import Model
from jaxfish.ecosystem.by_age.stock import OperatingModel
from jaxfish.ecosystem.by_length.climate import Climate
from jaxfish.ecosystem.by_length.species import Species, require_consistent
from jaxfish.ecosystem.by_year import in_year
from jaxfish.ecosystem.quantities import require_possible


class Ecosystem(Model):
    """Any species by name, and their climate. Links to a species that is absent have no effect.

    Attributes:
        species: either all are a `Species`, or all are an `OperatingModel`.
        climate: the temperature and the extreme years, which an `OperatingModel` does not feel.
    """

    species: dict[str, Any]
    climate: Climate = eqx.field(default_factory=Climate)

    @property
    def _is_by_age(self) -> bool:
        return any(isinstance(own, OperatingModel) for own in self.species.values())

    def without(self, *names: str) -> "Ecosystem":
        """The ecosystem with some species gone.

        Args:
            *names: the species to leave out.

        Returns:
            A copy that holds the others.
        """
        return self.replace(species={k: v for k, v in self.species.items() if k not in names})


def require_possible_world(world: Ecosystem) -> None:
    if not world.species:
        raise ValueError("The ecosystem has no species.")
    require_possible(world.species)
    require_possible(world.climate, "climate.")
    by_length = {name: own for name, own in world.species.items() if isinstance(own, Species)}
    if by_length and world._is_by_age:
        raise ValueError(f"{min(by_length)} is by length, and cannot join operating models by age.")
    for name, species in by_length.items():
        require_consistent(name, in_year(species, 1))
