"""Hierarchical models, of the SBML package `comp`, as one flat model.

libsbml does the flattening. It would follow any reference to another file, so each is checked and read here, and
libsbml is given copies in a temporary folder.
"""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlparse

from ..._core import limits
from .document import as_bytes, first_error, libsbml, open_document

if TYPE_CHECKING:
    from libsbml import SBMLDocument

_MOST_LEVELS = 50  # of submodels within submodels


class _Files:
    """A model's file and those that it refers to, by their resolved paths."""

    def __init__(self, path: Path) -> None:
        self.folder = path.parent.resolve()
        self.documents: dict[Path, SBMLDocument] = {}
        self._sizes: dict[tuple[Path, str], int | None] = {}  # None while a model is being counted
        self.main = self.folder / path.name
        self.documents[self.main] = open_document(path)

    def _referred_to(self, path: Path, reference: Any) -> Path:
        """The file that an external model definition in the file `path` names."""
        source = urlparse(reference.getSource())
        place = f"{path}, line {reference.getLine()}: the submodel's file {reference.getSource()!r}"
        target = (path.parent / unquote(source.path)).resolve()
        if source.scheme not in ("", "file") or source.netloc or not target.is_relative_to(self.folder):
            raise ValueError(
                f"{place} lies outside the model's folder. Copy it into {self.folder}, and name it by a relative path."
            )
        if not target.is_file():
            raise ValueError(f"{place} does not exist. Put it at {target}.")
        if target not in self.documents:
            self.documents[target] = open_document(target)
        return target

    def size(self, path: Path, name: str) -> int:
        """The number of elements in a file's model once its submodels are written out. This opens their files."""
        if (path, name) not in self._sizes:
            self._sizes[path, name] = None
            open_levels = sum(size is None for size in self._sizes.values())
            limits.require(f"levels of submodels in {self.main}", open_levels, _MOST_LEVELS, "Simplify the model.")
            self._sizes[path, name] = self._counted(path, name)
        if (size := self._sizes[path, name]) is None:
            raise ValueError(f"{path}: the model {name} is a submodel of itself.")
        return size

    def _counted(self, path: Path, name: str) -> int:
        document = self.documents[path]
        model, definitions = document.getModel(), document.getPlugin("comp")
        if name and (model is None or model.getId() != name):
            if definitions and (reference := definitions.getExternalModelDefinition(name)):
                return self.size(self._referred_to(path, reference), reference.getModelRef())
            model = definitions and definitions.getModelDefinition(name)
        if not model:
            raise ValueError(f"{path} holds no SBML model{name and f' with the id {name}'}.")
        parts = model.getPlugin("comp")
        submodels = parts.getListOfSubmodels() if parts else []
        return (
            1 + model.getListOfAllElements().getSize() + sum(self.size(path, each.getModelRef()) for each in submodels)
        )

    def write(self, folder: Path) -> Path:
        """Copy the files, without the references that are not in use. The result is the main one."""
        copies = {path: folder / f"{number}.xml" for number, path in enumerate(self.documents)}
        for path, document in self.documents.items():
            definitions = document.getPlugin("comp")
            for reference in list(definitions.getListOfExternalModelDefinitions()) if definitions else []:
                if (path, reference.getId()) in self._sizes:
                    reference.setSource(copies[self._referred_to(path, reference)].name)
                    reference.unsetMd5()
                else:
                    definitions.removeExternalModelDefinition(reference.getId())
            copies[path].write_bytes(as_bytes(document))
        return copies[self.main]


def flat_document(path: Path) -> "tuple[SBMLDocument, bool]":
    """The file's model with its submodels written out, and whether it needs other files. Ids become `submodel__id`."""
    files = _Files(path)
    document = files.documents[files.main]
    if document.getModel() is None:
        raise ValueError(f"{path} holds no SBML model.")
    if not document.isPackageEnabled("comp"):
        return document, False
    limits.require(
        f"elements in the submodels of {path}", files.size(files.main, ""), limits.SBML_ELEMENTS, "Split it."
    )
    sbml = libsbml()
    properties = sbml.ConversionProperties()
    properties.addOption("flatten comp", True)
    properties.addOption("performValidation", False)  # it would refuse for units and other slips without effect
    with tempfile.TemporaryDirectory() as folder:
        document.setLocationURI(files.write(Path(folder)).as_uri())
        document.getErrorLog().clearLog()
        failed = document.convert(properties) != sbml.LIBSBML_OPERATION_SUCCESS
    if failed or first_error(document):
        errors = map(document.getError, range(document.getNumErrors()))
        reasons = dict.fromkeys(" ".join(error.getMessage().split()) for error in errors if error.isError())
        raise ValueError(f"{path}: its submodels cannot be joined into one model. {' '.join(list(reasons)[:3])}")
    return document, len(files.documents) > 1
