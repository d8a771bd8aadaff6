"""Text files, workbooks, Parquet files and data frames, each as a table."""

import datetime
import io
import itertools
import os
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.extras import optional
from ..._model.data import counted
from .code_pages import warn_unless_western
from .names import Heading, header_names
from .table import HEAD, Table, find_header, from_rows
from .text import DELIMITERS, Row, decode, read_bytes, rows_of, unpacked


def _cell_text(value: object) -> str:
    """A cell of a workbook or a data frame, as text that `Cells` and `clock` read back to the same value."""
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():f}"
    if isinstance(value, float | np.floating):
        if float(value).is_integer() and abs(value) < 1e15:
            return str(int(value))
        return f"{value:.17e}"  # with an exponent, no decimal point can pass for a thousands mark
    return str(value)


def _as_pandas(frame: Any) -> pd.DataFrame:
    if isinstance(frame, Mapping | pd.DataFrame):
        return pd.DataFrame(frame)
    if hasattr(frame, "collect"):  # a lazy frame of polars
        frame = frame.collect()
    return pd.DataFrame({name: frame[name].to_list() for name in frame.columns})


def _from_frame(source: str, frame: pd.DataFrame, heading: Heading) -> Table:
    frame = frame.reset_index(level=[name for name in frame.index.names if name and name not in frame.columns])
    limits.require(f"rows in {source}", len(frame), limits.ROWS, "Split the data.")
    names = header_names(list(frame.columns), heading.formal) if heading.listed is None else heading.listed
    if len(names) > frame.shape[1]:
        raise ValueError(f"`columns` lists {len(names)} names, but {source} has {counted(frame.shape[1], 'column')}.")
    cells = []
    for _, column in itertools.islice(frame.items(), len(names)):
        # A float cannot hold each integer above 2**53, so such IDs are kept as text.
        if pd.api.types.is_numeric_dtype(column) and not (column.dtype.kind in "iu" and column.abs().gt(2**53).any()):
            cells.append(column.to_numpy(float, na_value=np.nan))
        else:
            codes, values = pd.factorize(column)
            cells.append(np.array([*map(_cell_text, values), ""], object)[codes])
    table = Table(source, "row", np.arange(1, len(frame) + 1, dtype=np.int32), {}, []).fill(names, cells, heading)
    table.keep(np.asarray(frame.notna().any(axis=1)))
    return table


def _from_parquet(source: str, raw: bytes, heading: Heading) -> Table:
    try:
        file = optional("pyarrow.parquet", "tables", "Reading Parquet").ParquetFile(io.BytesIO(raw))
    except (ValueError, OSError) as error:
        raise ValueError(f"{source} is not a readable Parquet file ({error}). Save it again.") from None
    limits.require(f"rows in {source}", file.metadata.num_rows, limits.ROWS, "Split the data.")
    limits.require(
        f"cells in {source}", file.metadata.num_rows * file.metadata.num_columns, limits.CELLS, "Split the data."
    )
    return _from_frame(source, file.read().to_pandas(), heading)


def _from_workbook(source: str, raw: bytes, heading: Heading, sheet: str | None) -> Table:
    openpyxl = optional("openpyxl", "tables", "Reading xlsx")
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.require(f"bytes unpacked from {source}", unpacked, limits.FILE_BYTES, "Save it as CSV.")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise ValueError(f"{source} is not a readable xlsx file ({error}). Save it again as xlsx or CSV.") from None

    def rows(name: str) -> Iterable[Row]:
        book[name].reset_dimensions()
        return ((i, list(map(_cell_text, row))) for i, row in enumerate(book[name].iter_rows(values_only=True), 1))

    names = [each.title for each in book.worksheets]
    if sheet is None:
        tables = [name for name in names if find_header(list(itertools.islice(rows(name), HEAD)), heading).score >= 2]
        if not tables:
            sheet = names[0]
        elif len(tables) == 1:
            sheet = tables[0]
    if sheet is None or sheet not in names:
        raise ValueError(f"{source} has the sheets {', '.join(map(repr, names))}. Choose one with `sheet=`.")
    return from_rows(source, "row", rows(sheet), heading, ragged=True)


def _delimiter(text: str, heading: Heading) -> str:
    """The delimiter with which the first lines look most like a table."""
    lines = [line.replace('"', "") for line in itertools.islice(filter(str.strip, io.StringIO(text)), HEAD)]
    scores = {
        each: find_header([row for line in lines for row in rows_of(line[:100_000], each, "")], heading).score
        for each in DELIMITERS
    }
    best = max(DELIMITERS, key=scores.__getitem__)
    later = lines[len(lines) // 2 :]
    # Tabs that only align the columns vary in number, while the words on each line do not.
    aligning = len({len(line.split()) for line in later}) == 1 and len({line.count("\t") for line in later}) > 1
    if best == "\t" and aligning and scores[" "] >= scores[best] and not heading.formal:
        return " "
    return best


def _from_text(source: str, raw: bytes, heading: Heading, encoding: str | None) -> Table:
    text, used = decode(raw, source, encoding)
    guessed = not encoding and used in ("cp1252", "latin-1")
    if guessed:
        warn_unless_western(raw, source, used)
    delimiter = _delimiter(text, heading)
    table = from_rows(
        source, "line", rows_of(text, delimiter, source), heading, ragged=heading.formal and delimiter != " "
    )
    if guessed:
        table.notes.append(f"Read as {used}; `encoding=` chooses another")
    return table


def read_table(source: Any, heading: Heading, encoding: str | None = None, sheet: str | None = None) -> Table:
    """The table in a path, an open file or a data frame. A file's format is told by its first bytes."""
    if isinstance(source, str | os.PathLike):
        name, raw = str(source), read_bytes(Path(source).expanduser())
    elif isinstance(source, Mapping) or hasattr(source, "collect") or hasattr(source, "columns"):
        return _from_frame("The data frame", _as_pandas(source), heading)
    elif hasattr(source, "read"):
        name, raw = str(getattr(source, "name", "The text")), source.read()
        if isinstance(raw, str):
            raw, encoding = raw.encode(), "utf-8"
        else:
            raw = unpacked(raw, name)
    else:
        raise TypeError(f"`read_data` takes a path, an open file or a data frame, not {type(source).__name__}.")
    if raw.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is
        return _from_workbook(name, raw, heading, sheet)
    if raw.startswith(b"PAR1"):
        return _from_parquet(name, raw, heading)
    return _from_text(name, raw, heading, encoding)
