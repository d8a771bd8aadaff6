"""Predictions and simulations for the records of a data set."""

from collections.abc import Mapping
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._core.autodiff import call_sequentially, differentiable, pullback_of
from .._core.matrices import cholesky, product
from .._core.status import Report
from .._flows.entry import run
from .._flows.options import SolveOptions
from .._likelihood.endpoints import by_row, draw_numbers, in_data_structure
from .._model.data import Data, in_file_order, in_table_order, subject_count
from .._model.model import Model
from .._model.omega import effect_covariance, effect_labels
from .._model.parameters import as_float
from .._model.population import Target, effect_count, omega_of
from .._population.estimator import key_data
from .._timeline.observe import observed, predictions
from .problem import Problem, problem_without_likelihood
from .subjects import checked, over_subjects

Etas = Float[Array, "subjects effects"]
_ATTEMPTS = 64  # at a draw from a truncated distribution


def _draws(distributions: PyTree, key: PRNGKeyArray) -> PyTree:
    if isinstance(distributions, Mapping):
        pairs = enumerate(distributions.items())
        return {name: _draws(each, jax.random.fold_in(key, number)) for number, (name, each) in pairs}
    if not hasattr(distributions, "sample"):
        raise TypeError(f"`simulate` needs a distribution with `sample(key)`, and {distributions!r} has none.")
    return as_float(distributions.sample(key))


def _truncated_draws(distributions: PyTree, key: PRNGKeyArray, limit: Array, from_below: Array) -> PyTree:
    """The first of many draws that lies on the right side of `limit`. If none does, the mass is next to the limit."""

    def first_inside(draws: Array) -> Array:
        inside = ~jnp.where(from_below, draws < limit, draws > limit)
        chosen = jnp.take_along_axis(draws, jnp.argmax(inside, axis=0)[None], axis=0)[0]
        return jnp.where(jnp.any(inside, axis=0), chosen, limit)

    attempts = jax.vmap(lambda key: _draws(distributions, key))(jax.random.split(key, _ATTEMPTS))
    return jax.tree.map(first_inside, attempts)


def _by_subject(
    problem: Problem, etas: Etas, key: Array | None = None, truncated: bool = False
) -> tuple[PyTree, Report]:
    """Predictions, or with a `key` draws, padded to one length for all subjects."""

    def one(number: Array, eta: Array) -> tuple[PyTree, Report]:
        individual = problem.individual(number)
        subject_model, records = individual.subject_model(eta), individual.subject.records
        ys, report = individual.states(eta)
        layout = subject_model.layout

        def row(model: Model, t: Array, y: Array, draw: Array, truncation: tuple[Array, Array] | None) -> PyTree:
            if key is None:
                return observed(model, layout, t, y, predictions)
            own = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(key), number), draw)
            if truncation is None:
                return observed(model, layout, t, y, lambda distributions: _draws(distributions, own))
            return observed(
                model, layout, t, y, lambda distributions: _truncated_draws(distributions, own, *truncation)
            )

        # Padding repeats the last state, since `observe` may have no finite derivative at zero.
        ys = jnp.where(individual.subject.present[:, None], ys, ys[individual.subject.count - 1][None])
        truncation = None
        if truncated and records.censoring is not None and records.censoring.limit is not None:
            side, limit = records.censoring.side, records.censoring.limit
            truncation = limit, jnp.where(side == 0, limit <= records.values, side > 0)
        results = subject_model.map(row, records.time, ys, draw_numbers(subject_model, records), truncation)
        return in_data_structure(subject_model, records, results), report

    return over_subjects(one, problem.options, problem.numbers, etas)


@eqx.filter_jit
def predicted(problem: Problem, etas: Etas) -> tuple[PyTree, Report]:
    def function(pair: tuple[Problem, Etas], reversible: bool = False) -> tuple[PyTree, Report]:
        problem, etas = pair
        results, reports = _by_subject(problem._replace(options=problem.options.replace(reversible=reversible)), etas)
        return in_file_order(problem.data, results), reports

    pullback = pullback_of(lambda pair: function(pair, True))
    return differentiable(function, pullback, (problem, etas), serial=problem.options.serial)


