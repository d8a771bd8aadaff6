"""A study's subjects with known random effects: their parameters and their observations."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from .._core.status import Report, Status, nan_where, success
from .._evaluation.etas import SUBPOPULATION_COLUMN, with_subpopulations
from .._evaluation.predict import effects_table, on_all_rows
from .._evaluation.problem import Problem
from .._evaluation.simulate import drawn_effects, subject_draws, warn_of_undrawn, with_own_draws, with_records
from .._likelihood.earlier_records import after_solve
from .._likelihood.endpoints import in_data_structure
from .._model.data import Data, covariate_columns, is_design, subject_count, subject_of_rows, value_columns
from .._model.omega import effect_labels
from .._model.parameters import parameters
from .._model.population import Mixture, covariate_lookup, declared_individual, omega_of
from .._model.records import ARM, ENDPOINT, SUBPOPULATION, wanted_values
from .._population.joint import Effects, Individual
from .._timeline.observe import predictions
from .._timeline.time_varying_model import RecordPopulation
from .covariates import individual_labels
from .records import endpoint_labels, first_observations, is_in_file, is_observation, on_host
from .tasks import over_tasks


class Members(NamedTuple):
    """In a mixture, the data say to which subpopulation each subject belongs."""

    problem: Problem
    etas: np.ndarray
    noise_key: np.ndarray | None = None  # raw key data, if observations are drawn
    longest: int = 0  # as in `with_own_draws`

    @property
    def data(self) -> Data:
        return self.problem.data

    @property
    def everyone(self) -> np.ndarray:
        return np.arange(subject_count(self.data), dtype=np.int32)

    def with_data(self, data: Data) -> "Members":
        return self._replace(problem=self.problem._replace(data=data))

    def labels(self, rows: np.ndarray) -> dict[str, Any]:
        """The leading columns of a table about these rows of the data."""
        columns: dict[str, Any] = {"ID": pd.Index(self.data.ids)[subject_of_rows(self.data)[rows]]}
        if ARM in self.data._records.covariates:
            columns[ARM] = covariate_columns(self.data._records)[ARM][rows]
        return columns


def _own_key(key: Array, number: Array) -> Array:
    return jax.random.fold_in(jax.random.wrap_key_data(key), number)


def _subpopulation(individual: Individual, key: Array, longest: Array, number: Array) -> tuple[Array, Report]:
    drawn, failed = with_own_draws(individual, _own_key(key, number), longest)
    return drawn.subject.records.covariates[SUBPOPULATION][0], success().unless(failed, Status.BAD_PROPORTIONS)


def members_of(problem: Problem, etas: Any, key: Any, longest: int) -> Members:
    """With the given `etas`, or else drawn ones if there is a `key`, or else zeros. The draws are `simulate`'s."""
    target, data = problem.target, problem.data
    effects, noise_key = effects_table(target, data, etas), None
    if key is not None:
        effects_key, noise_key = jax.random.split(key)
        noise_key = np.asarray(jax.random.key_data(noise_key))
        effects = drawn_effects(target, data, effects_key) if etas is None else effects
    members = Members(problem, np.asarray(effects), noise_key, longest)
    if key is not None and etas is None and isinstance(target, Mixture):
        shared = noise_key, np.asarray(longest)
        drawn = over_tasks(_subpopulation, problem, members.everyone, members.everyone, shared=shared)
        etas = pd.DataFrame({SUBPOPULATION_COLUMN: drawn}, index=data.ids)
    return members.with_data(with_subpopulations(target, data, etas))


def parameters_by_record(individual: Individual, eta: Effects) -> tuple[Array, Report]:
    subject, records = individual.subject, individual.subject.records

    def declared(covariates: dict[str, Array], _: Array) -> list[Array]:
        model = declared_individual(individual.target, eta, covariate_lookup(covariates, records.features))
        return [jnp.ravel(leaf.value) for leaf in parameters(model)]

    if isinstance(individual.target, RecordPopulation):  # its parameters do not depend on the states
        subject_model = individual.subject_model(eta)
        layout = subject_model.layout
        ys = jnp.ones((len(records.time), layout.size))
        subject_model = after_solve(subject_model, subject, ys, everywhere=True)
        parts = subject_model.map(
            lambda model, t, y: [x[None] for x in model.shown(t, layout.unflatten(y))], records.time, ys
        )
    else:
        parts = jax.vmap(declared)(records.covariates, records.time)
    return jnp.concatenate([jnp.zeros((len(records.time), 0)), *parts], axis=1), success()


