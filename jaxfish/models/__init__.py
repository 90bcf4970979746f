"""The published control problems."""

from jaxfish.models.capelin_cod import CapelinCod
from jaxfish.models.capelin_cod_herring import CapelinCodHerring
from jaxfish.models.investment import Investment
from jaxfish.models.two_species import TwoSpecies, TwoSpeciesDemand
