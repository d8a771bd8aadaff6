"""The ids that a problem's model and tables define, and the mapping table between the two."""

import difflib
from collections.abc import Iterable

from ..sbml.description import Description
from ..sbml.expressions import NAN, Expression, substituting, symbol
from .files import Files
from .rows import by_id


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests one of the `known` ids, or nothing."""
    by_lower_case = {each.lower(): each for each in sorted(known) if not each.startswith(":")}
    if name.lower() in by_lower_case:
        return f" Did you mean {by_lower_case[name.lower()]}? Ids are case-sensitive."
    close = difflib.get_close_matches(name.lower(), by_lower_case, 1)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""


class Ids:
    """The ids of values. Everything that is read from a table is renamed to the model's ids.

    Attributes:
        of_model: The species, compartments, parameters and reactions.
        written: All that a formula in a table may name, before renaming.
    """

    def __init__(self, files: Files, description: Description) -> None:
        self.description = description
        self.of_model = {*description.declared, *description.rules}
        self._mapping = by_id(files.rows("mapping"), "petabEntityId")
        self.written = {*self.of_model, *self._mapping, *(row.id("parameterId") for row in files.rows("parameter"))}
        for row in files.rows("condition"):
            self.written.update(row.cells.value_columns if files.version == 1 else [row.id("targetId")])
        for name, row in self._mapping.items():
            if row.written("modelEntityId").isidentifier():  # any other is checked where it is used
                self.in_model(name)
        self._rename = substituting(lambda name: symbol(self.in_model(name)))

    def in_model(self, name: str) -> str:
        """The model's id for one of the tables. A row of the mapping table without one only annotates."""
        row = self._mapping.get(name)
        if row is None:
            return name
        target = row.text("modelEntityId", name, self.of_model)
        if target != name and target not in self.of_model:
            row.refuse(
                "modelEntityId",
                f"the model has no {target}. A local parameter is written `reaction.parameter`."
                f"{did_you_mean(target, self.of_model)}",
            )
        if target != name and name in self.of_model:
            row.refuse("petabEntityId", f"{name} is an id of the model already. Choose another for {target}.")
        return target

    def renamed(self, formula: Expression) -> Expression:
        return self._rename(formula)

    def is_parameter(self, name: str) -> bool:
        """Whether it is one of the model's, global or local, with or without a value."""
        d = self.description
        return name in d.parameters or (d.declared.get(name) is NAN and name not in d.species)
