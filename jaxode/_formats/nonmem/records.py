"""From data items to `Data`.

Ordinary items are covariates. The reserved ones, and what NONMEM derives from them, are hidden covariates. An
additional dose has those of the record after it, whose call of $PK serves it in NONMEM too.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._model.data import Data, assemble
from ..._model.records import CALL, ENDPOINT, GROUP, HIDDEN, MEASUREMENT, Features, Records
from ..tables.records import data_of
from ..tables.table import Table
from .code import DOSE_ITEM
from .compartments import Compartments
from .data_file import PREDPP_ITEMS, RESERVED, Items
from .endpoints import Endpoints, endpoints_in, selecting_item
from .items import DOSE_ITEMS
from .program import Program


def _events(items: Items, compartments: Compartments | None) -> dict[str, np.ndarray]:
    """EVID and MDV, which NM-TRAN generates where the file lacks them."""
    mdv = items["MDV"]
    if "EVID" in items or compartments is None:
        evid = items["EVID"]
    else:
        evid = np.where((items["AMT"] != 0) | (items["RATE"] != 0) | (items["SS"] != 0), 1.0, 2.0 * (mdv != 0))
    if "MDV" not in items and compartments is not None:
        mdv = 1.0 * (evid != 0)
    for name, column, allowed in [("MDV", mdv, (0, 1)), ("EVID", evid * (compartments is not None), range(5))]:
        for row in np.flatnonzero(~np.isin(column, allowed))[:1]:
            items.table.refuse(row, name, f"{items[name][row]:g} is not one of {', '.join(map(str, allowed))}.")
    return {"EVID": evid, "MDV": mdv}


def _compartments(items: Items, evid: np.ndarray, compartments: Compartments) -> tuple[np.ndarray, np.ndarray]:
    """CMT with its defaults filled in, and the compartment whose scaled amount is F."""
    output, is_dose = compartments.output, np.isin(evid, (1, 4))
    filled = []
    for name in ("CMT", "PCMT"):
        written = items[name] * (evid != 3 if name == "CMT" else evid != 0)
        column = np.where(np.isin(np.abs(written), (100, 1000)) & (output < 100), np.sign(written) * output, written)
        most = np.where(is_dose & (name == "CMT"), output - 1, output)
        for row in np.flatnonzero((np.abs(column) > most) | (column % 1 != 0))[:1]:
            problem = f"the model has no compartment {column[row]:g} for this record, only 1 to {most[row]}."
            items.table.refuse(row, name, f"{problem} If the column means something else, rename it in $INPUT.")
        filled.append(column)
    observed = np.abs(np.where(evid == 0, *filled))
    compartment = np.where(is_dose & (filled[0] == 0), compartments.default_dose, filled[0])
    return compartment, np.where(observed == 0, compartments.default_observation, observed)


def compartments_in_use(items: Items, compartments: Compartments) -> tuple[bool, frozenset[int]]:
    """Whether the records observe the output compartment, and which compartments are off at some time."""
    compartment, observed = _compartments(items, _events(items, compartments)["EVID"], compartments)
    off = compartments.initially_off | {compartments.output} | set((-compartment[compartment < 0]).astype(int).tolist())
    return bool(np.any(observed == compartments.output)), frozenset(off)


def _is_on(
    number: int, compartments: Compartments, columns: Mapping[str, np.ndarray], compartment: np.ndarray
) -> np.ndarray:
    """Whether a compartment is on during the interval before each record."""
    evid, rows = columns["EVID"], np.arange(len(compartment))
    initially = number not in (*compartments.initially_off, compartments.output)
    starts = columns["A_0FLG"] == 1
    turned_on, turned_off = (compartment == number) & np.isin(evid, (1, 2, 4)), compartment == -number
    after = np.select([turned_on, turned_off], [True, False], initially)
    after = after[np.maximum.accumulate(np.where(starts | turned_on | turned_off, rows, 0))]
    return np.where(columns["NEWIND"] == 2, np.roll(after, 1), initially).astype(float)


def _counters(subject: np.ndarray, evid: np.ndarray, time: np.ndarray) -> dict[str, np.ndarray]:
    rows, first = np.arange(len(subject)), np.append(True, np.diff(subject) != 0)
    starts = first | (evid >= 3)
    return {
        "NEWIND": np.where(first, np.minimum(rows, 1), 2),
        "A_0FLG": starts,
        "NEWTIME": starts | (np.diff(time, prepend=time[0]) != 0),
        "NIREC": subject + 1,
        "NDREC": rows - np.maximum.accumulate(np.where(first, rows, 0)) + 1,
        "LIREC": np.bincount(subject)[subject],
        "CALL": rows,  # rows that share it share one call of the code
    }


def _without_doses(items: Items, subject: np.ndarray, observed: np.ndarray) -> Data:
    """For $PRED, where the times may be in any order, or absent."""
    ids = items["ID"][np.append(True, np.diff(subject) != 0)].tolist() if subject[-1] else [items["ID"][0].item()]
    seen: dict[float, int] = {}
    labels = []
    for each in ids:
        seen[each] = seen.get(each, 0) + 1
        label = int(each) if each % 1 == 0 else each
        labels.append(label if seen[each] == 1 else f"{label} ({seen[each]})")
    columns: list[Any] = [items["TIME"], np.where(observed, items["DV"], np.nan), items.table.places]
    sampled = observed | ~observed.any()
    records = Records(columns[0], columns[1], columns[2], Features(), sampled=sampled)  # pyright: ignore[reportArgumentType]
    return assemble(records, np.bincount(subject), labels, np.zeros(len(labels)), notes=items.table.notes)


def _with_doses(items: Items, ids: np.ndarray, events: dict[str, np.ndarray], compartment: np.ndarray) -> Data:
    if "TIME" not in items:
        raise ValueError(f"$INPUT names no TIME for {items.table.source}, and a model with compartments needs one.")
    is_dose = np.isin(events["EVID"], (1, 4))
    for row in np.flatnonzero((items["AMT"] != 0) & ~is_dose)[:1]:
        place = f"{items.table.source}, line {items.table.places[row]}"
        warnings.warn(f"{place}: this AMT is no dose, since EVID is not 1 or 4.", stacklevel=2)
    columns = {name: items[name] * is_dose for name in DOSE_ITEMS} | events
    columns["SS"] = np.where(columns["SS"] == 3, 1.0, columns["SS"])  # 3 differs only in its first guess
    columns |= {"ID": ids, "TIME": items["TIME"], "CMT": compartment}
    columns["DV"] = np.where((events["EVID"] == 0) & (events["MDV"] == 0), items["DV"], np.nan)
    if not np.any(events["EVID"] == 0) and "EVID" not in items:  # a design with MDV = 1 throughout
        columns["EVID"] = np.where(compartment < 0, events["EVID"], events["EVID"] % 2)
    table = Table(items.table.source, "line", items.table.places, columns, items.table.notes)
    return data_of(table, (), None, None, False, "separate", ".", None, doses_first=True)


def _groups(items: Items, columns: Mapping[str, np.ndarray], observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The number of each record's L2 record, and its place among the observations in that."""
    new = columns["NEWIND"] != 2
    new |= np.diff(items["L2"], prepend=np.nan) != 0 if "L2" in items else True
    group, before = np.cumsum(new), np.cumsum(observed) - observed
    return group, np.where(observed, before - before[np.flatnonzero(new)][group - 1], 0)


