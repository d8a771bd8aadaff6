"""Pairing what a model observes with the values in the records."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.hints import users_code
from .._model.distributions import Gaussian, MultivariateNormal, PartlyGaussian, prediction
from .._model.layout import Layout
from .._model.records import GROUP, Records, Subject
from .._timeline.time_varying_model import RecordModel, TimeVaryingModel
from .labels import slots_of_labels


class Output(NamedTuple):
    """One distribution that `observe` returns."""

    key: Hashable  # None if it is not in a dict
    shape: tuple[int, ...]
    kind: type
    serves_all: bool = False  # whether the model itself reads which endpoint a record observes

    @property
    def gaussian(self) -> bool:
        return issubclass(self.kind, Gaussian)

    @property
    def partly_gaussian(self) -> bool:
        return issubclass(self.kind, PartlyGaussian)

    @property
    def correlated(self) -> bool:
        return issubclass(self.kind, MultivariateNormal)

    def pick(self, distributions: PyTree) -> PyTree:
        return distributions if self.key is None else distributions[self.key]


class Endpoint(NamedTuple):
    output: Output
    values: Array  # a row for each record, NaN where there is none
    rows: Array  # in that shape: the record that each value stood on


def outputs_of(subject_model: TimeVaryingModel) -> list[Output]:
    found: list[Output] = []

    def look(subject_model: TimeVaryingModel) -> None:
        model, layout = subject_model.at(0), subject_model.layout
        distributions = model.observe(jnp.zeros(()), layout.unflatten(jnp.ones(layout.size)))
        if distributions is None:
            raise TypeError(f"{type(model).__name__} needs a method `observe(self, t, y)` that returns a distribution.")
        if not isinstance(distributions, Mapping):
            distributions = {None: distributions}
        serves_all = isinstance(model, RecordModel)
        found.extend(Output(key, prediction(x).shape, type(x), serves_all) for key, x in distributions.items())

    with users_code():
        eqx.filter_eval_shape(look, subject_model)
    return found


def _slots(outputs: list[Output]) -> list[tuple[Output, tuple[int, ...]]]:
    """Every single number that the model observes."""
    return [(output, index) for output in outputs for index in np.ndindex(output.shape)]


def slot_by_row(records: Records, outputs: list[Output], layout: Layout) -> Array | None:
    """For records with one value each, which of the model's observed numbers it is. Otherwise, or if unknown, None."""
    if not is_long(records):
        return None
    features = records.features
    if len(_slots(outputs)) == 1:
        if features.endpoint_column == "DVID" and len(features.endpoints) > 1 and not outputs[0].serves_all:
            raise ValueError(
                f"The data have the endpoints DVID = {', '.join(map(repr, features.endpoints))}, but `observe` returns "
                "one. Return a dict with a distribution for each, or keep only the rows of one endpoint."
            )
        return jnp.zeros(len(records.time), int)
    if records.endpoint is None:
        return None
    keys = [output.key for output, _ in _slots(outputs)]
    return jnp.asarray(slots_of_labels(features, keys, layout))[records.endpoint]


def is_long(records: Records) -> bool:
    """Whether each record holds one number."""
    return not isinstance(records.values, Mapping) and records.values.ndim == 1


