"""Dosing and observation records, as a pytree."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt8

from .._core.trees import is_traced

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True)
class Features:
    """What the records use. A program is compiled for these alone, so that it pays for nothing else."""

    doses: bool = False
    infusions: bool = False
    varying: frozenset[str] = frozenset()  # covariates that change within a subject
    incomplete: frozenset[str] = frozenset()  # covariates with missing values


class Records(eqx.Module):
    """Columns of equal length: of a whole table, sorted by subject, or of one subject."""

    time: Float[Array, " rows"]
    values: Any  # an array or a dict of arrays, with NaN where nothing was observed
    is_dose: Bool[Array, " rows"]
    amount: Float[Array, " rows"]
    rate: Float[Array, " rows"]
    compartment: Int[Array, " rows"]  # from 1
    line: Int[Array, " rows"]  # where the record stood in its source
    covariates: dict[str, Float[Array, " rows"]]
    features: Features = eqx.field(static=True)

    @classmethod
    def of(cls, time: Any, values: Any, features: Features, **columns: Any) -> "Records":
        """Observations, unless `columns` say more."""
        rows = len(time)
        defaults = {
            "is_dose": np.zeros(rows, bool),
            "amount": np.zeros(rows),
            "rate": np.zeros(rows),
            "compartment": np.ones(rows, np.int32),
            "line": np.arange(1, rows + 1, dtype=np.int32),
            "covariates": {},
        }
        return cls(time=time, values=values, features=features, **(defaults | columns))


class Subject(eqx.Module):
    """One subject's records, padded to a common length by repeating the last."""

    records: Records
    count: Int[Array, ""]
    t0: Float[Array, ""]

    @property
    def present(self) -> Bool[Array, " rows"]:
        return jnp.arange(len(self.records.time)) < self.count


class Data(eqx.Module):
    """Records of doses and observations for one or more subjects; a pytree.

    Make one with `read_data` or `Data.from_arrays`. `time`, `dv` and `to_frame()` give the records in file order.
    Data of the same shape, with the same kinds of record, reuse a compiled program whatever their values and IDs.
    """

    _records: Records
    _start: Int[Array, " subjects"]
    _count: Int[Array, " subjects"]
    _t0: Float[Array, " subjects"]
    _ids: UInt8[Array, "subjects bytes"]  # as text, so that IDs of any kind are leaves and not part of the structure
    _file_order: Int[Array, " records"]
    _longest: int = eqx.field(static=True)

    @classmethod
    def from_arrays(
        cls, ts: ArrayLike | Sequence[float], values: Any, *, t0: ArrayLike = 0.0
    ) -> "Data":
        """Observations of one subject.

        Args:
            ts: The times, in order. A repeated time is a replicate.
            values: An array with time as its first axis, or a dict of them by endpoint. NaN marks a missing value.
            t0: The time of the model's initial state.
        """
        ts = jnp.asarray(ts, dtype=float)
        named = isinstance(values, Mapping)
        values = {k: jnp.asarray(v, dtype=float) for k, v in values.items()} if named else jnp.asarray(values, float)
        check_times(ts, t0)
        for name, column in values.items() if isinstance(values, dict) else [("values", values)]:
            if column.shape[:1] != ts.shape:
                raise ValueError(
                    f"{name!r} has shape {column.shape}, but there are {len(ts)} times. Put time on the first axis."
                )
        return assemble(Records.of(ts, values, Features()), [len(ts)], [1], jnp.reshape(jnp.asarray(t0, float), 1))

    @property
    def ids(self) -> list[Any]:
        """The subjects' IDs, in the order of their first records."""
        return [decode_id(row) for row in np.asarray(self._ids)]

    @property
    def time(self) -> Float[Array, " records"]:
        return self._records.time[self._file_order]

    @property
    def dv(self) -> Any:
        """The observed values, with NaN on every other record."""
        return jax.tree.map(lambda column: column[self._file_order], self._records.values)

    def to_frame(self) -> "pd.DataFrame":
        """The records as they were understood."""
        import pandas as pd

        records = jax.tree.map(np.asarray, self._records)
        columns = {"ID": np.repeat(pd.Index(self.ids), self._count), "TIME": records.time}
        columns["EVID"] = records.is_dose.astype(int)
        if records.features.doses:
            columns |= {"AMT": records.amount, "RATE": records.rate, "CMT": records.compartment}
        for name, values in records.values.items() if isinstance(records.values, dict) else [("DV", records.values)]:
            for index in np.ndindex(values.shape[1:]):
                columns[f"{name}{list(index) if index else ''}"] = values[:, *index]
        frame = pd.DataFrame(records.covariates | columns)
        names = [*columns, *(name for name in records.covariates if name not in columns)]
        return frame[names].iloc[np.asarray(self._file_order)].reset_index(drop=True)  # pyright: ignore

    def __repr__(self) -> str:
        if not isinstance(self._count, jax.Array | np.ndarray) or is_traced(self) or self._count.ndim != 1:
            return "Data(...)"
        records = self._records
        counts = [
            counted(len(self._count), "subject"),
            counted(len(self._file_order), "record"),
            counted(int(np.sum(records.is_dose)), "dose"),
            counted(int(observation_count(self)), "observation"),
        ]
        names = [name + " (varies)" * (name in records.features.varying) for name in records.covariates]
        return f"Data: {', '.join(counts)}" + (f"\nCovariates: {', '.join(names)}" if names else "")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_times(ts: Array, t0: ArrayLike) -> None:
    """Refuse bad output times. Traced ones get a status instead, when the program runs."""
    if ts.ndim != 1 or not ts.size:
        raise ValueError(f"`ts` must be a vector of one or more times, not an array of shape {ts.shape}.")
    if is_traced((ts, t0)):
        return
    times = np.append(t0, ts)
    for i in np.flatnonzero(~(np.diff(times) >= 0) | ~np.isfinite(times[1:]))[:1]:
        earlier = f"ts[{i - 1}]" if i else "t0"
        raise ValueError(
            f"ts[{i}] = {times[i + 1]:g} does not follow {earlier} = {times[i]:g}. "
            "Times must be finite and sorted, and none may lie before `t0`."
        )


