"""Cells as numbers. Each distinct text is looked at once, so long files are read quickly."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .table import Table

MISSING = {"", ".", "NA", "N/A", "NAN", "#N/A", "<NA>", "NULL"}

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # decimal, or thousands
_DECIMAL_COMMA = re.compile(r"[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*),\d+([eEdD][-+]?\d+)?", re.ASCII)
_SPACERS = " '\u2019"
_GROUPED = {  # by the thousands mark
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d+)?", re.ASCII) for mark in (_SPACERS, ",", ".")
}
# Fortran writes `1D5`, and leaves the letter out of an exponent of three digits, as in `1.0-100`.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)|(?<=\.\d)()(?=[-+]\d{3}$)")

Label = int | float | str | None  # a cell that names something, such as a subject; None if it is empty


class Distinct(NamedTuple):
    """The distinct texts of a column, and for each row the index of its own."""

    codes: np.ndarray
    texts: list[str]

    def first_row(self, code: int) -> int:
        return int(np.argmax(self.codes == code))


def stripped(text: str) -> str:
    """A cell without invisible characters and outer blanks, with ASCII minus signs and spaces."""
    if not text.isascii():
        text = re.sub("[\u200b-\u200d\u2060]", "", text).replace("\u2212", "-")
        text = re.sub("[\xa0\u2009\u202f]", " ", text)
    return text.strip()


def tidy(text: str) -> str:
    """A `stripped` cell, or "" if it is missing."""
    text = stripped(text)
    return "" if text.upper() in MISSING else text


def _number_text(value: float) -> str:
    if np.isnan(value):
        return ""
    return repr(value).removesuffix(".0")


def _in_python_notation(text: str) -> str:
    """A number without thousands marks, decimal comma or Fortran's exponent, and a truth value as 0 or 1."""
    if _GROUPED[_SPACERS].fullmatch(text):
        text = re.sub(f"[{_SPACERS}]", "", text)
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(".", "").replace(",", ".")
    elif _GROUPED[","].fullmatch(text):
        text = text.replace(",", "")
    elif _GROUPED["."].fullmatch(text):
        text = text.replace(".", "")
    text = _FORTRAN_EXPONENT.sub("e", text)
    return {"TRUE": "1", "FALSE": "0"}.get(text.upper(), text)