def _first_rows_of_vectors(time: Array, slot: Array, size: int) -> Array:
    """For each row, the first of the adjacent rows with its time and with distinct slots. They are one vector."""

    def visit(group: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        first_row, group_time, taken_slots = group
        index, row_time, own_slot = row
        joins = (row_time == group_time) & ~jnp.any(taken_slots & own_slot)
        first_row = jnp.where(joins, first_row, index)
        return (first_row, row_time, (joins & taken_slots) | own_slot), first_row

    rows = jnp.arange(len(time)), time, slot[:, None] == np.arange(size)[None]
    return jax.lax.scan(visit, (rows[0][0], time[0], jnp.zeros(size, bool)), rows)[1]


def draw_numbers(subject_model: TimeVaryingModel, records: Records) -> Array:
    """For each record, which draw it takes its value from. The rows of one correlated vector share theirs."""
    outputs = outputs_of(subject_model)
    slot = slot_by_row(records, outputs, subject_model.layout)
    if slot is None or not any(output.correlated for output in outputs):
        return jnp.arange(len(records.time))
    if records.sampled is not None:
        slot = jnp.where(records.sampled, slot, -1)
    return _first_rows_of_vectors(records.covariates.get(GROUP, records.time), slot, len(_slots(outputs)))


def _from_long(
    subject_model: TimeVaryingModel, records: Records, values: Array, outputs: list[Output]
) -> list[Endpoint]:
    """The endpoints of records that hold one number each."""
    slot = slot_by_row(records, outputs, subject_model.layout)
    if slot is None:
        raise ValueError(
            f"The model observes {len(_slots(outputs))} values, but the data have one on each record and do not say "
            "which. Add a DVID column, or give `Data.from_arrays` values in the structure that `observe` returns."
        )
    endpoints = []
    first = 0  # the output's first slot
    for output in outputs:
        size, shape = int(np.prod(output.shape)), (len(values), *output.shape)
        mine = (slot[:, None] == first + np.arange(size)[None]) & ~jnp.isnan(values)[:, None]
        rows = jnp.where(mine, jnp.arange(len(values))[:, None], -1)
        spread = jnp.where(mine, values[:, None], jnp.nan)
        if output.correlated:
            rows = jnp.full_like(rows, -1).at[draw_numbers(subject_model, records)].max(rows)
            spread = jnp.where(rows >= 0, values[rows], jnp.nan)
        endpoints.append(Endpoint(output, spread.reshape(shape), rows.reshape(shape)))
        first += size
    return endpoints


def _structure(by_key: Mapping[Hashable, object]) -> str:
    if None in by_key:
        return "one array"
    return f"the keys {list(by_key)}"


def _from_wide(columns: Mapping[Hashable, Array], outputs: list[Output]) -> list[Endpoint]:
    """The endpoints of records whose values have the structure that `observe` returns."""
    known: dict[Hashable, Output] = {output.key: output for output in outputs}
    if len(outputs) == 1 and list(columns) == [None]:
        known = {None: outputs[0]}
    endpoints = []
    for key, values in columns.items():
        if key not in known:
            raise ValueError(
                f"The data have {_structure(columns)}, but `observe` returns {_structure(known)}. Make them match."
            )
        output, shape = known[key], values.shape[1:]
        replicated = shape[len(shape) - len(output.shape) :] == output.shape
        if shape != output.shape and (not replicated or output.correlated):
            observed = "values" if key is None else repr(key)
            raise ValueError(
                f"The model observes {observed} of shape {output.shape}, but the data "
                f"have shape {shape} at each time. Make them match."
            )
        endpoints.append(Endpoint(output, values, jax.lax.broadcasted_iota(int, values.shape, 0)))
    return endpoints


def endpoints_of(subject_model: TimeVaryingModel, subject: Subject) -> list[Endpoint]:
    records, outputs = subject.records, outputs_of(subject_model)
    values = jax.tree.map(lambda x: jnp.where(by_row(subject.present, x), x, jnp.nan), records.values)
    if is_long(records):
        return _from_long(subject_model, records, values, outputs)
    if isinstance(values, dict):
        return _from_wide(values, outputs)
    return _from_wide({None: values}, outputs)


def by_row(column: Array, like: Array) -> Array:
    """`column` with an axis of length one for each further axis of `like`."""
    return jnp.expand_dims(column, tuple(range(1, like.ndim)))


def in_data_structure(subject_model: TimeVaryingModel, records: Records, results: PyTree) -> PyTree:
    """From results for all that the model observes, by record, keep what the records ask for."""
    outputs = outputs_of(subject_model)
    if isinstance(records.values, Mapping) and isinstance(results, Mapping):
        return {key: results[key] for key in records.values if key in results}
    slot = slot_by_row(records, outputs, subject_model.layout)
    if slot is None:
        if len(outputs) == 1:
            return outputs[0].pick(results)
        return results
    table = jnp.concatenate([output.pick(results).reshape(len(slot), -1) for output in outputs], axis=1)
    return jnp.sum(jnp.where(slot[:, None] == np.arange(table.shape[1])[None], table, 0.0), axis=1)
