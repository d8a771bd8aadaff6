"""`read_petab`. What it needs is imported on use."""

import os
from pathlib import Path

from ..._model.parameters import as_float
from .problem import PEtabProblem


def read_petab(path: str | os.PathLike[str]) -> PEtabProblem:
    """Read a problem in PEtab version 1 or 2 from its YAML file. This needs the extra `petab`.

    Returns:
        A `PEtabProblem`, with its `model` and `data`.
    """
    from ..sbml.description import describe
    from .checks import check_tables, require_finite_times
    from .design import Design
    from .experiments import tables_of
    from .files import files_of
    from .ids import Ids
    from .model import PEtabModel
    from .parameters import parameters_of

    files = files_of(Path(path).expanduser())
    description = describe(files.model)
    tables = tables_of(files, Ids(files, description))
    parameters = parameters_of(files)
    check_tables(tables, parameters)
    try:
        design = Design(description, tables, parameters, files.version)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    require_finite_times(tables, has_delays=design.network.delays is not None)
    design.network.equations.warn_of_undefined_values("Give it one in the model or in a table.")
    return PEtabProblem(PEtabModel(as_float([each.nominal for each in design.parameters]), design), design.data())