def parameter_values(members: Members, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The individual parameters on these rows of the data."""
    problem, subject = members.problem, subject_of_rows(members.data)[rows]
    names = individual_labels(problem.target, problem.data)
    if isinstance(problem.target, RecordPopulation):
        problem = problem._replace(target=problem.target.showing("parameters")[0])
    values = over_tasks(parameters_by_record, problem, members.everyone, members.etas)
    return dict(zip(names, values[subject, rows - np.asarray(problem.data._start)[subject]].T, strict=True))


def parameter_table(members: Members, by_record: bool) -> pd.DataFrame:
    data, omega = members.data, omega_of(members.problem.target)
    rows = np.flatnonzero(is_in_file(data)) if by_record else first_observations(data)
    columns, records = members.labels(rows), on_host(data)
    if by_record:
        columns["TIME"] = records.time[rows]
    columns |= {name: x for name, x in parameter_values(members, rows).items() if name not in columns}
    etas = members.etas[subject_of_rows(data)[rows]]
    columns |= {f"eta[{name}]": etas[:, i] for i, name in enumerate(effect_labels(omega) if omega else [])}
    if SUBPOPULATION in records.covariates:
        columns[SUBPOPULATION_COLUMN] = records.covariates[SUBPOPULATION][rows].astype(int)
    covariates = {name: x[rows] for name, x in covariate_columns(records).items() if name not in (*columns, ENDPOINT)}
    return pd.DataFrame(columns | covariates)


def _observed(
    individual: Individual, key: Array | None, longest: Array, fills_design: Array, number: Array, eta: Effects
) -> tuple[tuple[PyTree, PyTree], Report]:
    """The values, which are drawn if there is a `key`, and their predictions."""
    records, first = individual.subject.records, success()
    values = records.values
    if key is not None:
        own = _own_key(key, number)
        drawing = with_own_draws(individual, own, longest)[0]
        seeded = dataclasses.replace(records, covariates=drawing.subject.records.covariates | records.covariates)
        values, first = subject_draws(with_records(individual, seeded), eta, own, fills_design, False)
        individual = with_records(individual, dataclasses.replace(records, values=values))
    subject_model, (ys, report) = individual.subject_model(eta), individual.states(eta)
    truth = in_data_structure(subject_model, records, on_all_rows(predictions, subject_model, individual.subject, ys))
    report = first.then(report)
    return nan_where(report.status != 0, (values, truth)), report


def observation_table(members: Members) -> pd.DataFrame:
    data, records = members.data, on_host(members.data)
    if not is_observation(data).any():
        raise ValueError("These records have no samples. Give those rows EVID 0, or use `curves`.")
    subject, fills_design = subject_of_rows(data), np.asarray(is_design(data))
    shared = members.noise_key, np.asarray(members.longest), fills_design
    results = over_tasks(_observed, members.problem, members.everyone, members.everyone, members.etas, shared=shared)
    place = np.arange(len(subject)) - np.asarray(data._start)[subject]
    values, truth = (value_columns(jax.tree.map(lambda x: x[subject, place], each)) for each in results)
    wanted = value_columns(jax.tree.map(np.asarray, wanted_values(records, fills_design)))
    if truth.keys() != values.keys():
        raise ValueError(
            f"The model observes {', '.join(truth)}, but the records do not say which of them each is. Add a DVID "
            "column, or give `study` its times by endpoint."
        )
    rows, slot = np.nonzero(np.column_stack(list(wanted.values())))
    columns, labels = members.labels(rows) | {"TIME": records.time[rows]}, endpoint_labels(members.problem.target, data)
    if len(wanted) > 1:
        columns[ENDPOINT] = np.array(list(wanted))[slot]
    elif labels is not None:
        columns[ENDPOINT] = labels[rows].tolist()
    for name, table in [("IPRED", truth), ("DV", values)]:
        columns[name] = np.column_stack([table[key] for key in wanted])[rows, slot]
    if members.noise_key is None and records.censoring is not None:
        columns["CENS"] = records.censoring.side[rows]
    if members.noise_key is not None and isinstance(members.problem.target, RecordPopulation):
        warn_of_undrawn(np.isnan(columns["DV"]) & ~np.isnan(columns["IPRED"]))
    return pd.DataFrame(
        columns | {name: x[rows] for name, x in covariate_columns(records).items() if name not in columns}
    )