def data_from(
    items: Items,
    compartments: Compartments | None,
    program: Program,
    needed: frozenset[str],
    *,
    one_subject: bool,
    calls_doses: bool,
) -> tuple[Data, Endpoints]:
    """`needed` are the items that the code reads. With `calls_doses`, $PK is called at additional doses too."""
    events = _events(items, compartments)
    evid = events["EVID"] * (compartments is not None)
    ids = items["ID"][:1].repeat(len(evid)) if one_subject else items["ID"]
    subject, observed = np.cumsum(np.diff(ids, prepend=ids[0]) != 0), (evid == 0) & (events["MDV"] == 0)
    columns = {name: column for name, column in items.table.columns.items() if name not in items.complaints}
    columns |= (
        {name: items[name] for name in needed if name in items} | events | _counters(subject, evid, items["TIME"])
    )
    ordinary = {name for name in items.table.columns if name not in RESERVED}
    if compartments is None:
        data, endpoint = _without_doses(items, subject, observed), items["DVID"] if "DVID" in columns else 0 * ids
        ordinary |= {name for name in PREDPP_ITEMS[1:] if name in items}
    else:
        compartment, endpoint = _compartments(items, evid, compartments)
        columns["OBSERVED"] = endpoint
        for name in needed:
            if name.startswith("ON:"):
                columns[name] = _is_on(int(name[3:]), compartments, columns, compartment)
        # An output compartment that nothing reads is no state.
        unread = (np.abs(compartment) == compartments.output) & (f"ON:{compartments.output}" not in needed)
        data = _with_doses(items, ids, events, np.where(unread, 0, compartment))
        if "DVID" in columns and len(set(endpoint[observed])) < 2:
            endpoint = columns["DVID"]
    group, slot = _groups(items, columns, observed)
    is_sample = observed if observed.any() else ~np.isin(evid, (1, 3, 4))
    read = {name: column[is_sample] for name, column in columns.items() if name in ordinary & {*needed, "DVID"}}
    if len(set(endpoint[is_sample])) < 2:
        time = items["TIME"] if "TIME" in items else columns["CALL"]
        item = selecting_item(program, read, subject[is_sample], time[is_sample])
        endpoint = endpoint if item is None else columns[item]
    if compartments is not None:
        read |= {"OBSERVED": columns["OBSERVED"][is_sample], "CMT": items["CMT"][is_sample]}
    columns["NEWL2"] = np.where(np.diff(group, prepend=0) != 0, 1, 2)
    covariates = {name if name in ordinary else HIDDEN + name: column for name, column in columns.items()}
    covariates[MEASUREMENT] = columns["CALL"]
    if len(set(endpoint[is_sample])) > 1:
        covariates.setdefault(ENDPOINT, endpoint)
    if slot.any():
        covariates[GROUP] = group
    data = _with_items(data, items.table.places, covariates, slot, needed if calls_doses else None)
    return data, endpoints_in(endpoint[is_sample], read, subject[is_sample])


