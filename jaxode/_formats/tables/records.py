"""A table in NONMEM's layout as `Data`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from ..._model.data import Data, assemble, counted
from ..._model.records import Features, Records
from .cells import Cells, Label, tidy
from .classic import rewrite_classic_events
from .clock import times
from .compartments import compartments_of, with_compartments_turned_on
from .covariates import covariates_of
from .endpoints import endpoints_of
from .names import missing_column, plain, roles
from .observations import observations_of
from .regimens import regimens_of, with_additional_doses
from .table import Table


def _drop_columns(table: Table, drop: Sequence[str]) -> None:
    """Remove columns by name. One that is headed like `CONC=DV` answers to either side."""
    if isinstance(drop, str):
        drop = [drop]
    for name in drop:
        found = [each for each in table.columns if plain(each) == plain(name)]
        found += [each for each in table.columns if plain(name) in map(plain, each.split("="))]
        if not found:
            raise ValueError(f"{table.source} has no column {name!r} to drop. It has: {', '.join(table.columns)}.")
        del table.columns[found[0]]


def _drop_row_of_units(table: Table) -> None:
    """Leave out a first row that has text and no number, not even a clock time."""
    if len(table.places) <= 1:
        return
    first = [tidy(str(column[0])) for column in table.columns.values()]
    # A unit like `1/h` begins with a digit, and is no number.
    if any(first) and not any(re.match(r"(?!1/)[-+<>.,\s]*\d", cell) for cell in first):
        table.notes.append(f"Left out: {table.unit} {table.places[0]}, as a row of units")
        table.keep(np.arange(len(table.places)) > 0)


def _comment_columns(table: Table) -> list[str]:
    """The first, and a column C elsewhere that holds nothing but that letter."""
    first, *others = table.columns
    named = [name for name in others if plain(name) == "C"]
    return [first, *(name for name in named if all(tidy(str(x)).upper() in ("", "C") for x in table.columns[name]))]


def _comment_rows(table: Table, name: str) -> np.ndarray:
    """Which rows a column of text marks as comments.

    In a column named C or COMMENT, any cell that begins with a mark does. In another, the mark may be followed only by
    a number, and all other cells must be numbers.
    """
    cells = Cells(Table(table.source, table.unit, table.places, {name: table.columns[name]}, []), ".")
    distinct = cells.distinct(name)
    is_comment_column = plain(name) in ("C", "COMMENT")
    pattern = r"[Cc#@]\s*(.*)" if is_comment_column else r"[C#@]\s*([\d.]*)"
    marks = [re.fullmatch(pattern, text) for text in distinct.texts]
    others = {text for text, mark in zip(distinct.texts, marks, strict=True) if not mark and text}
    commented = np.zeros(len(distinct.codes), bool)
    if is_comment_column or (others and all(re.fullmatch(r"[-\d.,]+", text) for text in others)):
        commented = np.array([mark is not None for mark in marks])[distinct.codes]
    if plain(name) == "ID":
        # `C7` is a comment if there is a subject 7, and otherwise it could be an ID.
        unknown = [bool(mark and mark[0][0] == "C" and mark[1] and mark[1] not in others) for mark in marks]
        problem = "{} may be a comment or a subject. Start a comment with `#`, or give the subject another ID."
        cells.check(commented & np.array(unknown)[distinct.codes], name, problem)
    return commented


def _drop_comments(table: Table, name: str) -> None:
    """Leave out the rows that NONMEM's `IGNORE=C` would, and a comment column that then holds nothing."""
    column = table.columns[name]
    is_text = column.dtype == object
    if is_text:
        commented = _comment_rows(table, name)
        if commented.any():
            table.notes.append(f"Left out: {counted(int(commented.sum()), 'row')} marked as a comment")
            table.keep(~commented)
    if plain(name) not in ("C", "COMMENT", "#", "@"):
        return
    only_blank_text = is_text and set(Cells(table, ".").distinct(name).texts) <= {"", "0"}
    only_missing_numbers = not is_text and np.isnan(column).all()
    if only_blank_text or only_missing_numbers:
        table.columns = {key: cells for key, cells in table.columns.items() if key != name}


def _event_kinds(cells: Cells, role: dict[str, str]) -> np.ndarray:
    """EVID, from the amounts where the column or a cell is absent."""
    amount = cells.numbers(role.get("AMT"), 0)
    evid = cells.codes(role.get("EVID"), (0, 1, 2, 3, 4), -1)
    constant_infusion = (cells.numbers(role.get("SS"), 0) > 0) & (cells.numbers(role.get("RATE"), 0) != 0)
    problem = "the row has an amount, but its EVID is not that of a dose. Write EVID 1 or 4, or clear the amount."
    cells.check((amount != 0) & np.isin(evid, (0, 2, 3)), role.get("AMT"), problem)
    return np.where(evid >= 0, evid, (amount != 0) | constant_infusion)


