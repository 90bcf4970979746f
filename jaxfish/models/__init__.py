"""The published control problems, and a one-stock model for users' own data."""

from jaxfish.models.capelin_cod import CapelinCod
from jaxfish.models.capelin_cod_herring import CapelinCodHerring
from jaxfish.models.carbon_tax import CarbonTax
from jaxfish.models.investment import Investment
from jaxfish.models.reed import Reed
from jaxfish.models.surplus_production import Fox, PellaTomlinson, Schaefer
from jaxfish.models.three_species import ThreeSpecies
from jaxfish.models.two_species import TwoSpecies, TwoSpeciesDemand

__all__ = [
    "CapelinCod",
    "CapelinCodHerring",
    "CarbonTax",
    "Fox",
    "Investment",
    "PellaTomlinson",
    "Reed",
    "Schaefer",
    "ThreeSpecies",
    "TwoSpecies",
    "TwoSpeciesDemand",
]
