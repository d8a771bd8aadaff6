"""A data set: the records of all subjects, as a pytree."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, UInt8

from .._core.trees import is_traced
from .parameters import as_float
from .records import HIDDEN, Features, PendingDoses, Records, Subject

if TYPE_CHECKING:
    import pandas as pd

_NOTE_BYTES = 1024


class Data(eqx.Module):
    """Records of doses and observations for one or more subjects; a pytree.

    Make one with `read_data` or `Data.from_arrays`. `time`, `dv` and `to_frame()` give the records in file order.
    Data of the same shape, with the same kinds of record, reuse a compiled program whatever their values and IDs.
    """

    _records: Records
    _start: Int[Array, " subjects"]
    _count: Int[Array, " subjects"]
    _t0: Float[Array, " subjects"]
    _file_order: Int[Array, " records"]
    # Text is held as bytes, so that it is a leaf and not part of the structure.
    _ids: UInt8[Array, "subjects bytes"]
    _notes: UInt8[Array, " bytes"]
    _longest: int = eqx.field(static=True)
    _pending: PendingDoses | None = None

    @classmethod
    def from_arrays(cls, ts: ArrayLike | Sequence[float], values: Any, *, t0: ArrayLike = 0.0) -> "Data":
        """Observations of one subject.

        Args:
            ts: The times, in order. A repeated time is a replicate.
            values: An array with time as its first axis, or a dict of them by endpoint. NaN marks a missing value.
            t0: The time of the model's initial state.
        """
        if isinstance(values, Mapping):
            values = columns = {name: as_float(column) for name, column in values.items()}
        else:
            values = as_float(values)
            columns = {"values": values}
        subject = subject_from(ts, t0, values)
        for name, column in columns.items():
            if column.shape[:1] != subject.records.time.shape:
                raise ValueError(
                    f"{name!r} has shape {column.shape}, but there are {len(subject.records.time)} times. "
                    "Put time on the first axis."
                )
        return assemble(subject.records, [len(subject.records.time)], [1], subject.t0[None])

    @property
    def ids(self) -> list[Any]:
        """The subjects' IDs, in the order of their first records."""
        return [decode_id(row) for row in np.asarray(self._ids)]

    @property
    def time(self) -> Float[Array, " records"]:
        """The time of each record."""
        return self._records.time[self._file_order]

    @property
    def dv(self) -> Any:
        """The observed values, with NaN on every other record."""
        return jax.tree.map(lambda column: column[self._file_order], self._records.values)

    def to_frame(self) -> "pd.DataFrame":
        """The records as they were understood. Each additional dose that matters has a row, so there is no ADDL."""
        import pandas as pd

        records = jax.tree.map(np.asarray, self._records)
        columns = {"ID": np.repeat(pd.Index(self.ids), np.asarray(self._count)), **_columns(records)}
        first = records.time[np.asarray(self._start)]
        if not columns["EVID"].any() and np.array_equal(self._t0, np.minimum(first, 0)):
            del columns["EVID"]  # read again, it would move the start to each subject's first record
        frame = pd.DataFrame(columns | {k: v for k, v in covariate_columns(records).items() if k not in columns})
        return frame.iloc[np.argsort(_file_places(self), kind="stable")].reset_index(drop=True)

    def __repr__(self) -> str:
        if not isinstance(self._count, jax.Array | np.ndarray) or is_traced(self) or self._count.ndim != 1:
            return "Data(...)"
        records = self._records
        doses = 0 if records.dosing is None else int(np.sum(np.asarray(records.dosing.given)))
        counts = [
            counted(len(self._count), "subject"),
            counted(len(self._file_order), "record"),
            counted(doses, "dose"),
            counted(observation_count(self), "observation"),
        ]
        if records.censoring is not None and np.any(np.asarray(records.censoring.side)):
            counts[-1] += f" ({np.count_nonzero(np.asarray(records.censoring.side)):,} censored)"
        lines = [f"Data: {', '.join(counts)}"]
        if not observation_count(self) and records.sampled is not None and np.any(np.asarray(records.sampled)):
            lines[0] += f", {np.count_nonzero(np.asarray(records.sampled)):,} planned"
        if len(records.features.endpoints) > 1:
            lines.append(f"Endpoints by {records.features.endpoint_column}: {_listed(records.features.endpoints)}")
        names = list(covariate_columns(records))
        if names:
            lines.append(f"Covariates: {_listed(_described(name, records.features) for name in names)}")
        return "\n".join([*lines, *notes_of(self)])


def _listed(items: Iterable[object]) -> str:
    return ", ".join(map(str, items))


def _described(name: str, features: Features) -> str:
    kinds = {"text": dict(features.categories), "varies": features.varying, "has gaps": features.incomplete}
    traits = [trait for trait, names in kinds.items() if name in names]
    return f"{name} ({_listed(traits)})" if traits else name


