"""Users' tables, ICES files, scenario files and saved results."""

from typing import TYPE_CHECKING

from jaxfish.lazy import LazyNames

if TYPE_CHECKING:
    from jaxfish.io.assessments import read_assessment
    from jaxfish.io.examples import write_examples
    from jaxfish.io.files import FileError, FileWarning
    from jaxfish.io.lowestoft.sets import read_lowestoft
    from jaxfish.io.lowestoft.tables import read_lowestoft_table
    from jaxfish.io.lowestoft.writing import write_lowestoft
    from jaxfish.io.scenarios import Experiment, read_experiment
    from jaxfish.io.stored import (
        load_dataset,
        load_parameters,
        load_solution,
        save_dataset,
        save_parameters,
        save_solution,
    )
    from jaxfish.io.tables.age_tables import read_age_table
    from jaxfish.io.tables.series import barents_sea_history, read_table, write_table
else:
    _names = LazyNames(__name__)
    __getattr__, __dir__ = _names.find, _names.listed

__all__ = [
    "Experiment",
    "FileError",
    "FileWarning",
    "barents_sea_history",
    "load_dataset",
    "load_parameters",
    "load_solution",
    "read_age_table",
    "read_assessment",
    "read_experiment",
    "read_lowestoft",
    "read_lowestoft_table",
    "read_table",
    "save_dataset",
    "save_parameters",
    "save_solution",
    "write_examples",
    "write_lowestoft",
    "write_table",
]