def assemble(records: Records, counts: Any, ids: Sequence[Any], t0: Any, file_order: Any = None) -> Data:
    """`Data` from a table that is sorted by subject."""
    counts = np.asarray(counts, np.int32)
    encoded = [json.dumps(identifier).encode() for identifier in ids]
    width = -(-max(map(len, encoded)) // 64) * 64
    data = Data(
        records,
        (np.cumsum(counts) - counts).astype(np.int32),  # pyright: ignore[reportArgumentType]
        counts,  # pyright: ignore[reportArgumentType]
        t0,
        np.array(encoded, f"S{width}").view(np.uint8).reshape(-1, width),  # pyright: ignore[reportArgumentType]
        np.arange(len(records.time), dtype=np.int32) if file_order is None else file_order.astype(np.int32),  # pyright: ignore
        int(counts.max()),
    )
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), data)


def decode_id(encoded: np.ndarray) -> Any:
    return json.loads(encoded.tobytes().rstrip(b"\0"))


def subject_count(data: Data) -> int:
    return data._count.shape[-1]


def observation_count(data: Data) -> Array:
    return sum((jnp.sum(~jnp.isnan(column)) for column in jax.tree.leaves(data._records.values)), jnp.asarray(0))


def subject_at(data: Data, index: ArrayLike, length: int | None = None) -> Subject:
    """The records of subject `index`, padded to `length`. An index of -1 gives a subject without any."""
    at = jnp.maximum(index, 0)
    count = data._count[at]
    records = data._records
    if subject_count(data) > 1:
        rows = data._start[at] + jnp.minimum(jnp.arange(length or data._longest), count - 1)
        records = jax.tree.map(lambda column: column.at[rows].get(mode="promise_in_bounds"), records)
    return Subject(records, jnp.where(index < 0, 0, count), data._t0[at])  # pyright: ignore[reportOperatorIssue]


def in_table_order(data: Data, by_subject: Any) -> Any:
    """Undo the padding of results that have a subject axis and a record axis."""
    rows = jnp.arange(len(data._records.time))
    subject = jnp.repeat(jnp.arange(subject_count(data)), data._count, total_repeat_length=len(rows))
    return jax.tree.map(lambda x: x[subject, rows - data._start[subject]], by_subject)


def in_file_order(data: Data, by_subject: Any) -> Any:
    return jax.tree.map(lambda x: x[data._file_order], in_table_order(data, by_subject))
