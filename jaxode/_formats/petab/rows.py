"""The rows of PEtab's tables, which remember where they stood."""

import dataclasses
import difflib
import functools
import math
import re
import warnings
from collections.abc import Collection, Container
from pathlib import Path
from typing import NoReturn

from ..sbml.expressions import Expression, number, symbol
from ..tables.cells import Cells, stripped
from ..tables.names import Heading, plain
from ..tables.sources import read_table
from .formulas import parsed

# The columns of each kind of table, in both versions, that hold ids or words of the format.
WORDS = {
    "parameter": (
        "parameterId",
        "parameterScale",
        "initializationPriorType",
        "objectivePriorType",
        "priorDistribution",
    ),
    "observable": (
        *("observableId", "observableTransformation", "noiseDistribution"),
        *("observablePlaceholders", "noisePlaceholders"),
    ),
    "condition": ("conditionId", "targetId"),
    "experiment": ("experimentId", "conditionId"),
    "measurement": ("observableId", "preequilibrationConditionId", "simulationConditionId", "experimentId", "modelId"),
    "mapping": ("petabEntityId", "modelEntityId"),
    "visualization": ("plotId",),
}
# Those that hold numbers or formulas, or lists of them. In version 1, each target of a condition is one more.
VALUES = {
    "parameter": (
        *("lowerBound", "upperBound", "nominalValue", "estimate"),
        *("initializationPriorParameters", "objectivePriorParameters", "priorParameters"),
    ),
    "observable": ("observableFormula", "noiseFormula"),
    "condition": ("targetValue",),
    "experiment": ("time",),
    "measurement": ("time", "measurement", "observableParameters", "noiseParameters"),
    "mapping": (),
    "visualization": (),
}
# What R, pandas and spreadsheets write for an empty cell. Where the problem defines such an id, it is that id.
_EMPTY = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "None"])


@functools.lru_cache(maxsize=4096)
def _spelling(name: str) -> str:
    """What is left of a column's name without case, blanks and underscores."""
    return plain(name).replace("_", "")


class Sheet(Cells):
    """One file's table. Its cells are kept as they are written, since any word may be an id."""

    _tidy = staticmethod(stripped)
    _ambiguity_remedy = ""

    def __init__(self, path: Path, kind: str, version: int) -> None:
        self.kind, self.version = kind, version
        names = [*WORDS[kind], *VALUES[kind]]
        known = frozenset(map(plain, [*names, *(re.sub("(?=[A-Z])", " ", name) for name in names)]))
        super().__init__(read_table(path, Heading(known=known, formal=True)), None)
        if kind != "visualization" and (kind, version) != ("condition", 1):
            self._warn_of_misspelt_columns(names)

    def _warn_of_misspelt_columns(self, names: list[str]) -> None:
        """PEtab allows other columns, so a slip in the name of an optional one would go unseen."""
        own = {self.column(name) for name in names}
        absent = {_spelling(name): name for name in names if self.column(name) is None}
        for column in self.table.columns:
            close = difflib.get_close_matches(_spelling(column), absent, 1, cutoff=0.8)
            if close and column not in own and not _spelling(column).endswith("name"):
                problem = f"the column {column} has no effect. Did you mean {absent[close[0]]}?"
                warnings.warn(f"{self.table.source}: {problem}", stacklevel=2)
        if (self.kind, self.version) == ("parameter", 1) and self.column("parameterScale") is None:
            problem = "there is no column parameterScale, so all parameters are on the linear scale. Add it."
            warnings.warn(f"{self.table.source}: {problem}", stacklevel=2)

    def column(self, name: str) -> str | None:
        """The table's spelling of the name of one of PEtab's columns."""
        if name in self.table.columns:
            return name
        return next((each for each in self.table.columns if _spelling(each) == _spelling(name)), None)

    @functools.cached_property
    def value_columns(self) -> list[str]:
        """Those with numbers or formulas."""
        if self.kind == "condition" and self.version == 1:
            labels = self.column("conditionId"), self.column("conditionName")
            return [name for name in self.table.columns if name not in labels]
        return [column for column in map(self.column, VALUES[self.kind]) if column]

    def _may_hold_numbers(self, name: str) -> bool:
        return name in self.value_columns


