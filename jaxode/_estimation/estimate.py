"""`estimate`: a whole fit as a JAX function."""

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Unpack, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arguments import choice, count
from .._core.autodiff import call_sequentially, with_rule
from .._core.closures import with_closures
from .._core.status import Status, code, flag, nan_where
from .._core.trees import is_traced, select_leaves
from .._evaluation.etas import conditional_modes
from .._evaluation.problem import Problem
from .._evaluation.subjects import over_subjects
from .._flows.entry import run
from .._model.data import Data, has_observations, subject_count
from .._model.parameters import parameters, with_array_parameters
from .._model.population import Target, effect_count
from .._population.estimator import LikelihoodOptions, Method
from .fitting.coordinates import Bounds, Coordinates, coordinates_of
from .fitting.covariance import covariance_of, on_natural_scale, too_few_subjects
from .fitting.kinks import has_kinked_density, misses_change
from .fitting.options import MOST_ITERATIONS, NO_OBSERVATIONS, CovarianceKind, Prior
from .fitting.priors import Penalty, penalty_of
from .fitting.setup import problem_for_search
from .fitting.traced_objective import TracedObjective
from .fitting.traced_search import SearchState, TracedSearch


class Estimate(eqx.Module):
    """What `estimate` returns; a pytree. Under `vmap`, and with `per_subject`, each array has a first axis more.

    Attributes:
        model: The model or population at the estimates, or at the starting values if the search could not begin.
        nll: The negative log-likelihood, with all constants and without priors. Infinite if the search could not begin.
        converged: Whether the search ended at a minimum.
        status: A `Status`: `SUCCESS` if it converged, and otherwise how it ended or why it could not begin.
        iterations: The number of steps that the search took.
        etas: The conditional modes, with a row for each subject and a column for each random effect.
        covariance: Of the estimated parameters on the natural scale; None unless it was asked for. It is NaN for one
            that is at a bound or that the data do not determine, and throughout if the search has not converged.
        names: The labels of the estimated parameters, in the order of `covariance`.
    """

    model: Any
    nll: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    etas: Float[Array, "subjects effects"]
    covariance: Float[Array, "names names"] | None
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def se(self) -> dict[str, Array]:
        """The standard error of each estimated parameter, by its label."""
        if self.covariance is None:
            raise ValueError('There are no standard errors. Give `estimate` a `covariance`, such as "hessian".')
        errors = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return {name: errors[..., i] for i, name in enumerate(self.names)}


class _Settings(NamedTuple):
    coordinates: Coordinates
    penalty: Penalty
    max_iterations: Array
    covariance: CovarianceKind | None
    per_subject: bool


class _Outcome(NamedTuple):
    """What `retry_if_stiff` looks at."""

    status: Array


def _covariance(kind: CovarianceKind, objective: TracedObjective, end: SearchState) -> Array:
    """On the natural scale. A Hessian that does not predict the gradient nearby spans a kink, and gives none."""
    if not len(end.x):
        return jnp.zeros((0, 0))
    hessian, unusable = None, end.status != Status.SUCCESS.value
    if end.differences is not None:
        _, moves, changes = end.differences
        hessian = changes[:-1] / jnp.diag(moves[:-1])[:, None]
        unusable |= misses_change(hessian, moves[-1], changes[-1])
    matrix = covariance_of(kind, hessian, end.point, objective.box).matrix
    return nan_where(unusable, on_natural_scale(matrix, objective.coordinates, end.point.x)[0])


def _fit(problem: Problem, settings: _Settings) -> tuple[Estimate, _Outcome]:
    """One fit to the subjects of the problem. Its `model` holds only the arrays."""
    coordinates, kind = settings.coordinates, settings.covariance
    objective = TracedObjective(problem, coordinates, settings.penalty, jnp.ones(len(problem.numbers)))
    search = TracedSearch(objective, settings.max_iterations, wants_hessian=kind in ("hessian", "sandwich"))
    x = coordinates.start(settings.max_iterations)
    bad_start = jnp.any(coordinates.starts_outside) | ~jnp.all(jnp.isfinite(x))
    refusal = flag(code(Status.SUCCESS), bad_start, Status.BAD_START)
    refusal = flag(refusal, ~jnp.any(has_observations(problem.data)[problem.numbers]), Status.NO_OBSERVATIONS)
    end = search.run(search.begin(x, refusal))

    final = end.final
    failed = ~jnp.isfinite(final.value)
    model = coordinates.target(jnp.where(failed, coordinates.values, final.values))
    etas, outcome = final.subject_terms.eta, end.status
    if effect_count(model) and not objective.has_modes:  # FO needs none, so they are searched once, at the estimates
        modes, reports = conditional_modes(problem._replace(target=model))
        etas = nan_where(reports.status != 0, modes.eta)
        outcome = flag(outcome, jnp.any(reports.status == Status.STIFF.value), Status.STIFF)
    result = Estimate(
        model=eqx.filter(model, eqx.is_array),
        nll=jnp.where(failed, jnp.inf, final.reported - final.penalty),
        converged=end.status == Status.SUCCESS.value,
        status=end.status,
        iterations=end.iterations,
        etas=nan_where(failed, etas),
        covariance=None if kind is None else _covariance(kind, objective, end),
        names=tuple(coordinates.names),
    )
    return result, _Outcome(outcome)