def _with_items(
    data: Data,
    lines: np.ndarray,
    covariates: dict[str, np.ndarray],
    slot: np.ndarray,
    dose_items: frozenset[str] | None,
) -> Data:
    """The `covariates` and the `slot` have one value for each of the file's `lines`."""
    records: Any = jax.tree.map(np.asarray, data._records)
    own, place = np.searchsorted(lines, records.line), np.asarray(data._file_order)
    following = np.searchsorted(place, np.arange(len(own)))
    is_additional = place[following] != np.arange(len(own))
    columns = {name: np.asarray(column, float)[following] for name, column in covariates.items()}
    if dose_items is not None:
        columns[f"{HIDDEN}DOSTIM"] = np.where(is_additional, records.time, 0.0)
        columns[CALL] = columns[MEASUREMENT] = np.arange(len(own), dtype=float)
        for name in dose_items:
            item = name.removeprefix(DOSE_ITEM)
            if item != name:
                column = covariates.get(item, covariates.get(HIDDEN + item, np.zeros(len(lines))))
                columns[HIDDEN + name] = np.where(is_additional, column[own], 0.0)
    starts = np.asarray(data._start)
    varying = [
        name for name, x in columns.items() if np.any(np.minimum.reduceat(x, starts) < np.maximum.reduceat(x, starts))
    ]
    features = dataclasses.replace(
        records.features,
        varying=frozenset(varying),
        endpoints=tuple(range(1, slot.max() + 2)) if slot.any() else (),
        endpoint_column="L2" if slot.any() else "",
        unobserved_endpoints=(),
        inferred_endpoints=False,
        left_off=(),  # the equations hold those at zero
    )
    records = dataclasses.replace(
        records,
        features=features,
        covariates=columns,
        endpoint=slot[following].astype(np.int32) if slot.any() else None,
        dosing=records.dosing and records.dosing._replace(source=None),
    )
    return dataclasses.replace(data, _records=jax.device_put(records))
