"""The observation columns of a table: values, endpoints and censoring."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._model.data import counted
from ..._model.records import Censoring
from .cells import Cells
from .names import plain

_BELOW = re.compile(r"<?\s*(BLQ|BQL|BLOQ|BLLOQ|BLOD|L?LOQ|LOD)", re.IGNORECASE)
_BOUND = re.compile(r"([<>≤≥])=?\s*(.+)")


class Observations(NamedTuple):
    values: np.ndarray
    censoring: Censoring | None


def observations_of(cells: Cells, role: dict[str, str], sampled: np.ndarray) -> Observations:
    name = role["DV"]
    (values, other), side = cells.parsed(name), cells.codes(role.get("CENS"), (-1, 0, 1), 0, sampled)
    if np.any(other & sampled):
        distinct, used = cells.distinct(name), set(cells.distinct(name).codes[other & sampled].tolist())
        sides, bounds = np.zeros(len(distinct.texts), np.int32), np.full(len(distinct.texts), np.nan)
        for code in sorted(used):
            text = distinct.texts[code]
            match = _BOUND.fullmatch(text)
            bound = cells.number(match[2], name, distinct.first_row(code)) if match else None
            if bound is None and not _BELOW.fullmatch(text):
                problem = "{} is not a number. Correct it, or write `.` if it is missing, or `<0.05` if it is censored."
                cells.check((distinct.codes == code) & sampled, name, problem)
            sides[code], bounds[code] = -1 if text[0] in ">≥" else 1, np.nan if bound is None else bound
        values, side = np.where(other, bounds[distinct.codes], values), np.where(other, sides[distinct.codes], side)
        unbounded = other & sampled & np.isnan(values)
        limit = next((each for each in cells.table.columns if plain(each) in ("LLOQ", "LOQ")), None)
        values = np.where(unbounded, cells.numbers(limit, np.nan, unbounded), values)
        if lost := int(np.sum(unbounded & np.isnan(values))):
            note = f"Left out: {counted(lost, 'value')} marked BLQ, for want of a limit (write `<0.05`, or add LLOQ)"
            cells.table.notes.append(note)
            first = cells.table.places[np.argmax(unbounded & np.isnan(values))]
            warnings.warn(f"{cells.table.source}, {cells.table.unit} {first}, column {name}: {note}.", stacklevel=3)
    values = np.where(sampled, values, np.nan)
    side = np.where(np.isnan(values), 0, side).astype(np.int32)
    limit = cells.numbers(role.get("LIMIT"), np.nan, side != 0)
    cells.check(side * (values - limit) <= 0, role.get("LIMIT"), "{} must lie on the censored side of DV.")
    columns: list[Any] = [side, None if np.isnan(limit).all() else limit]
    return Observations(values, Censoring(*columns) if side.any() else None)


def endpoints_of(cells: Cells, role: dict[str, str], wanted: np.ndarray) -> tuple[Any, tuple[Any, ...], str]:
    """Each row's endpoint, the label of each endpoint, and the column that says so. `wanted` rows need a label."""
    for column in ("DVID", "CMT"):
        if column not in role or plain(role[column]).startswith("ADM"):
            continue
        codes, labels = cells.labels(role[column])
        blank = np.array([label is None or isinstance(label, float) for label in labels])[codes]
        if column == "DVID" and np.any(wanted & ~blank):
            cells.check(wanted & blank, role[column], "an observation needs an endpoint, and {} is none.")
        if wanted.any() and not np.any(wanted & blank):
            used = sorted(
                {labels[code] for code in np.unique(codes[wanted])}, key=lambda label: (isinstance(label, str), label)
            )
            return (
                np.array([used.index(label) if label in used else 0 for label in labels], np.int32)[codes],
                tuple(used),
                column,
            )
    return None, (), ""