def _file_places(data: Data) -> np.ndarray:
    """Each row's place in the file. An additional dose takes that of the row before it."""
    place = np.full(len(data._records.time), -1)
    place[np.asarray(data._file_order)] = np.arange(len(data._file_order))
    return place[np.maximum.accumulate(np.where(place >= 0, np.arange(len(place)), 0))]


def _compartment_labels(compartment: np.ndarray, features: Features) -> np.ndarray:
    """The number of each compartment, or its name where the code is negative."""
    named = dict(enumerate(features.compartments[::-1], start=-len(features.compartments)))
    return np.array([named.get(c, c) for c in compartment.tolist()], object)


def _emptying_columns(records: Any, cmt: list[Any], evid: np.ndarray) -> dict[str, Any]:
    """CMT, EVID and MDV such that the same rows turn compartments off and on when they are read again."""
    compartment, off, observation, _ = records.emptying
    labels = _compartment_labels(compartment, records.features)
    emptied = set(labels[off])
    # Any other row that names such a compartment would turn it on again.
    others = np.array([0 if each in emptied else each for each in cmt], object)
    written = np.where(compartment != 0, labels, others)
    written[off] = [f"-{label}" if isinstance(label, str) else -label for label in labels[off]]
    columns = {"CMT": written.tolist(), "EVID": np.where(observation, 0, evid)}
    if np.any(observation & ~records.sampled):
        columns["MDV"] = (~records.sampled).astype(int)
    return columns


def _evid(records: Any) -> np.ndarray:
    """NONMEM's event ID: 0 an observation, 1 a dose, 2 any other record, 3 a reset, 4 a reset with a dose."""
    nowhere = np.zeros(len(records.time), bool)
    given = nowhere if records.dosing is None else records.dosing.given
    other = nowhere if records.sampled is None else ~records.sampled
    reset = nowhere if records.reset is None else records.reset
    return np.select([reset, given, other], [3 + given, 1, 2], 0)


def value_columns(values: np.ndarray | dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """DV, or a column for each endpoint. Observations that are arrays get one for each element."""
    if not isinstance(values, dict):
        values = {"DV": values}
    columns = {}
    for name, array in values.items():
        for index in np.ndindex(array.shape[1:]):
            label = f"{name}{list(index)}" if index else f"{name}"
            columns[label] = array[:, *index]
    return columns


def _columns(records: Any) -> dict[str, Any]:
    """NONMEM's columns but ID and the covariates, from `Records` whose arrays are on the host."""
    dosing, features = records.dosing, records.features
    columns = {"TIME": records.time, "EVID": _evid(records)}
    labels = None
    if records.endpoint is not None:
        labels = np.array(features.endpoints + features.unobserved_endpoints, object)[records.endpoint]
    if dosing is not None:
        states = _compartment_labels(dosing.compartment, features)
        if labels is not None and features.endpoint_column == "CMT":
            states = np.where(dosing.given, states, labels)
        columns |= {"AMT": dosing.amount, "RATE": dosing.rate, "CMT": states.tolist()}
        if dosing.steady is not None:
            columns |= {"SS": dosing.steady, "II": dosing.interval}
    if labels is not None:
        columns.setdefault(features.endpoint_column, labels.tolist())
    if records.emptying is not None:
        columns |= _emptying_columns(records, columns.get("CMT", [0] * len(records.time)), columns["EVID"])
    columns |= value_columns(records.values)
    if records.censoring is not None:
        columns["CENS"] = records.censoring.side
        if records.censoring.limit is not None:
            columns["LIMIT"] = records.censoring.limit
    return columns


def covariate_columns(records: Records) -> dict[str, np.ndarray]:
    """The covariates on the host, with text as text. Those that are a reader's own bookkeeping are left out."""
    columns = {name: np.asarray(column) for name, column in records.covariates.items() if not name.startswith(HIDDEN)}
    for name, levels in records.features.categories:
        columns[name] = np.array([*levels, None], object)[np.nan_to_num(columns[name], nan=-1).astype(int)]
    return columns


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def subject_from(ts: ArrayLike | Sequence[float], t0: ArrayLike, values: PyTree) -> Subject:
    """A subject with observations only. Bad times are refused here or, if traced, get a status later."""
    known = [np.asarray(times, float) for times in (t0, ts) if not is_traced(times)]
    shape = as_float(ts).shape
    if len(shape) != 1 or not shape[0]:
        raise ValueError(f"`ts` must be a vector of one or more times, not an array of shape {shape}.")
    if len(known) == 2:
        times = np.append(*known)
        out_of_order = np.flatnonzero(~(times[1:] >= times[:-1]))
        if len(out_of_order):
            i = out_of_order[0]
            previous = f"ts[{i - 1}]" if i else "t0"
            raise ValueError(
                f"ts[{i}] = {times[i + 1]:g} does not follow {previous} = {times[i]:g}. "
                "Times must be sorted, and none may lie before `t0`."
            )
    features = Features(rests=any(bool(np.isinf(times).any()) for times in known))
    records = Records(as_float(ts), values, jnp.asarray(np.arange(1, shape[0] + 1, dtype=np.int32)), features)
    return Subject(records, jnp.asarray(np.int32(shape[0])), as_float(t0))


def assemble(
    records: Records,
    counts: Sequence[int] | np.ndarray,
    ids: Sequence[Any],
    t0: ArrayLike,
    file_order: np.ndarray | None = None,
    notes: Sequence[str] = (),
    pending: PendingDoses | None = None,
) -> Data:
    """`Data` from a table that is sorted by subject."""
    counts = np.asarray(counts, np.int32)
    encoded = [json.dumps(identifier).encode() for identifier in ids]
    width = math.ceil(max(map(len, encoded)) / 64) * 64  # rounded up, so that other IDs seldom change the shape
    if file_order is None:
        file_order = np.arange(len(records.time))
    arrays: list[Any] = [
        (np.cumsum(counts) - counts).astype(np.int32),
        counts,
        t0,
        np.asarray(file_order, np.int32),
        np.array(encoded, f"S{width}").view(np.uint8).reshape(-1, width),
        np.array(["\n".join(notes).encode()], f"S{_NOTE_BYTES}").view(np.uint8),
    ]
    data = Data(records, *arrays, _longest=int(counts.max()), _pending=pending)
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), data)


