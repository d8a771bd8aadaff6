"""Opening one SBML file with libsbml."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._core.extras import optional
from .markup import essential_text

if TYPE_CHECKING:
    from libsbml import SBMLDocument

# Errors in parts of a file that have no bearing on its equations.
_HARMLESS_ERRORS = re.compile(r"notes|annotation|xhtml|sbo|meta ?id|\bunits?\b|unitdef|empty", re.IGNORECASE)


def libsbml() -> Any:
    return optional("libsbml", "petab", "Reading SBML")


def as_bytes(document: "SBMLDocument") -> bytes:
    return libsbml().writeSBMLToString(document).encode()


def first_error(document: "SBMLDocument") -> tuple[int, str] | None:
    """The line and the text of the first error in libsbml's log that matters."""
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not _HARMLESS_ERRORS.search(error.getShortMessage()):
            return error.getLine(), " ".join(error.getMessage().split())
    return None


def open_document(path: Path) -> "SBMLDocument":
    """The document, in level 2 or 3. It owns all its parts, so it must outlive their use."""
    text, packages = essential_text(path)
    document = libsbml().readSBMLFromString(text)
    if document.getLevel() == 1 and not first_error(document):
        document.setLevelAndVersion(2, 4, False)
    if error := first_error(document):
        raise ValueError(f"{path}, line {error[0]}: {error[1]}")
    model = document.getModel()
    if model is not None and "fbc" in packages:
        for reaction in model.getListOfReactions():
            if not reaction.isSetKineticLaw():
                raise ValueError(
                    f"{path} is a flux-balance model, of the SBML package `fbc`: reaction {reaction.getId()} has no "
                    "kinetic law, so there is no time course. Give each reaction one."
                )
    return document
