"""Bytes to text, and text to rows of cells."""

import codecs
import csv
import gzip
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from ..._core import limits

DELIMITERS = (",", ";", "\t", "|", " ")  # the last stands for any run of blanks
Row = tuple[int, list[str]]  # a line number and its cells

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check the path; the working folder is {Path.cwd()}.")
    limits.require(f"bytes in {path}", path.stat().st_size, limits.FILE_BYTES, "Split the file.")
    return unpacked(path.read_bytes(), str(path))


def unpacked(raw: bytes, path: str) -> bytes:
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limits.FILE_BYTES + 1)
        except (OSError, EOFError) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Save it again.") from None
        limits.require(f"bytes in {path}", len(raw), limits.FILE_BYTES, "Split the file.")
    return raw


def _encodings(raw: bytes) -> list[str]:
    marked = [encoding for mark, encoding in _MARKS if raw.startswith(mark)]
    even, odd = raw[0:4000:2].count(0), raw[1:4000:2].count(0)
    if not marked and max(even, odd) > min(len(raw), 4000) // 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return marked[:1] or ["utf-8", "cp1252", "latin-1"]


def decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    """The text, with plain line ends, and the encoding that gave it."""
    for candidate in [encoding] if encoding else _encodings(raw):
        try:
            text = raw.decode(candidate)
        except UnicodeDecodeError:
            continue
        text = text.replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" not in text:
            return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text, candidate
    raise ValueError(f"{name} is not text in {encoding or 'a known encoding'}. Save it as CSV, xlsx or Parquet.")


def rows_of(text: str, delimiter: str, name: str) -> Iterator[Row]:
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text.replace("\xa0", " ")), start=1):
            yield number, [a or b for a, b in _WORD.findall(line.strip())] if '"' in line else line.split()
        return
    lines, number, strays = io.StringIO(text).readlines(), 1, 0
    while number <= len(lines):
        first, reader = (
            number,
            csv.reader(itertools.islice(lines, number - 1, None), delimiter=delimiter, skipinitialspace=True),
        )
        try:
            for cells in reader:
                if first + reader.line_num > number + 1 and any(
                    cell.count(delimiter) > 1 and "\n" in cell for cell in cells
                ):
                    raise csv.Error("a quote runs over several rows")
                yield number, cells
                number = first + reader.line_num
        except csv.Error as error:
            if '"' not in lines[number - 1] or (strays := strays + 1) > 100:
                raise ValueError(f"{name}, line {number}: {error}. Close or remove the quote.") from None
            # A stray quote, as in a title or a comment, must not swallow the lines after it.
            lines[number - 1] = lines[number - 1].replace('"', "'")
