"""Simulations for the records of a data set."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._core.autodiff import call_sequentially
from .._core.matrices import cholesky, product
from .._core.status import Report, Status
from .._core.trees import is_traced
from .._flows.entry import run
from .._flows.options import SolveOptions
from .._likelihood.earlier_records import OBSERVATION_FIELDS, fields_in_equations
from .._likelihood.endpoints import draw_numbers, in_data_structure
from .._model.data import Data, in_table_order, is_design, subject_count
from .._model.discrete import NO_EVENT, TimeToEvent
from .._model.last import lasts_of
from .._model.omega import Omega, effect_covariance
from .._model.parameters import as_float
from .._model.population import (
    Mixture,
    Target,
    effect_count,
    first_covariates,
    in_subpopulation,
    omega_of,
    proportions_of,
)
from .._model.records import SEED, Records, Subject, wanted_values, with_covariate
from .._population.estimator import key_data
from .._population.joint import Effects, Individual
from .._timeline.time_varying_model import RecordPopulation
from .predict import on_all_rows
from .problem import Problem, problem_without_likelihood
from .subjects import checked, over_subjects

_ATTEMPTS = 64  # at a draw from a truncated distribution


def _each(function: Callable[[Any, int], Array], distributions: PyTree) -> PyTree:
    if isinstance(distributions, Mapping):
        return {name: function(each, number) for number, (name, each) in enumerate(distributions.items())}
    return function(distributions, -1)


def _draws(distributions: PyTree, key: PRNGKeyArray) -> PyTree:
    def draw(distribution: Any, number: int) -> Array:
        if not hasattr(distribution, "sample"):
            raise TypeError(f"`simulate` needs a distribution with `sample(key)`, and {distribution!r} has none.")
        return as_float(distribution.sample(key if number < 0 else jax.random.fold_in(key, number)))

    return _each(draw, distributions)


def _truncated_draws(distributions: PyTree, key: PRNGKeyArray, limit: Array, from_below: Array) -> PyTree:
    """The first of many draws that lies on the right side of `limit`. If none does, the mass is next to the limit."""

    def first_inside(draws: Array) -> Array:
        inside = ~jnp.where(from_below, draws < limit, draws > limit)
        chosen = jnp.take_along_axis(draws, jnp.argmax(inside, axis=0)[None], axis=0)[0]
        return jnp.where(jnp.any(inside, axis=0), chosen, limit)

    attempts = jax.vmap(lambda key: _draws(distributions, key))(jax.random.split(key, _ATTEMPTS))
    return jax.tree.map(first_inside, attempts)


def with_records(individual: Individual, records: Records) -> Individual:
    subject = individual.subject
    return Individual(individual.target, Subject(records, subject.count, subject.t0), individual.options)


def _one_pass(individual: Individual, eta: Effects, ys: Array, key: PRNGKeyArray, truncation: PyTree) -> PyTree:
    """Draws on the rows that have a value, each given the values that the rows before it have now."""
    subject_model, records = individual.subject_model(eta), individual.subject.records
    ending: list[Any] = []  # the keys of the endpoints whose first event is their last

    def draw(distributions: PyTree, number: Array, truncation: tuple[Array, Array] | None) -> PyTree:
        named = distributions.items() if isinstance(distributions, Mapping) else [(None, distributions)]
        ending[:] = [name for name, each in named if isinstance(each, TimeToEvent) and not each.repeated]
        own = jax.random.fold_in(key, number)
        return _draws(distributions, own) if truncation is None else _truncated_draws(distributions, own, *truncation)

    by_endpoint = on_all_rows(
        draw, subject_model, individual.subject, ys, draw_numbers(subject_model, records), truncation
    )
    draws = in_data_structure(subject_model, records, by_endpoint)
    if jax.tree.map(jnp.shape, draws) != jax.tree.map(jnp.shape, records.values):
        given, held = (jax.tree.map(lambda x: x.shape[1:], each) for each in (draws, records.values))
        raise ValueError(
            f"The model gives values of shape {given} at each time, but the data hold {held}. Make them match; a "
            "replicate is a repeated time."
        )
    for endpoint in individual.endpoints():
        if endpoint.output.key in ending:
            own = endpoint.output.pick(by_endpoint)
            happened = ~jnp.isnan(endpoint.values) & (own != NO_EVENT)
            own = jnp.where(jnp.cumsum(happened, axis=0) > happened, jnp.nan, own)
            key_of_endpoint, others = endpoint.output.key, by_endpoint if isinstance(by_endpoint, dict) else {}
            by_endpoint = own if key_of_endpoint is None else others | {key_of_endpoint: own}
    if ending:
        draws = in_data_structure(subject_model, records, by_endpoint)
    return draws


def subject_draws(
    individual: Individual, eta: Effects, key: PRNGKeyArray, fills_design: Array, truncated: bool
) -> tuple[PyTree, Report]:
    """A model that reads its last observation is run again with the same random numbers until no value changes.

    No row depends on a later one, so each pass settles at least one more.
    """
    records, truncation = individual.subject.records, None
    if truncated and records.censoring is not None and records.censoring.limit is not None:
        side, limit = records.censoring.side, records.censoring.limit
        truncation = limit, jnp.where(side == 0, limit <= records.values, side > 0)
    wanted = wanted_values(records, fills_design)

    def holding(values: PyTree) -> Individual:
        values = jax.tree.map(lambda here, x: jnp.where(here, jnp.nan_to_num(x), jnp.nan), wanted, values)
        return with_records(individual, dataclasses.replace(records, values=values))

    def drawn(values: PyTree, solved: tuple[Array, Report] | None) -> tuple[PyTree, Report]:
        now = holding(values)
        ys, report = solved or now.states(eta)
        draws = _one_pass(now, eta, ys, key, truncation)
        return jax.tree.map(lambda here, x: jnp.where(here, x, jnp.nan), wanted, draws), report

    first = holding(records.values)
    solved = first.states(eta)
    result = drawn(records.values, solved)
    subject_model = first.subject_model(eta)
    if not lasts_of(subject_model):
        return result
    known = None if fields_in_equations(subject_model) & OBSERVATION_FIELDS else solved

    def again(state: tuple[Array, tuple[PyTree, Report]]) -> tuple[Array, tuple[PyTree, Report]]:
        before = state[1][0]
        values, report = drawn(before, known)
        same = jax.tree.map(lambda a, b: jnp.array_equal(a, b, equal_nan=True), before, values)
        return jnp.where(jnp.all(jnp.array(jax.tree.leaves(same))), 0, state[0] - 1), (values, report)

    return lax.while_loop(lambda state: state[0] > 0, again, (jnp.asarray(len(records.time)), result))[1]


def with_own_draws(individual: Individual, key: PRNGKeyArray, longest: ArrayLike) -> tuple[Individual, Array]:
    """With a drawn subpopulation, and with a seed for a population that draws for itself; and whether that failed.

    No subject has more than `longest` records, so no record draws from the same key.
    """
    target, records = individual.target, individual.subject.records
    choice_key, seed_key = jax.random.split(jax.random.fold_in(key, longest))
    failed = jnp.asarray(False)
    if isinstance(target, Mixture):
        proportions = proportions_of(target, first_covariates(records))
        failed = jnp.any(proportions < 0) | ~(jnp.abs(jnp.sum(proportions) - 1) < 1e-5)
        records = in_subpopulation(records, jnp.sum(jax.random.uniform(choice_key) >= jnp.cumsum(proportions)[:-1]))
    if isinstance(target, RecordPopulation):
        records = with_covariate(records, SEED, jax.random.bits(seed_key, dtype=jnp.uint32))
    return with_records(individual, records), failed


@eqx.filter_jit
def _correlated(normal: Array, omega: Omega) -> Array:
    """An effect whose variance has been set to zero is zero."""
    covariance = effect_covariance(omega)
    is_zero = jnp.diag(covariance) == 0
    return product(jnp.where(is_zero[None], 0.0, normal), cholesky(covariance + jnp.diag(is_zero)).T)


def drawn_effects(target: Target, data: Data, key: PRNGKeyArray) -> Array:
    etas, omega = jax.random.normal(key, (subject_count(data), effect_count(target))), omega_of(target)
    return etas if omega is None or not omega.names else _correlated(etas, omega)


@eqx.filter_jit
def simulated(problem: Problem, key: Any, truncated: bool = False) -> tuple[PyTree, Report]:
    """Drawn values in the structure of the records' own. `key` is raw key data. If `truncated`, LIMIT bounds them."""
    data = problem.data
    effects_key, noise_key = jax.random.split(jax.random.wrap_key_data(key))
    etas = drawn_effects(problem.target, data, effects_key)

    def by_subject(inputs: tuple[Problem, Array, Array]) -> tuple[PyTree, Report]:
        problem, etas, key = inputs
        fills_design = is_design(problem.data)

        def one(number: Array, eta: Array) -> tuple[PyTree, Report]:
            own = jax.random.fold_in(jax.random.wrap_key_data(key), number)
            individual, failed = with_own_draws(problem.individual(number), own, data._longest)
            draws, report = subject_draws(individual, eta, own, fills_design, truncated)
            return draws, report.unless(failed, Status.BAD_PROPORTIONS)

        return over_subjects(one, problem.options, problem.numbers, etas)

    inputs = problem, etas, jax.random.key_data(noise_key)
    draws, reports = call_sequentially(by_subject, inputs, problem.options.serial)
    return in_table_order(data, draws), reports


def warn_of_undrawn(is_empty: np.ndarray) -> None:
    if is_empty.any():
        warnings.warn("Records under F_FLAG stay empty, unless code at ICALL=4 draws their DV.", stacklevel=3)


def simulate(target: Target, data: Data, key: PRNGKeyArray | int, **options: Unpack[SolveOptions]) -> Data:
    """The same records with drawn subpopulations, random effects and observations, none of them censored.

    Missing values stay missing, unless all are: such data are a design, and each observation row gets a value.

    Returns:
        New `Data`, ready to be fitted.
    """
    problem = problem_without_likelihood(target, data, options)
    values = checked(*run(simulated, problem, key_data(key)), data, problem.options)
    if isinstance(target, RecordPopulation) and not is_traced((values, data)):
        warn_of_undrawn(np.isnan(values) & ~np.isnan(data._records.values))
    return eqx.tree_at(
        lambda data: (data._records.values, data._records.censoring), data, (values, None), is_leaf=lambda x: x is None
    )
