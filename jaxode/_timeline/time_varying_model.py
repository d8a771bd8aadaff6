"""A subject's model along its records: covariates may change it from one to the next."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.callbacks import RESULT, Purpose, with_callbacks_adapted
from .._core.dependence import dependence, used_positions
from .._core.hints import users_code
from .._core.trees import read, select_leaves
from .._model.covariate_effects import CovariateEffects
from .._model.events import Trigger
from .._model.layout import Layout
from .._model.model import DelayModel, Guarded, Model, as_events, start_of, triggers_of
from .._model.population import Population, Target, covariate_lookup, effect_count, individual
from .._model.records import Records, Subject


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """In a model that is being put together, a leaf with one value for each record."""

    values: Array


class TimeVaryingModel(eqx.Module):
    """A model in which the leaves at the positions `varying` have one value for each record."""

    model: Model
    varying: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of_columns(cls, model: Model) -> "TimeVaryingModel":
        leaves, structure = jax.tree.flatten(model)
        varying = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, Column))
        return cls(structure.unflatten([leaf.values if isinstance(leaf, Column) else leaf for leaf in leaves]), varying)

    def with_columns_marked(self) -> Model:
        """Undo `of_columns`."""
        values, rebuild = select_leaves(self.model, self.varying)
        return rebuild([Column(value) for value in values])

    def at(self, record: ArrayLike) -> Model:
        values, rebuild = select_leaves(self.model, self.varying)
        return rebuild(read(values, record))

    def map(self, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
        """Apply `function(model, *row)` to every record."""
        values, rebuild = select_leaves(self.model, self.varying)
        return jax.vmap(lambda values, row: function(rebuild(values), *row))(values, columns)

    def with_rows(self, function: Callable[[Array], Array]) -> "TimeVaryingModel":
        """Apply `function` to each leaf that has a value for each record."""
        values, rebuild = select_leaves(self.model, self.varying)
        return TimeVaryingModel(rebuild([function(value) for value in values]), self.varying)

    @property
    def layout(self) -> Layout:
        with users_code():
            return eqx.filter_eval_shape(lambda: Layout.of(self.at(0).initial(), self.model))


class RecordPopulation(Population):
    """One whose model at a record also depends on the records before it, as in NONMEM."""

    @abc.abstractmethod
    def along(self, eta: Float[Array, " effects"], records: Records) -> TimeVaryingModel: ...

    @abc.abstractmethod
    def showing(self, kind: Literal["parameters", "variables"]) -> "tuple[RecordPopulation, tuple[str, ...]]":
        """One whose models have `shown` for these names: the individual parameters, or what changes with the states."""

    @abc.abstractmethod
    def with_covariate_effects(self, effects: CovariateEffects) -> "RecordPopulation":
        """With these in place of any that it has."""

    @abc.abstractmethod
    def endpoint_covariates(self) -> tuple[str, ...]:
        """Those by which its records may say what they observe."""

    @abc.abstractmethod
    def rearrangeable(self, records: Records) -> Records:
        """Without the columns that only repeat the records' times, doses and order, so that those may change."""


class RecordModel(Model):
    """One that follows PREDPP: it may observe something of the states at other records.

    In the search for a steady state, its time runs from zero to the dosing interval.
    """

    @abc.abstractmethod
    def after_solve(
        self, subject_model: TimeVaryingModel, subject: Subject, ys: Array, everywhere: bool
    ) -> TimeVaryingModel:
        """The `subject_model`, of which this is the model, as `observe` needs it."""

    @abc.abstractmethod
    def shown(self, t: Array, y: Mapping[str, Array]) -> list[Array]: ...


def subject_model_of(target: Target, eta: Float[Array, " effects"], records: Records) -> TimeVaryingModel:
    """The model of the subject with random effects `eta`. Only leaves that depend on a changing covariate vary."""
    if isinstance(target, RecordPopulation):
        return target.along(eta, records)
    constant = {name: column[0] for name, column in records.covariates.items()}
    first = covariate_lookup(constant, records.features)
    model = individual(target, eta, first)
    changing = {name: records.covariates[name] for name in sorted(first.used & records.features.varying)}
    if not changing:
        return TimeVaryingModel(model)

    def at(values: dict[str, Array]) -> Model:
        return individual(target, eta, covariate_lookup(constant | values, records.features))

    varying = tuple(i for i, sources in enumerate(dependence(at, read(changing, 0))) if sources)
    _, rebuild = select_leaves(model, varying)
    by_record = jax.vmap(lambda row: select_leaves(at(row), varying)[0])(changing)
    return TimeVaryingModel(rebuild(by_record), varying)


def used_covariates(target: Target, records: Records) -> set[str]:
    lookup = covariate_lookup(dict.fromkeys(records.covariates, np.ones(())), records.features)
    eqx.filter_eval_shape(lambda target: individual(target, jnp.zeros(effect_count(target)), lookup), target)
    return lookup.used


def initial_vector(model: Model, layout: Layout, t0: Array, purpose: Purpose = RESULT) -> Float[Array, " n"]:
    def vector() -> Array:
        return layout.flatten(start_of(model, t0), "initial")

    if isinstance(model, Guarded):  # it holds no code of the user's
        return vector()
    return with_callbacks_adapted(vector, purpose)


def dynamics(model: Model, t: Array, y: PyTree) -> PyTree:
    """All that decides the states: the results of each of the model's methods but `observe`, at one point."""
    if isinstance(model, Guarded):
        return model
    timed = [event for event in as_events(model.events()) if not isinstance(event, Trigger)]
    parts = [model.initial(), timed, list(model.routes().values()), model.mass()]
    parts += [(trigger.condition(t, y), trigger.effect(t, y)) for trigger in triggers_of(model)]
    if not isinstance(model, DelayModel):
        return parts, model.rhs(t, y)
    delays = jnp.ravel(jnp.asarray(model.delays(t, y)))
    past = tuple(jax.tree.map(lambda x, delay=delay: x + delay, y) for delay in delays)
    return parts, delays, model.history(t), model.rhs(t, y, past)


def dynamic_positions(subject_model: TimeVaryingModel) -> tuple[int, ...]:
    """The leaves on which the states may depend. Those of the noise drop out."""

    def at_start(subject_model: TimeVaryingModel) -> PyTree:
        model, layout = subject_model.at(0), subject_model.layout
        return dynamics(model, jnp.zeros(()), layout.unflatten(layout.flatten(model.initial(), "initial")))

    return used_positions(at_start, subject_model)