def _subjects(cells: Cells, name: str | None, separate: bool) -> tuple[np.ndarray, list[Label]]:
    """The index of each row's subject, and their IDs. With `separate`, an ID that comes back is a new subject."""
    if name is None:
        return np.zeros(len(cells.table.places), np.int32), [1]
    codes, ids = cells.labels(name)
    cells.check(np.array([each is None for each in ids])[codes], name, "the ID is missing. Give it on every row.")
    whole = [text for text in set(cells.distinct(name).texts) if text.isdigit()]
    if len(whole) > len(set(map(int, whole))):
        padded = np.array([text.isdigit() and text != str(int(text)) for text in cells.distinct(name).texts])
        problem = "{} differs from another ID only by leading zeros. Write each subject's ID in one way."
        cells.check(padded[cells.distinct(name).codes], name, problem)
    if not separate:
        return codes, ids
    begins = np.append(True, np.diff(codes) != 0)
    seen = dict.fromkeys(range(len(ids)), 0)
    blocks = []
    for code in codes[begins].tolist():
        seen[code] += 1
        if seen[code] == 1:
            blocks.append(ids[code])
        else:
            blocks.append(f"{ids[code]} ({seen[code]})")
    return np.cumsum(begins) - 1, blocks


def _row_order(
    cells: Cells,
    role: dict[str, str],
    subject: np.ndarray,
    ids: list[Label],
    time: np.ndarray,
    reset: np.ndarray,
    repeated_ids: Literal["merge", "separate"] | None,
) -> np.ndarray:
    """The rows sorted by subject, after checking that no subject's time runs backwards."""
    order = np.argsort(subject, kind="stable")
    # Of each pair of neighbours in that order: whether they have one subject, and whether the file has rows between.
    same = np.diff(subject[order]) == 0
    returns = np.diff(order) != 1
    backwards = same & (np.diff(time[order]) < 0)
    if repeated_ids == "merge":
        scattered = np.isin(subject, subject[order][1:][backwards & returns]) & ~np.isin(subject, subject[reset])
        order = np.lexsort((np.where(scattered, time, 0), subject))
        backwards = same & (np.diff(time[order]) < 0)
    for i in np.flatnonzero(backwards & ~reset[order][1:])[:1]:
        before, row = order[i], order[i + 1]
        remedy = "Sort each subject's records by time; the clock may restart only at a reset, EVID 3 or 4."
        if row != before + 1:
            remedy = (
                "The ID comes back after other subjects. Say whether it is the same subject, with "
                '`repeated_ids="merge"`, or another, with `repeated_ids="separate"`.'
            )
        if "ID" not in role:
            remedy += " There is no ID column, so all rows are one subject."
        problem = f"time runs backwards for subject {ids[subject[row]]}, from {time[before]:g} to {time[row]:g}."
        cells.table.refuse(int(row), role["TIME"], f"{problem} {remedy}")
    if np.any(same & returns):
        cells.table.notes.append("Rows of an ID that comes back later belong to the same subject")
    return order


def _start_times(
    first: np.ndarray, dosed: bool, t0: float | None, cells: Cells, rows: np.ndarray, name: str
) -> np.ndarray:
    """The time of each subject's initial state. `first` has the times of their first records, which are the `rows`."""
    if t0 is None:
        return first if dosed else np.minimum(first, 0.0)
    early = np.zeros(len(cells.table.places), bool)
    early[rows] = ~(first >= t0)
    cells.check(early, name, f"{{}} lies before t0 = {t0:g}. Give an earlier `t0`.")
    return np.full(len(first), float(t0))


def _roles_after_tidying(table: Table, drop: Sequence[str]) -> dict[str, str]:
    """Remove units, comments and dropped columns from the table, and return the name of each reserved column."""
    if table.columns and len(table.places):
        _drop_row_of_units(table)
        for name in _comment_columns(table):
            _drop_comments(table, name)
    _drop_columns(table, drop)
    role = roles(list(table.columns))
    if "TIME" not in role:
        raise missing_column(table.source, "TIME", list(table.columns))
    if not len(table.places):
        raise ValueError(f"{table.source} has no records.")
    table.notes += [f"{name} is read as {each}" for each, name in role.items() if plain(name) != each]
    table.optional = frozenset(name for each, name in role.items() if each not in ("ID", "TIME", "DV", "AMT"))
    return role


