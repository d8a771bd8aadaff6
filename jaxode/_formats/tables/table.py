"""Named columns of cells, each row with its place in the source, and how they are found among rows of text."""

import dataclasses
import itertools
import re
import statistics
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from ..._core import limits
from ..._model.data import counted
from .names import Heading, header_names, plain, renamed
from .text import Row

HEAD = 500  # lines in which the header is looked for
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([deDE][-+]?\d+)?|\.")


@dataclasses.dataclass
class Table:
    source: str
    unit: Literal["line", "row"]
    places: np.ndarray  # the number of each row in the source
    columns: dict[str, np.ndarray]  # of text, or of floats where the source says that they are numbers
    notes: list[str]
    optional: frozenset[str] = frozenset()  # reserved columns that the records can do without

    def refuse(self, row: int, column: str | None, problem: str) -> NoReturn:
        where = f", column {column}" if column else ""
        if column in self.optional and "drop=" not in problem:
            problem += f" If the column means something else, rename it, or ignore it with `drop=[{column!r}]`."
        raise ValueError(f"{self.source}, {self.unit} {self.places[row]}{where}: {problem}")

    def keep(self, rows: np.ndarray) -> None:
        self.places = self.places[rows]
        self.columns = {name: cells[rows] for name, cells in self.columns.items()}

    def fill(self, names: list[str], cells: list[np.ndarray], heading: Heading) -> "Table":
        """Take the columns that have names, after renaming."""
        original = names
        names, absent = renamed(names, heading.renames)
        if absent:
            raise ValueError(f"{self.source} has no column {absent[0]!r} to rename. It has: {', '.join(original)}.")
        seen: dict[str, str] = {}
        for name, column in zip(names, cells, strict=True):
            is_dropped = plain(name) in ("DROP", "SKIP") and not heading.formal
            if is_dropped or not plain(name) or re.fullmatch(r"Unnamed: \d+", name):
                continue
            key = name if heading.formal else plain(name)
            first = seen.setdefault(key, name)
            if first in self.columns and not np.array_equal(column.astype(str), self.columns[first].astype(str)):
                raise ValueError(f"{self.source} has two different columns named {name}. Remove or rename one.")
            self.columns[first] = column
        return self


def _is_blank(cells: Sequence[str]) -> bool:
    return not (cells and (cells[0].strip() or "".join(cells).strip()))


def _numeric_cells(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells)


class HeaderGuess(NamedTuple):
    score: float  # how well the rows look like a table
    position: int  # of the header; with listed columns, of the last row before the data, or -1


def find_header(head: list[Row], heading: Heading) -> HeaderGuess:
    """The header among the first rows: the last of those that name the most known columns, or else the first row.

    In a formal table it is the first of those, since an id below it may be spelt like a column.
    """
    if heading.listed is not None:
        # The data begin at the first row with several numbers, and over half as many as any row has.
        counts = [_numeric_cells(cells) for _, cells in head]
        most = max(counts, default=0)
        first_data = next((i for i, count in enumerate(counts) if 2 * count > most and count > 1), 0)
        return HeaderGuess(sum(counts), first_data - 1)
    # The tenth breaks ties in favour of a delimiter that splits the row.
    scores = [heading.score(cells) + 0.1 * (len(cells) > 1) for _, cells in head]
    first_data = next(
        (i for i, (_, cells) in enumerate(head) if _numeric_cells(cells) > 1 and scores[i] < 1), len(head)
    )
    if max(scores[:first_data], default=0) >= 2:
        scores = scores[:first_data]
    best = max(scores, default=0)
    if best < 1:
        return HeaderGuess(best, 0)
    candidates = [i for i, score in enumerate(scores) if score == best]
    return HeaderGuess(best, candidates[0] if heading.formal else candidates[-1])


def _is_comment(cells: Sequence[str], width: int, has_comment_column: bool, all_start_with_hash: bool) -> bool:
    """Whether a row begins with `#`, `@` or NONMEM's `C`. If all rows start with `#`, that is part of the data."""
    first = cells[0].strip()
    if first[:1] in ("#", "@"):
        return not all_start_with_hash
    if has_comment_column:
        return first[:1] in ("C", "c") and (len(cells) >= width or not _NUMBER.fullmatch(first))
    is_prose = first[:2] == "C " or (first == "C" and len(cells) > 1 and cells[1].isalpha())
    return is_prose and _numeric_cells(cells[1:]) == 0


def _is_formal_comment(cells: Sequence[str], starts_with_free_text: bool) -> bool:
    """Whether a row begins with `#`. In a column of names or notes, that may begin the text of a cell."""
    return cells[0].lstrip()[:1] == "#" and not (starts_with_free_text and not _is_blank(cells[1:]))


def from_rows(
    source: str, unit: Literal["line", "row"], rows: Iterable[Row], heading: Heading, *, ragged: bool
) -> Table:
    """The table below the header, without blank rows and comments. `ragged` rows may stop short of the last column."""
    rows = (row for row in rows if not _is_blank(row[1]))
    head = list(itertools.islice(rows, HEAD))
    if not head:
        raise ValueError(f"{source} is empty.")
    at = find_header(head, heading).position
    header = head[at][1] if at >= 0 else []
    body = head[at + 1 :]
    if header[:1] == ["#"] and len(header) > len(head[-1][1]):  # a comment mark, and not the name of a column
        header = header[1:]
    names = header_names(header, heading.formal) if heading.listed is None else heading.listed
    limits.require(f"columns in {source}", len(names), limits.COLUMNS, "Remove those that are not used.")
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    has_comment_column = bool(names) and plain(names[0]) in ("C", "COMMENT", "#", "@")
    all_start_with_hash = len(body) > 1 and all(cells[0].lstrip()[:1] == "#" for _, cells in body)
    expected = len(header)  # cells in a row
    if heading.listed is not None:
        expected = statistics.mode(len(cells) for _, cells in body)
    if expected < width and not ragged:
        raise ValueError(f"`columns` lists {width} names, but {source} has {counted(expected, 'column')}.")

    def is_comment(cells: Sequence[str]) -> bool:
        if heading.formal:
            return _is_formal_comment(cells, starts_with_free_text=plain(names[0]) not in heading.known)
        return _is_comment(cells, width, has_comment_column, all_start_with_hash)

    places, kept = [], []
    comments = 0
    most = min(limits.ROWS, limits.CELLS // max(width, 1))
    for place, cells in itertools.chain(body, rows):
        if cells[0][:1] in "#@Cc \t" and is_comment(cells):
            comments += 1
        elif cells != header:  # files that were joined repeat their header
            fits = len(cells) == expected or ((ragged or len(cells) >= width) and _is_blank(cells[width:]))
            if not fits and not (ragged and unit == "row"):
                raise ValueError(
                    f"{source}, {unit} {place} has {counted(len(cells), 'cell')} where {expected} are expected. "
                    "Write `.` for an empty cell, quote a cell that holds the separator, and start a comment "
                    "with `#`."
                )
            places.append(place)
            if len(cells) != width:
                cells = cells[:width] + [""] * (width - len(cells))
            kept.append(cells)
            if len(kept) > most:
                limits.require(f"rows in {source}", len(kept), most, "Split the data.")
    notes = []
    if comments:
        notes.append(f"Left out: {counted(comments, 'comment row')}")
    columns = list(np.array(kept, object).reshape(len(kept), width).T)
    return Table(source, unit, np.array(places, np.int32), {}, notes).fill(names[:width], columns, heading)