def effects_table(target: Target, data: Data, etas: Any) -> Etas:
    """The argument `etas` of `predict` as an array."""
    shape, omega = (subject_count(data), effect_count(target)), omega_of(target)
    if etas is None:
        return as_float(np.zeros(shape))
    if hasattr(etas, "loc") and omega is not None:
        try:
            etas = etas.loc[data.ids, effect_labels(omega)].to_numpy()
        except KeyError as error:
            raise ValueError(f"`etas` needs a row for each ID and a column for each effect: {error.args[0]}") from None
    if np.shape(etas) != shape:
        raise ValueError(f"`etas` needs the shape {shape}, for subjects and effects, not {np.shape(etas)}.")
    return as_float(etas)


def predict(target: Target, data: Data, *, etas: Any = None, **options: Unpack[SolveOptions]) -> Any:
    """One prediction for each record, dose rows too, in file order.

    With several endpoints, each record gets its own. Where the data do not say which that is, the result has the
    structure that `observe` returns.

    Args:
        target: A model or a population.
        data: The records.
        etas: Each subject's random effects, such as `fit.etas`. They are zero by default.
        options: The solve options.

    Returns:
        An array with a first axis for the records, or a dict of them by endpoint.

    Example:
        >>> data = jo.read_data({"TIME": [0, 10], "AMT": [100, 0], "DV": [None, 4.0]})
        >>> print(np.round(jo.predict(jo.models.OneCompartment(cl=1.0, v=10.0), data).tolist(), 2))
        [10.    3.68]
    """
    problem = problem_without_likelihood(target, data, options)
    results, reports = run(predicted, problem, effects_table(problem.target, data, etas))
    return checked(results, reports, data, problem.options)


@eqx.filter_jit
def simulated(problem: Problem, key: Any, truncated: bool = False) -> tuple[PyTree, Report]:
    """Drawn values in the structure of the records' own. `key` is raw key data. If `truncated`, LIMIT bounds them."""
    target, data = problem.target, problem.data
    effects_key, noise_key = jax.random.split(jax.random.wrap_key_data(key))
    etas = jax.random.normal(effects_key, (subject_count(data), effect_count(target)))
    omega = omega_of(target)
    if omega is not None and omega.names:
        etas = product(etas, cholesky(effect_covariance(omega)).T)
    inputs = problem, etas, jax.random.key_data(noise_key), truncated
    draws, reports = call_sequentially(lambda inputs: _by_subject(*inputs), inputs, problem.options.serial)
    draws = in_table_order(data, draws)
    records = data._records
    if jax.tree.map(jnp.shape, draws) != jax.tree.map(jnp.shape, records.values):
        raise ValueError(
            f"The model gives values of shape {jax.tree.map(jnp.shape, draws)}, but the data hold "
            f"{jax.tree.map(jnp.shape, records.values)}. Make them match; a replicate is a repeated time."
        )
    is_design = ~jnp.any(jnp.array([jnp.any(~jnp.isnan(column)) for column in jax.tree.leaves(records.values)]))
    sampled = jnp.ones(len(records.time), bool) if records.sampled is None else records.sampled

    def fill(draw: Array, old: Array) -> Array:
        return jnp.where(~jnp.isnan(old) | (is_design & by_row(sampled, old)), draw, jnp.nan)

    return jax.tree.map(fill, draws, records.values), reports


def simulate(target: Target, data: Data, key: PRNGKeyArray | int, **options: Unpack[SolveOptions]) -> Data:
    """The same records with drawn random effects and observations, none of them censored.

    Missing values stay missing, unless all are: such data are a design, and each observation row gets a value.

    Returns:
        New `Data`, ready to be fitted.
    """
    problem = problem_without_likelihood(target, data, options)
    values = checked(*run(simulated, problem, key_data(key)), data, problem.options)
    return eqx.tree_at(
        lambda data: (data._records.values, data._records.censoring), data, (values, None), is_leaf=lambda x: x is None
    )