def _decode(encoded: np.ndarray) -> str:
    return encoded.tobytes().rstrip(b"\0").decode(errors="ignore")


def notes_of(data: Data) -> list[str]:
    """What the reader had to say."""
    return _decode(np.asarray(data._notes)).splitlines()


def decode_id(encoded: np.ndarray) -> Any:
    return json.loads(_decode(encoded))


def id_in_arm(identifier: Any, arm: str) -> str:
    """That of a subject who is in several arms of a study."""
    return f"{identifier} ({arm})"


def subject_count(data: Data) -> int:
    return data._count.shape[-1]


def subject_of_rows(data: Data) -> np.ndarray:
    """On the host."""
    return np.repeat(np.arange(subject_count(data)), np.asarray(data._count))


def observation_count(data: Data) -> int:
    return sum(int(np.sum(~np.isnan(np.asarray(column)))) for column in jax.tree.leaves(data._records.values))


def is_design(data: Data) -> Bool[Array, ""]:
    """Whether all values are missing."""
    return jnp.all(jnp.array([jnp.all(jnp.isnan(column)) for column in jax.tree.leaves(data._records.values)]))


def has_observations(data: Data) -> Bool[Array, " subjects"] | np.ndarray:
    """Whether each subject has one. It is a NumPy array unless the data are traced."""
    xp = jnp if is_traced(data) else np
    columns = [xp.asarray(column).reshape(len(column), -1) for column in jax.tree.leaves(data._records.values)]
    observed = ~xp.isnan(xp.concatenate(columns, axis=1)).all(axis=1)
    before = xp.cumsum(xp.append(False, observed))  # how many rows before each have an observation
    start = xp.asarray(data._start)
    return before[start + xp.asarray(data._count)] > before[start]


def subject_at(data: Data, index: ArrayLike, length: int | None = None) -> Subject:
    """The records of subject `index`, padded to `length`. An index of -1 gives a subject without any."""
    at = jnp.maximum(index, 0)
    count, records = data._count[at], data._records
    if subject_count(data) > 1:
        rows = data._start[at] + jnp.minimum(jnp.arange(length or data._longest), count - 1)
        records = jax.tree.map(lambda column: column.at[rows].get(mode="promise_in_bounds"), records)
    return Subject(records, jnp.where(index < 0, 0, count), data._t0[at])  # pyright: ignore[reportOperatorIssue]


def in_table_order(data: Data, by_subject: PyTree) -> PyTree:
    """Undo the padding of results that have a subject axis and a record axis."""
    rows = jnp.arange(len(data._records.time))
    subject = jnp.repeat(jnp.arange(subject_count(data)), data._count, total_repeat_length=len(rows))
    return jax.tree.map(lambda x: x[subject, rows - data._start[subject]], by_subject)


def in_file_order(data: Data, by_subject: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[data._file_order], in_table_order(data, by_subject))


def rounded_up(count: int, least: int) -> int:
    """To a power of two."""
    return max(least, 1 << (count - 1).bit_length())


def round_length(data: Data) -> int:
    """A `length` for `subject_at` that data with a few records more or fewer share."""
    return rounded_up(data._longest, 16)


def with_round_shapes(data: Data) -> Data:
    """For `subject_at` with a `length` only. Data of about the same size then share a program."""
    if subject_count(data) == 1:
        return data

    def padded(column: Array, least: int) -> Array:
        column = np.asarray(column)  # pyright: ignore[reportAssignmentType]
        return jax.device_put(column[np.minimum(np.arange(rounded_up(len(column), least)), len(column) - 1)])

    records = jax.tree.map(lambda column: padded(column, 1024), data._records)
    unused: Any = None
    start, count, t0 = (padded(each, 64) for each in (data._start, data._count, data._t0))
    return Data(records, start, count, t0, unused, unused, unused, 0)