@dataclasses.dataclass(frozen=True)
class Row:
    """One row of a table. Its methods read a cell by the name of its column, and refuse one that does not fit.

    Their argument `ids` holds the ids that the cell may name, so that `NA` is known from an empty cell.
    """

    cells: Sheet
    index: int

    @property
    def line(self) -> int:
        return int(self.cells.table.places[self.index])

    @property
    def place(self) -> str:
        return f"{Path(self.cells.table.source).name}, {self.cells.table.unit} {self.line}"

    def refuse(self, name: str | None, problem: str) -> NoReturn:
        self.cells.table.refuse(self.index, name, problem)

    def written(self, name: str) -> str:
        """The cell as it stands, or "" if the table has no such column."""
        column = self.cells.column(name)
        return "" if column is None else self.cells.text(column, self.index)

    def id(self, name: str) -> str:
        """The id that this row defines, which may be any word."""
        text = self.written(name) or self.text(name)
        if not text.isprintable():
            self.refuse(name, f"{text[:80]!r} holds an invisible character. Type it again.")
        return text

    def text(self, name: str, default: str | None = None, ids: Container[str] = ()) -> str:
        """Without a default, the cell must not be empty."""
        text = self.written(name)
        if text not in _EMPTY or text in ids:
            return text
        if default is not None:
            return default
        if self.cells.column(name) is None:
            self.refuse(name, "the table has no such column. Add it.")
        self.refuse(name, "this needs a value.")

    def option(self, name: str, allowed: Collection[str], default: str | None = None) -> str:
        text = self.text(name, default)
        if text not in allowed:
            self.refuse(name, f"{text!r} is not one of {', '.join(filter(None, allowed))}.")
        return text

    def as_number(self, name: str, text: str) -> float | None:
        """The value of a cell, or of an item in it; None if it is no number."""
        if text.lower().lstrip("+-") in ("inf", "infinity"):
            return -math.inf if text.startswith("-") else math.inf
        return self.cells.number(text, name, self.index)

    def number(self, name: str, default: float | None = None) -> float:
        if default is not None and not self.text(name, ""):
            return default
        text = self.text(name)
        value = self.as_number(name, text)
        if value is None or (text.lower() in ("true", "false") and name != "estimate"):
            self.refuse(name, f"{text!r} is not a number.")
        return value

    def _formula(self, name: str, text: str, ids: Container[str]) -> Expression:
        if text in ids and text != "time":
            return symbol(text)
        if (value := self.as_number(name, text)) is not None:
            return number(value)
        try:
            return parsed(text)
        except (ValueError, TypeError, RecursionError) as error:
            hint = " Part the items of a list by semicolons." if "," in text and name.endswith("Parameters") else ""
            self.refuse(name, f"{text[:80]!r} is no formula of PEtab ({str(error)[-120:]}).{hint}")

    def formula(self, name: str, ids: Container[str] = ()) -> Expression:
        return self._formula(name, self.text(name, ids=ids), ids)

    def items(self, name: str, ids: Container[str] = ()) -> list[str]:
        """A list with semicolons between its items."""
        return [item.strip() for item in self.text(name, "", ids).split(";") if item.strip()]

    def formulas(self, name: str, ids: Container[str] = ()) -> list[Expression]:
        return [self._formula(name, item, ids) for item in self.items(name, ids)]


def by_id(rows: list[Row], column: str) -> dict[str, Row]:
    """The rows of a table in which each defines one id."""
    found: dict[str, Row] = {}
    for row in rows:
        name = row.id(column)
        if name in found:
            row.refuse(column, f"{name} is listed twice, first in {found[name].place}. Keep one row.")
        found[name] = row
    return found


def grouped_by_id(rows: list[Row], column: str) -> dict[str, list[Row]]:
    """The rows of a table in which an id may take several, all in one file."""
    found: dict[str, list[Row]] = {}
    for row in rows:
        name = row.id(column)
        group = found.setdefault(name, [])
        if group and group[0].cells is not row.cells:
            row.refuse(column, f"{name} is defined in {group[0].place} too. Rename one, or join them in one file.")
        group.append(row)
    return found
