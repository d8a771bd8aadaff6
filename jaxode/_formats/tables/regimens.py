"""The dose columns of a table, and the rows that ADDL stands for."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core import limits
from ..._model.records import Dosing, PendingDoses, Records
from .cells import Cells
from .clock import hours

_SAME_TIME = 1e-13  # the relative rounding error that is allowed in a time plus a multiple of II


class Regimens(NamedTuple):
    dosing: Dosing
    additional: np.ndarray  # ADDL
    interval: np.ndarray  # II


def regimens_of(cells: Cells, role: dict[str, str], given: np.ndarray, compartment: np.ndarray) -> Regimens:
    """The doses on the rows that are `given`. A duration in TINF becomes a rate."""
    amount = cells.numbers(role.get("AMT"), np.nan, given)
    rate = cells.numbers(role.get("RATE"), 0, given)
    steady = cells.codes(role.get("SS"), (0, 1, 2), 0, given)
    additional = cells.numbers(role.get("ADDL"), 0, given)
    interval = np.nan_to_num(hours(cells, role.get("II"), given))
    duration = hours(cells, role.get("TINF"), given)
    # NONMEM writes the steady state of an endless infusion with SS and RATE, and neither AMT nor II.
    constant_infusion = (steady > 0) & (rate != 0) & ~(amount > 0) & (interval == 0)
    problem = "a dose needs an amount in the AMT column."
    cells.check(given & np.isnan(amount) & ~constant_infusion, role.get("AMT"), problem)
    amount = np.nan_to_num(amount)
    cells.check(amount < 0, role.get("AMT"), "{} is negative. To take something out of a state, use an `Event`.")
    problem = "{} is not allowed. Write a positive rate, 0 for a bolus, -1 for a modelled rate or -2 for a duration."
    unknown_code = (rate < 0) & (rate != -1) & (rate != -2)
    cells.check(unknown_code | (constant_infusion & (rate == -2)), role.get("RATE"), problem)
    cells.check(duration < 0, role.get("TINF"), "{} is negative. Write the infusion's duration, or 0 for a bolus.")
    from_duration = np.where(duration > 0, amount / np.where(duration > 0, duration, 1), 0)
    problem = "this duration does not agree with the rate and the amount. Give only one of rate and duration."
    cells.check((duration > 0) & (rate != 0) & ~np.isclose(rate, from_duration, rtol=1e-2), role.get("TINF"), problem)
    cells.check((additional < 0) | (additional % 1 != 0), role.get("ADDL"), "{} is not a whole number of doses.")
    repeats = (additional > 0) | ((steady > 0) & ~constant_infusion)
    cells.check(repeats & ~(interval > 0), role.get("II"), "a dose with ADDL or SS needs a positive interval, II.")
    columns: list[Any] = [given, amount, np.where(rate != 0, rate, from_duration), compartment, None]
    if steady.any():
        columns += [steady, np.where(steady > 0, interval, 0.0)]
    return Regimens(Dosing(*columns), additional, interval)


def with_additional_doses(
    records: Records, regimens: Regimens, subject: np.ndarray, source: str, doses_first: bool
) -> tuple[Records, np.ndarray, np.ndarray, PendingDoses | None]:
    """Add a row for each additional dose that any record can see. Also gives the subjects, each old row's place, and
    the other doses.

    An additional dose follows the records at its time, unless `doses_first`. A reset, or a dose with SS = 1, cancels
    those still to come.
    """
    rows = np.arange(len(subject))
    time = np.asarray(records.time)
    dosing = records.dosing
    if dosing is None or not regimens.additional.any():
        return records, subject, rows, None
    # A run is a stretch of one subject's rows within which nothing cancels additional doses.
    begins = np.append(True, np.diff(subject) != 0)
    if records.reset is not None:
        begins |= records.reset
    if dosing.steady is not None:
        begins |= dosing.steady == 1
    run = np.cumsum(begins) - 1
    last_time = time[np.append(np.flatnonzero(begins)[1:], len(time)) - 1][run]
    with np.errstate(over="ignore"):
        room_for_doses = np.ceil((last_time - time) / np.where(regimens.interval > 0, regimens.interval, np.inf))
    counts = np.minimum(regimens.additional, room_for_doses)
    remedy = f"Check ADDL and II, first on line {records.line[np.argmax(counts)]}; SS gives a steady state directly."
    limits.require(f"additional doses in {source}", counts.sum(), limits.DOSES, remedy)
    parent = np.repeat(rows, counts.astype(int))  # the row of each additional dose's record
    repetition = np.arange(len(parent)) - np.searchsorted(parent, parent) + 1
    when = time[parent] + repetition * regimens.interval[parent]
    # Rounding must not move a dose across a record that is meant to have its time.
    known = np.unique(time)
    nearest = known[np.minimum(np.searchsorted(known, when - _SAME_TIME * np.abs(when)), len(known) - 1)]
    when = np.where(np.abs(nearest - when) <= _SAME_TIME * np.abs(when), nearest, when)
    visible = (when < last_time[parent]) | (doses_first & (when == last_time[parent]))
    origin = np.append(rows, parent[visible])
    all_times = np.append(time, when[visible])
    order = np.lexsort((doses_first & (np.arange(len(origin)) < len(rows)), all_times, run[origin]))
    origin = origin[order]  # for each new row, the old one that it copies
    extra = order >= len(rows)
    place = np.argsort(order)[: len(rows)]
    # An added row takes the covariates of the record before it if they carry forward, and else of the one after it.
    if records.features.carry_forward:
        in_force = np.maximum.accumulate(np.where(extra, 0, origin))
    else:
        in_force = np.minimum.accumulate(np.where(extra, len(rows), origin)[::-1])[::-1]

    def blank(column: Any, value: float) -> Any:
        """The column with `value` on the added rows."""
        if column is None:
            return None
        return np.where(extra, value, column[origin]).astype(column.dtype)

    repeated = jax.tree.map(lambda column: column[origin], records)
    expanded = Records(
        all_times[order],  # pyright: ignore[reportArgumentType]
        blank(records.values, np.nan),
        repeated.line,
        records.features,
        {name: column[in_force] for name, column in records.covariates.items()},
        repeated.sampled,
        repeated.endpoint,
        repeated.censoring,
        repeated.dosing._replace(
            source=(np.arange(len(origin)) - place[origin]).astype(np.int32), steady=blank(dosing.steady, 0)
        ),
        blank(records.reset, False),
        repeated.emptying,
    )
    first = 1.0 + np.bincount(parent[visible], minlength=len(rows))
    pending = PendingDoses(blank(first, 1), blank(regimens.additional, 0), blank(regimens.interval, 0))
    return expanded, subject[origin], place, pending