class Cells:
    """The columns of a table, read with the decimal mark that the table as a whole uses."""

    _tidy = staticmethod(tidy)
    _ambiguity_remedy = ", or say which the decimal mark is with `decimal=`"

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self._given = decimal is not None
        self._distinct: dict[str, Distinct] = {}
        if decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` is '.' or ',', not {decimal!r}.")
        self._marks = {decimal} if decimal else self._evident_marks()

    def distinct(self, name: str) -> Distinct:
        if name not in self._distinct:
            codes, values = pd.factorize(self.table.columns[name], use_na_sentinel=False)
            if self.table.columns[name].dtype == object:
                texts = [self._tidy(value) for value in values.tolist()]
            else:
                texts = [_number_text(value) for value in values.tolist()]
            self._distinct[name] = Distinct(codes, texts)
        return self._distinct[name]

    def replace(self, name: str, column: np.ndarray) -> None:
        self.table.columns[name] = column
        self._distinct.pop(name, None)

    def _may_hold_numbers(self, name: str) -> bool:
        return True

    def _evident_marks(self) -> set[str]:
        """The decimal marks that some cell shows beyond doubt. If no number has a comma, that is the point."""
        columns = [name for name, cells in self.table.columns.items() if cells.dtype == object]
        columns = list(filter(self._may_hold_numbers, columns))
        texts = [text.lstrip("<>= ") for name in columns for text in self.distinct(name).texts]
        commas = [
            text for text in texts if "," in text and (_DECIMAL_COMMA.fullmatch(text) or _GROUPED[","].fullmatch(text))
        ]
        if not commas:
            return {"."}
        marks = {"," if _DECIMAL_COMMA.fullmatch(text) else "." for text in commas if not _AMBIGUOUS.fullmatch(text)}
        if any("." in text and _PLAIN.fullmatch(text) and not _AMBIGUOUS.fullmatch(text) for text in texts):
            marks.add(".")
        return marks

    def number(self, text: str, name: str, row: int | Distinct) -> float | None:
        """The value of a tidy cell: NaN if it is empty, None if it is no number.

        `row` is for the error message. Given the column's `Distinct`, it is looked up only if there is an error.
        """
        if not text:
            return np.nan
        if _AMBIGUOUS.fullmatch(text) and self._marks != {text[-4]}:
            if len(self._marks) == 1 and text[-4] == ",":
                return float(text.replace(",", ""))
            if len(self._marks) == 1 and text[-4] == "." and self._thousands_are_marked():
                return float(text.replace(".", ""))
            if not isinstance(row, int):
                row = row.first_row(row.texts.index(text))
            self.table.refuse(
                row,
                name,
                f"{text!r} could have a decimal mark or a thousands mark. Save the numbers with one decimal mark "
                f"and no thousands marks{self._ambiguity_remedy}.",
            )
        if not _PLAIN.fullmatch(text):
            text = _in_python_notation(text)
        if _PLAIN.fullmatch(text) and np.isfinite(float(text)):
            return float(text)
        return None

    def _thousands_are_marked(self) -> bool:
        """Whether the decimal mark was given, or some cell has both marks."""
        texts = (text for distinct in self._distinct.values() for text in distinct.texts)
        return self._given or any("." in text and _DECIMAL_COMMA.fullmatch(text) for text in texts)

    def parsed(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A column's numbers, and where its cells are other text."""
        cells = self.table.columns[name]
        if cells.dtype != object:
            return np.where(np.isinf(cells), np.nan, cells), np.isinf(cells)
        distinct = self.distinct(name)
        values = [self.number(text, name, distinct) for text in distinct.texts]
        return np.array(values, float)[distinct.codes], np.array([value is None for value in values])[distinct.codes]

    def text(self, name: str, row: int) -> str:
        distinct = self.distinct(name)
        return distinct.texts[distinct.codes[row]]

    def check(self, bad: np.ndarray, name: str | None, problem: str) -> None:
        """Refuse the first `bad` row. `{}` in the problem stands for its cell."""
        for row in np.flatnonzero(bad)[:1]:
            cell = self.text(name, row) if name else ""
            shown = repr(cell[:60]) if cell else "an empty cell"
            self.table.refuse(row, name, problem.replace("{}", shown))

    def numbers(self, name: str | None, default: float, where: np.ndarray | bool = True) -> np.ndarray:
        """A column that must hold numbers on the rows `where`, with `default` for empty cells and for other rows."""
        if name is None:
            return np.full(len(self.table.places), default, float)
        values, other = self.parsed(name)
        self.check(other & where, name, "{} is not a number. Correct it, or write `.` for an empty cell.")
        return np.where(np.isnan(values) | ~np.asarray(where), default, values)

    def codes(
        self, name: str | None, allowed: tuple[int, ...], default: int, where: np.ndarray | bool = True
    ) -> np.ndarray:
        """Like `numbers`, for a column of whole numbers that must be among those `allowed`."""
        values = self.numbers(name, default, where)
        listed = ", ".join(map(str, allowed))
        self.check(~np.isin(values, (*allowed, default)), name, f"{{}} is not allowed here. Write one of {listed}.")
        return values.astype(np.int32)

    def _label(self, text: str, name: str, distinct: Distinct) -> Label:
        if not text:
            return None
        # Read as an integer, a long ID keeps all its digits. Three zeros after the mark could be thousands.
        if whole := re.fullmatch(r"([-+]?\d{1,30})([.,]0{0,2}|[.,]0{4,})?", text, re.ASCII):
            return int(whole[1])
        value = self.number(text, name, distinct)
        if value is None:
            return text
        return int(value) if value.is_integer() else value

    def labels(self, name: str) -> tuple[np.ndarray, list[Label]]:
        """A code for each row, in order of appearance, and the label of each: a number where it is one."""
        distinct = self.distinct(name)
        labels = [self._label(text, name, distinct) for text in distinct.texts]
        unique = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        return np.array([unique[label] for label in labels], np.int32)[distinct.codes], list(unique)