def _refuse_derivative(*_: object) -> NoReturn:
    raise TypeError(
        "`estimate` has no derivative. Wrap its arguments in `jax.lax.stop_gradient`. The derivative of the least "
        "`nll` is that of `nll` at the estimates, with those held fixed."
    )


@eqx.filter_jit
def _estimate(problem: Problem, settings: _Settings) -> tuple[Estimate, _Outcome]:
    def fits(arguments: tuple[Problem, _Settings]) -> tuple[Estimate, _Outcome]:
        problem, settings = arguments
        if not settings.per_subject:
            return _fit(problem, settings)
        return over_subjects(
            lambda number: _fit(problem._replace(subjects=number[None]), settings), problem.options, problem.numbers
        )

    serial = problem.options.serial
    return with_rule(lambda both: call_sequentially(fits, both, serial), _refuse_derivative, (problem, settings))


def _check_covariance(kind: CovarianceKind, problem: Problem, subjects: int, coordinates: Coordinates) -> None:
    choice("covariance", kind, get_args(CovarianceKind))
    if too_few_subjects(kind, subjects, len(coordinates.names)):
        raise ValueError(f'covariance="{kind}" needs more subjects in a fit than {subjects}. Use "hessian".')
    if kind != "score" and has_kinked_density(problem):
        raise ValueError(
            f'The density of the observations has a kink, so covariance="{kind}" would be wrong. Use "score", or `fit`.'
        )


def _holding(estimates: Target, target: Target) -> Target:
    """The user's own model, with its functions as they were given, at these values of its parameters."""
    values = {leaf.name: leaf.value for leaf in parameters(estimates)}
    target = with_array_parameters(target)
    leaves = parameters(target)
    return select_leaves(target, [leaf.position for leaf in leaves])[1]([values[leaf.name] for leaf in leaves])


def estimate(
    target: Target,
    data: Data,
    *,
    method: Method = "focei",
    fixed: Sequence[str] = (),
    bounds: Bounds | None = None,
    priors: Mapping[str, Prior] | None = None,
    max_iterations: ArrayLike | None = MOST_ITERATIONS,
    covariance: CovarianceKind | None = None,
    per_subject: bool = False,
    **options: Unpack[LikelihoodOptions],
) -> Estimate:
    """Fit a model or a population by the search of `fit`, as a plain JAX function: for `jit`, `vmap` and `shard_map`.

    The starting values, the data, the bounds and the priors' arrays may all be traced. A failed solve raises nothing,
    and a fit that fails affects no other in its batch: see `converged` and `status`. There is no derivative.

    Args:
        target: A model or a population, at the starting values.
        data: The records.
        method: For a population, any method of `nll`.
        fixed: Parameters to leave as they are, beside those declared so.
        bounds: `(lower, upper)` by name, in place of the declared ones. None keeps that side.
        priors: A distribution by name, on the natural scale. The fit then maximises the posterior density.
        max_iterations: The most iterations.
        covariance: `"sandwich"`, `"hessian"`, `"score"`, or None for no standard errors.
        per_subject: Fit each subject on its own. The result then has a first axis in the order of `data.ids`.
        options: As for `nll`. `batching` also decides whether the fits of a `vmap` run in turn or side by side.

    Returns:
        An `Estimate`.

    Example:
        >>> data = jo.read_data({"TIME": [0, 5, 10], "AMT": [100, 0, 0], "DV": [None, 4.0, 2.0]})
        >>> def volume(start):
        ...     model = jo.models.OneCompartment(v=start, proportional=0.0)
        ...     return jo.estimate(model, data, fixed=["additive", "proportional"]).model.v
        >>> print(jax.vmap(volume)(np.array([10.0, 30.0])).round(1))  # 100 / 8, from each start
        [12.5 12.5]
    """
    if isinstance(method, str) and method.lower() == "saem":
        raise ValueError('method="saem" runs on the host. Use `fit`, or here "laplace", "quadrature" or "importance".')
    problem = problem_for_search(with_closures(target), data, method, options)
    if data._count.ndim != 1:
        raise ValueError("These data are a batch. Fit each with `jax.vmap(lambda data: estimate(model, data))`.")
    if not is_traced(data) and not has_observations(data).any():
        raise ValueError(NO_OBSERVATIONS)
    ordered = collections.OrderedDict(bounds or {})  # a later name overrides an earlier one, and JAX sorts a dict
    build = eqx.filter_jit(coordinates_of) if is_traced((problem.target, ordered)) else coordinates_of
    coordinates = build(problem.target, (fixed,) if isinstance(fixed, str) else tuple(fixed), ordered)
    if covariance:
        with jax.numpy_dtype_promotion("standard"):
            _check_covariance(covariance, problem, 1 if per_subject else subject_count(data), coordinates)
    if max_iterations is None:
        max_iterations = MOST_ITERATIONS
    if not isinstance(max_iterations, jax.Array):
        max_iterations = min(count("max_iterations", max_iterations, 0), jnp.iinfo(jnp.int32).max)
    penalty = penalty_of(priors or {}, coordinates)
    limit = jnp.asarray(max_iterations, jnp.int32)
    settings = _Settings(coordinates, penalty, limit, covariance or None, bool(per_subject))
    result = run(_estimate, problem, settings)[0]
    return dataclasses.replace(result, model=_holding(result.model, target))
