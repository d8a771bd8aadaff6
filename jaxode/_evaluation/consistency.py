"""Checks that a model and a data set suit each other, where a solve would go on in silence."""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core.hints import users_code
from .._core.indexing import Index, known_indices
from .._core.status import raise_on_failure
from .._core.trees import float_positions, is_traced, select_leaves, stop_gradient
from .._likelihood.earlier_records import fields_in_equations
from .._model.covariate_effects import effects_of
from .._model.data import Data, covariate_columns, decode_id, subject_of_rows
from .._model.last import lasts_of, map_lasts
from .._model.layout import Layout
from .._model.model import DelayModel, Model
from .._model.population import Target, Varied, covariate_lookup, effect_count, individual
from .._model.records import HIDDEN, Features, Records
from .._timeline.observe import predictions
from .._timeline.time_varying_model import RecordPopulation, TimeVaryingModel, dynamics, subject_model_of

Covariates = dict[str, Array]


def _place(row: int, ids: ArrayLike, start: ArrayLike, lines: ArrayLike) -> str:
    subject = np.searchsorted(np.asarray(start), row, side="right") - 1
    return f"Subject {decode_id(np.asarray(ids)[subject])}, line {np.asarray(lines)[row]}"


@functools.lru_cache(maxsize=64)
def _index_finder(
    structure: Any, leaves: tuple[Hashable, ...], features: Features, names: tuple[str, ...]
) -> Callable[[Covariates], list[Index]] | None:
    """For a population with shapes in place of arrays, a function that gives its indices on each row, if it has any."""
    shapes, static = eqx.partition(structure.unflatten(leaves), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

    def results(row: list[Array], arrays: PyTree, unknown: Array) -> list[Array]:
        target = eqx.combine(arrays, static)
        lookup = covariate_lookup(dict(zip(names, row, strict=True)), features)
        model = individual(target, jnp.full(effect_count(target), unknown), lookup)
        layout = Layout.of(model.initial())
        y = layout.unflatten(jnp.full(layout.size, unknown))
        distributions = model.observe(unknown, y)
        everything = dynamics(model, unknown, y), distributions, predictions(distributions)
        return [leaf for leaf in jax.tree.leaves(everything) if eqx.is_array(leaf)]

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    with users_code():
        closed = jax.make_jaxpr(results)([scalar] * len(names), shapes, scalar)

    def on_one_row(row: Covariates) -> list[Index]:
        return known_indices(closed, {name: row[name] for name in names})

    if not eqx.filter_eval_shape(on_one_row, dict.fromkeys(names, scalar)):
        return None
    return eqx.filter_jit(eqx.filter_vmap(on_one_row))


def _describe_index(index: Index, features: Features, evidence: PyTree) -> str:
    harmful, values, covariates, *places = evidence
    row, levels = int(np.argmax(harmful)), dict(features.categories)
    shown = []
    for name in index.sources:
        value = float(covariates[name][row])
        if name in levels:
            shown.append(f"{name} = {levels[name][int(value)]!r}")
        else:
            shown.append(f"{name} = {value:g}")
    return (
        f"{_place(row, *places)}: from {', '.join(shown)} the model computes the index {values[row]}, but the array "
        f"has the indices 0 to {index.length - 1}. Give each value an element of its own: use `repeated` with enough "
        f"occasions, and number them from 0, as in `jnp.select([cov[{index.sources[0]!r}] == 3, "
        f"cov[{index.sources[0]!r}] == 8], [0, 1], -1)`. Where a value is to have no effect, discard the element with "
        "`jnp.where`."
    )


def with_indices_checked(target: Target, data: Data) -> Target:
    """Refuse an index that the model computes from covariates, and that lies outside its array on some record.

    If the data are traced, the check runs with the program, and the returned parameters depend on it.
    """
    records = data._records
    names = tuple(sorted(records.covariates))
    is_from_file = isinstance(target, RecordPopulation) or any(name.startswith(HIDDEN) for name in names)
    if isinstance(target, Model | Varied) or not names or is_from_file:
        return target
    leaves, structure = jax.tree.flatten(target)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    finder = _index_finder(structure, shapes, records.features, names)
    if finder is None:
        return target
    if is_traced(records.covariates):
        indices = finder(stop_gradient(records.covariates))
    else:
        with jax.ensure_compile_time_eval():
            indices = finder(records.covariates)
    values, rebuild = select_leaves(target, float_positions(target))
    for index in indices:
        covariates = {name: records.covariates[name] for name in index.sources}
        evidence = index.harmful, index.value, covariates, data._ids, data._start, records.line
        describe = functools.partial(_describe_index, index._replace(value=None, harmful=None), records.features)
        if is_traced(evidence):
            values = raise_on_failure(values, jnp.any(index.harmful), describe, evidence)
        elif np.any(np.asarray(index.harmful)):
            raise ValueError(describe(jax.tree.map(np.asarray, evidence)))
    return rebuild(values)


def require_own_data(target: Target, data: Data) -> None:
    """The design of a PEtab problem's model knows the only records that it can serve."""
    require = getattr(getattr(target, "_design", None), "require_own", None)
    if require is not None:
        require(data)


def require_effects_defined(target: Target, data: Data) -> None:
    """Refuse a value of a covariate at which one of its effects has no meaning."""
    effects, records = effects_of(target), data._records
    if effects is None or is_traced((records, effects)):
        return
    columns = {name.upper(): column for name, column in covariate_columns(records).items()}
    for term, coefficients in effects.by_term():
        column = columns.get(term.covariate.upper())
        if column is None:  # the lookup has a message for that
            continue
        undefined, remedy = term.undefined(column, np.asarray(coefficients))
        for row in np.flatnonzero(undefined)[:1]:
            subject = data.ids[subject_of_rows(data)[row]]
            raise ValueError(
                f"Subject {subject} has {term.covariate} = {column[row]}, for which the {term.form} effect on "
                f"{term.parameter} is not defined. {remedy}"
            )


def require_start_for_last(target: Target, data: Data) -> None:
    """With `carry_forward` a record's model knows that record, and the first also serves the time before it."""
    records = data._records
    if not records.features.carry_forward or is_traced(data):
        return

    def reads_last(target: Target) -> bool:
        subject_model = subject_model_of(target, jnp.zeros(effect_count(target)), records)
        model = map_lasts(lambda last: jax.tree.map(jnp.asarray, last), subject_model.at(0))
        return bool(lasts_of(model) and fields_in_equations(TimeVaryingModel(model)))

    early = np.asarray(data._t0) < np.asarray(records.time)[np.asarray(data._start)]
    if early.any() and eqx.filter_eval_shape(reads_last, target):
        raise ValueError(
            f"Subject {data.ids[np.argmax(early)]} starts before its first record. With `carry_forward`, equations "
            "that read `Last` need a record at the start: add one, with EVID 2."
        )


@eqx.filter_jit
def _passing_through(target: Target, records: Records) -> list[str]:
    """Of the compartments that are left off, those that others flow into and that act on others in turn."""
    model: Any = subject_model_of(target, jnp.zeros(effect_count(target)), records).at(0)
    if isinstance(model, DelayModel):
        return []
    layout, features = Layout.of(model.initial()), records.features

    def rhs(y: Array, t: Array) -> Array:
        return layout.flatten(model.rhs(t, layout.unflatten(y)), "rhs")

    from .._core.sparsity import TooDense, jacobian_pattern  # it loads scipy.sparse

    try:
        with users_code():
            rows, columns = jacobian_pattern(rhs, jnp.zeros(layout.size), jnp.zeros(())).nonzero()
        receiving, acting = set(rows[rows != columns].tolist()), set(columns[rows != columns].tolist())
    except TooDense:
        receiving = acting = set(range(layout.size))
    found = []
    for number in features.left_off:
        label = number if number > 0 else features.compartments[-1 - number]
        state = label - 1 if isinstance(label, int) else layout.index(label)
        if state in receiving & acting:
            found.append(repr(label))
    return found


def warn_of_compartments_left_off(target: Target, records: Records) -> None:
    """Emptying a compartment at both ends is the same as holding it at zero, unless something passes through it."""
    if not records.features.left_off:
        return
    labels = _passing_through(target, records)
    if labels:
        warnings.warn(
            f"A negative CMT turns off compartment {', '.join(labels)}, which exchanges with others. It is emptied, "
            "but not held at zero as in NONMEM. To hold it there, switch its inflow by a covariate. If emptying is all "
            "that is meant, turn it on again at once, by a row with EVID 2 and its CMT.",
            stacklevel=4,
        )
