"""A file or a data frame as named columns of cells, each row with its place in the source."""

import dataclasses
import datetime
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._core import limits
from .._core.extras import optional
from .._model.data import counted
from .names import Columns, header_names, header_score, plain, renamed
from .text import DELIMITERS, Row, decode, read_bytes, rows_of

_HEAD = 500  # lines in which the header is looked for
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([deDE][-+]?\d+)?|\.")


@dataclasses.dataclass
class Table:
    source: str
    unit: str  # "line" or "row"
    places: np.ndarray
    columns: dict[str, np.ndarray]  # of text, or of floats where the source says that they are numbers
    notes: list[str]

    def refuse(self, row: int, column: str | None, problem: str) -> NoReturn:
        where = f", column {column}" if column else ""
        raise ValueError(f"{self.source}, {self.unit} {self.places[row]}{where}: {problem}")

    def keep(self, rows: np.ndarray) -> None:
        self.places, self.columns = self.places[rows], {name: cells[rows] for name, cells in self.columns.items()}


def _is_blank(cells: Sequence[str]) -> bool:
    return not (cells and (cells[0].strip() or "".join(cells).strip()))


def _numeric_cells(cells: Sequence[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells)


def _fitness(head: list[Row], columns: Columns) -> tuple[float, int]:
    """How well the first rows look like a table, and the index of the header among them; -1 if there is none."""
    if columns is not None and not isinstance(columns, Mapping):
        counts = [_numeric_cells(cells) for _, cells in head]
        first = next((i for i, count in enumerate(counts) if 2 * count > max(counts) and count > 1), 0)
        return sum(counts), first - 1
    scores = [header_score(cells, columns) + 0.1 * (len(cells) > 1) for _, cells in head]
    last = next((i for i, (_, cells) in enumerate(head) if _numeric_cells(cells) > 1 and scores[i] < 1), len(head))
    scores = scores[:last] if max(scores[:last], default=0) >= 2 else scores
    best = max(scores, default=0)
    return best, max((i for i, score in enumerate(scores) if score == best), default=-1) if best >= 1 else 0


def _is_comment(cells: Sequence[str], width: int, marked: bool, hashed: bool) -> bool:
    first = cells[0].strip()
    if first[:1] in ("#", "@"):
        return not hashed
    if marked:  # the first column is NONMEM's comment column
        return first[:1] in ("C", "c") and (len(cells) >= width or not _NUMBER.fullmatch(first))
    return first[:2] == "C " and _numeric_cells(cells[1:]) < 2


def _from_rows(source: str, unit: str, rows: Iterable[Row], columns: Columns, notes: list[str], ragged: bool) -> Table:
    rows = (row for row in rows if not _is_blank(row[1]))
    head = list(itertools.islice(rows, _HEAD))
    if not head:
        raise ValueError(f"{source} is empty.")
    at, listed = _fitness(head, columns)[1], columns is not None and not isinstance(columns, Mapping)
    header = head[at][1] if at >= 0 else []
    header = header[1:] if header[:1] == ["#"] and len(header) > len(head[-1][1]) else header
    names = [str(name or "") for name in columns or ()] if listed else header_names(header)
    limits.require(f"columns in {source}", len(names), limits.COLUMNS, "Remove those that are not used.")
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    marked = bool(names) and plain(names[0]) in ("C", "COMMENT", "#", "@")
    hashed = all(cells[0].lstrip()[:1] == "#" for _, cells in head[at + 1 :]) and len(head) > at + 2
    full = len(head[-1][1]) if listed else len(header)
    places, kept, comments, most = [], [], 0, min(limits.ROWS, limits.CELLS // max(width, 1))
    for place, cells in itertools.chain(head[at + 1 :], rows):
        if cells[0][:1] in "#@Cc \t" and _is_comment(cells, width, marked, hashed):
            comments += 1
        elif cells != header:  # files that were joined repeat their header
            if len(cells) != full and not (ragged or (len(cells) >= width and _is_blank(cells[min(full, width) :]))):
                raise ValueError(
                    f"{source}, {unit} {place} has {counted(len(cells), 'cell')} where {full} are expected. Write `.` "
                    "for an empty cell, quote a cell that holds the separator, and start a comment with `#`."
                )
            places.append(place)
            kept.append(cells[:width] if len(cells) > width else cells + [""] * (width - len(cells)))
            if len(kept) > most:
                limits.require(f"rows in {source}", len(kept), most, "Split the data.")
    if listed and full < width:
        raise ValueError(f"`columns` lists {width} names, but {source} has {counted(full, 'column')}.")
    notes += [f"Left out: {counted(comments, 'comment row')}"] if comments else []
    cells = np.array(kept, object).reshape(len(kept), width)
    return _named(Table(source, unit, np.array(places, np.int32), {}, notes), names[:width], list(cells.T), columns)


def _named(table: Table, names: list[str], cells: list[np.ndarray], columns: Columns) -> Table:
    if isinstance(columns, Mapping):
        original, (names, absent) = names, renamed(names, columns)
        if absent:
            raise ValueError(f"{table.source} has no column {absent[0]!r} to rename. It has: {', '.join(original)}.")
    seen: dict[str, str] = {}
    for name, column in zip(names, cells, strict=True):
        if plain(name) in ("", "DROP", "SKIP") or re.fullmatch(r"Unnamed: \d+|.*=\s*(DROP|SKIP)", name):
            continue
        if plain(name) in seen and not np.array_equal(column.astype(str), table.columns[seen[plain(name)]].astype(str)):
            raise ValueError(
                f"{table.source} has two different columns named {name}. Remove one, or list all names with `columns=`."
            )
        table.columns[seen.setdefault(plain(name), name)] = column
    return table


def _cell_text(value: Any) -> str:
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():f}"
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() and abs(value) < 1e15 else f"{value:.17e}"
    return str(value)


def _from_frame(source: str, frame: Any, columns: Columns) -> Table:
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame(
            {name: frame[name].to_list() for name in frame.columns} if hasattr(frame, "columns") else frame
        )
    frame = frame.reset_index(level=[name for name in frame.index.names if name and name not in frame.columns])
    limits.require(f"rows in {source}", len(frame), limits.ROWS, "Split the data.")
    listed = columns is not None and not isinstance(columns, Mapping)
    names = [str(name or "") for name in columns or ()] if listed else header_names(frame.columns)
    if len(names) > frame.shape[1]:
        raise ValueError(f"`columns` lists {len(names)} names, but {source} has {counted(frame.shape[1], 'column')}.")
    cells = []
    for _, column in itertools.islice(frame.items(), len(names)):
        if pd.api.types.is_numeric_dtype(column) and not (column.dtype.kind in "iu" and column.abs().max() > 2**53):
            cells.append(column.to_numpy(float, na_value=np.nan))
        else:
            codes, values = pd.factorize(column)
            cells.append(np.array([*map(_cell_text, values), ""], object)[codes])
    table = _named(Table(source, "row", np.arange(1, len(frame) + 1, dtype=np.int32), {}, []), names, cells, columns)
    table.keep(np.asarray(frame.notna().any(axis=1)))
    return table


def _from_workbook(source: str, raw: bytes, columns: Columns, sheet: str | None) -> Table:
    openpyxl = optional("openpyxl", "tables", "Reading xlsx")
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        book = None if unpacked > limits.FILE_BYTES else openpyxl.load_workbook(io.BytesIO(raw), True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{source} is not a readable xlsx file ({error}). Save it again as xlsx or CSV.") from None
    limits.require(f"bytes unpacked from {source}", unpacked, limits.FILE_BYTES, "Save it as CSV.")
    assert book is not None

    def rows(name: str) -> Iterable[Row]:
        book[name].reset_dimensions()
        return ((i, list(map(_cell_text, row))) for i, row in enumerate(book[name].iter_rows(values_only=True), 1))

    names = [each.title for each in book.worksheets]
    if sheet is None:
        tables = [name for name in names if _fitness(list(itertools.islice(rows(name), _HEAD)), columns)[0] >= 2]
        sheet = (tables or names)[0] if len(tables) < 2 else None
    if sheet not in names:
        raise ValueError(f"{source} has the sheets {', '.join(map(repr, names))}. Choose one with `sheet=`.")
    return _from_rows(source, "row", rows(str(sheet)), columns, [], ragged=True)


def _from_text(source: str, raw: bytes, columns: Columns, encoding: str | None) -> Table:
    text, used = decode(raw, source, encoding)
    notes = [f"Read as {used}; `encoding=` chooses another"] if not encoding and used in ("cp1252", "latin-1") else []
    lines = list(itertools.islice((line for line in io.StringIO(text) if line.strip()), _HEAD))

    def fitness(delimiter: str) -> float:
        return _fitness([row for line in lines for row in rows_of(line.replace('"', ""), delimiter, source)], columns)[
            0
        ]

    delimiter = max(DELIMITERS, key=fitness)
    if (
        delimiter == "\t"
        and any(re.search(r"\d +[-.\d]|\t\t", line) for line in lines)
        and fitness(" ") >= fitness("\t")
    ):
        aligned = len({len(line.split()) for line in lines[len(lines) // 2 :]}) == 1
        delimiter = " " if aligned and len({line.count("\t") for line in lines}) > 1 else delimiter
    return _from_rows(source, "line", rows_of(text, delimiter, source), columns, notes, ragged=False)


def read_table(source: Any, columns: Columns, encoding: str | None, sheet: str | None) -> Table:
    if isinstance(columns, str):
        columns = columns.replace(",", " ").split()
    if isinstance(source, str | os.PathLike):
        name, raw = str(source), read_bytes(Path(source).expanduser())
    elif hasattr(source, "read"):
        name, raw = str(getattr(source, "name", "The text")), source.read()
        raw, encoding = (raw.encode(), "utf-8") if isinstance(raw, str) else (raw, encoding)
    elif hasattr(source, "columns") or isinstance(source, Mapping):
        return _from_frame(
            "The data frame",
            source.collect() if hasattr(source, "collect_schema") and hasattr(source, "collect") else source,
            columns,
        )
    else:
        raise TypeError(f"`read_data` takes a path, an open file or a data frame, not {type(source).__name__}.")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(name, raw, columns, sheet)
    if raw.startswith(b"PAR1"):
        parquet = optional("pyarrow.parquet", "tables", "Reading Parquet")
        try:
            file = parquet.ParquetFile(io.BytesIO(raw))
        except (ValueError, OSError) as error:
            raise ValueError(f"{name} is not a readable Parquet file ({error}). Save it again.") from None
        limits.require(f"rows in {name}", file.metadata.num_rows, limits.ROWS, "Split the data.")
        return _from_frame(name, file.read().to_pandas(), columns)
    return _from_text(name, raw, columns, encoding)