def _add_empty_dv(cells: Cells, role: dict[str, str], subject: np.ndarray, evid: np.ndarray) -> None:
    """A table without DV is a design, unless it has no samples, one row, or a column that could be DV."""
    table, rows = cells.table, np.flatnonzero(evid == 0)
    first = rows[np.unique(subject[rows], return_index=True)[1]][np.unique(subject[rows], return_inverse=True)[1]]
    others = [cells.distinct(name).codes for name in table.columns if name not in role.values()]
    if len(evid) < 2 or not len(rows) or any(np.any(codes[rows] != codes[first]) for codes in others):
        raise missing_column(table.source, "DV", list(table.columns))
    role["DV"], table.columns["DV"] = "DV", np.full(len(subject), np.nan)
    table.notes.append("There is no DV column, so this is a design")


def data_of(
    table: Table,
    drop: Sequence[str],
    meanings: Mapping[Any, str | int] | None,
    t0: float | None,
    carry_forward: bool,
    repeated_ids: Literal["merge", "separate"] | None,
    decimal: str | None,
    dayfirst: bool | None,
    *,
    doses_first: bool = False,
) -> Data:
    """The arguments after `table` are those of `read_data`, where `meanings` is called `endpoints`.

    With `doses_first`, an additional dose comes before the records at its time.
    """
    role = _roles_after_tidying(table, drop)
    cells = Cells(table, decimal)
    subject, ids = _subjects(cells, role.get("ID"), repeated_ids == "separate")
    time = times(cells, role["TIME"], role.get("DATE"), dayfirst, subject)
    rewrite_classic_events(cells, role, subject, time)
    evid = _event_kinds(cells, role)
    if "DV" not in role:
        _add_empty_dv(cells, role, subject, evid)
    given = np.isin(evid, (1, 4))
    reset = evid >= 3
    sampled = (evid == 0) & (cells.codes(role.get("MDV"), (0, 1, 100, 101), 0) == 0)
    values, censoring, truncated = observations_of(cells, role, sampled)
    written, _ = cells.parsed(role["DV"])
    ignored = int(np.sum(~sampled & (np.nan_to_num(written) != 0)))
    if ignored:
        table.notes.append(f"Left out: {counted(ignored, 'value')} of DV on dose rows or with MDV = 1")
    if not sampled.any():  # a design may mark all its samples as missing
        sampled = evid == 0
    # A design has no values, and there each sampled row needs an endpoint.
    wanted = sampled if np.isnan(values).all() else ~np.isnan(values)
    endpoints = endpoints_of(cells, role, wanted, np.isin(evid, (0, 2)), meanings)
    compartments = compartments_of(cells, role.get("CMT"), evid)
    regimens = regimens_of(cells, role, given, compartments.dosed)
    order = _row_order(cells, role, subject, ids, time, reset, repeated_ids)
    starts = np.flatnonzero(np.append(True, np.diff(subject[order]) != 0))
    covariates = covariates_of(cells, [name for name in table.columns if name not in role.values()], order, starts)
    steady_doses = 0
    if regimens.dosing.steady is not None:
        steady_doses = int(np.bincount(subject[np.asarray(regimens.dosing.steady) > 0]).max())
    features = Features(
        infusions=bool(np.any(regimens.dosing.rate != 0)),
        steady_doses=steady_doses,
        rests=t0 is not None and bool(np.isinf(t0)),
        varying=covariates.varying,
        incomplete=covariates.incomplete,
        categories=covariates.categories,
        carry_forward=carry_forward,
        compartments=compartments.names,
        endpoints=endpoints.observed,
        endpoint_column=endpoints.column,
        unobserved_endpoints=endpoints.unobserved,
        inferred_endpoints=bool(endpoints.column) and meanings is None,
        truncated=truncated,
    )
    columns = {
        "time": time,
        "values": values,
        "line": table.places,
        "sampled": sampled,
        "endpoint": endpoints.codes,
        "censoring": censoring,
        "dosing": regimens.dosing if given.any() else None,
        "reset": reset if reset.any() else None,
        "emptying": compartments.emptying,
    }
    columns = jax.tree.map(lambda each: each[order], columns)
    records = Records(features=features, covariates=covariates.columns, **columns)
    regimens = regimens._replace(additional=regimens.additional[order], interval=regimens.interval[order])
    records, owner, place, pending = with_additional_doses(records, regimens, subject[order], table.source, doses_first)
    records = with_compartments_turned_on(records, owner)
    dosed = "AMT" in role or "EVID" in role
    start = _start_times(time[order][starts], dosed, t0, cells, order[starts], role["TIME"])
    return assemble(records, np.bincount(owner), ids, start, place[np.argsort(order)], table.notes, pending)
