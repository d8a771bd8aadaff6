"""The likelihood at the optimum of its inner parameters, for a model without random effects.

The states do not depend on an inner parameter, and given the states of all subjects its optimum `s(p)` has a closed
form. The objective of the other, outer, parameters `p` is then `nll(p, s(p))`. One program solves all subjects, works
out `s`, and evaluates the ordinary density there, so no subject is solved twice.

Derivatives pass through `s(p)`. Where `nll` is smooth, that adds nothing to the gradient, since the slope by `s` is
zero or `s` is at a bound. It does add to the Hessian, and to the gradient at a median, which lies on a kink.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.autodiff import Positions, deferred, differentiable_scalar
from .._core.status import Report, Status, nan_where
from .._core.trees import ravel, select_leaves, split, stop_gradient
from .._flows.entry import run
from .._flows.options import SolveOptions
from .._likelihood.density import density_report, log_densities
from .._model.data import Data
from .._model.parameters import parameter_positions
from .._model.population import Target
from .._population.joint import Individual
from .problem import Problem, problem_without_likelihood
from .subjects import checked, over_subjects

Values = Float[Array, " parameters"]  # all elements of all parameters, on the natural scale
Copies = Float[Array, "subjects parameters"]  # one for each subject, so that each has a gradient of its own
States = Float[Array, "subjects records states"]

NO_INNER_PARAMETERS = (
    "This problem has no parameter that `hierarchical=True` can solve for, so leave that out. Such a parameter is a "
    "scaling or an offset of an observable that is not in its noise formula, or a factor of a noise formula. It is "
    "estimated, has no prior, and does not enter the dynamics, an initial value or a condition."
)


class InnerProblem(eqx.Module):
    """What a model's method `_inner_problem` returns.

    Attributes:
        kinds: For each element of the parameters, "scaling", "offset" or "noise", or None if it is an outer one.
    """

    kinds: eqx.AbstractVar[tuple[str | None, ...]]

    @property
    def is_inner(self) -> np.ndarray:
        return np.array([kind is not None for kind in self.kinds], bool)

    @property
    def is_noise(self) -> np.ndarray:
        return np.array([kind == "noise" for kind in self.kinds], bool)

    @abc.abstractmethod
    def rows(self, individual_at: Callable[[Array], Individual], values: Array, ys: Array) -> PyTree:
        """What `solve` needs of each record of one subject, whose states are `ys`."""

    @abc.abstractmethod
    def solve(self, rows: PyTree, values: Array) -> Array:
        """The `values` with the inner ones at their optimum, from the rows of all subjects."""


class Terms(NamedTuple):
    """The objective at one point."""

    values: Values  # with the inner ones filled in
    nll: Float[Array, " subjects"]
    report: Report
    gradients: Copies | None = None


class Hierarchy(NamedTuple):
    """A problem with its inner one. Unless it `solves` that, it is the plain objective, by the same program."""

    problem: Problem  # first, so that its leaves keep their positions
    inner: InnerProblem
    solves: Array | bool = True

    @property
    def values(self) -> Values:
        return ravel(self.problem.target, parameter_positions(self.problem.target))[0]

    def _copies(self, values: Values) -> Copies:
        return jnp.broadcast_to(values, (len(self.problem.numbers), len(values)))

    def _individual(self, number: Array, values: Values) -> Individual:
        target = self.problem.target
        return self.problem._replace(target=ravel(target, parameter_positions(target))[1](values)).individual(number)

    def _states(self, number: Array, values: Values) -> tuple[Array, Report]:
        individual = self._individual(number, values)
        return individual.states(individual.zero)

    def _filled(self, copies: Copies, ys: States) -> Copies:
        def rows(number: Array, values: Values, ys: Array) -> PyTree:
            return self.inner.rows(functools.partial(self._individual, number), values, ys)

        by_subject = jax.vmap(rows)(self.problem.numbers, copies, ys)
        optimum = self.inner.solve(jax.tree.map(jnp.ravel, by_subject), stop_gradient(copies[0]))
        return jnp.where((self.inner.is_inner & self.solves)[None], optimum[None], copies)

    def _nll(self, number: Array, values: Values, ys: Array) -> tuple[Array, Report]:
        individual = self._individual(number, values)
        subject_model = individual.subject_model(individual.zero)
        densities = log_densities(subject_model, individual.subject, ys, individual.endpoints())
        return -jnp.sum(densities), density_report(densities, individual.subject)

    def _terms(self, copies: Copies) -> Terms:
        numbers = self.problem.numbers
        ys, solved = over_subjects(self._states, self.problem.options, numbers, copies)
        filled = self._filled(copies, ys)
        nll, observed = jax.vmap(self._nll)(numbers, filled, ys)
        return Terms(filled[0], nll, solved.then(observed))

    def terms(self, values: Values) -> Terms:
        return self._terms(self._copies(values))

    def with_gradients(self, values: Values) -> Terms:
        """With each subject's share of the gradient, in reverse mode."""
        options = self.problem.options.replace(reversible=True)
        reversible = self._replace(problem=self.problem._replace(options=options))

        def total(copies: Copies) -> tuple[Array, Terms]:
            terms = reversible._terms(copies)
            return jnp.sum(terms.nll), terms

        gradients, terms = jax.grad(total, has_aux=True)(self._copies(values))
        # A subject that fails spoils the gradients of all, so one that is not finite is reported only if none has.
        spoilt = ~jnp.isfinite(gradients).all(axis=1) & jnp.all(terms.report.status == 0)
        return terms._replace(report=terms.report.unless(spoilt, Status.BAD_DERIVATIVE), gradients=gradients)


def _total(terms: Terms) -> Array:
    return jnp.where(jnp.any(terms.report.status != 0), jnp.inf, jnp.sum(terms.nll))


def _value(hierarchy: Hierarchy) -> tuple[Array, Report]:
    terms = hierarchy.terms(hierarchy.values)
    return _total(terms), terms.report


def _value_and_gradient(hierarchy: Hierarchy, by: Positions) -> tuple[tuple[Array, list[Array]], Report]:
    positions = parameter_positions(hierarchy.problem.target)
    if not set(by) <= set(positions):
        raise TypeError("A hierarchical likelihood has derivatives by the parameters only, not by the data.")
    terms = hierarchy.with_gradients(hierarchy.values)
    assert terms.gradients is not None
    gradient = nan_where(jnp.any(terms.report.status != 0), jnp.sum(terms.gradients, axis=0))
    parts = dict(zip(positions, split(gradient, select_leaves(hierarchy, positions)[0]), strict=True))
    return (_total(terms), [parts[position] for position in by]), terms.report


@eqx.filter_jit
def hierarchical_total(problem: Problem, inner: InnerProblem) -> tuple[Array, Report]:
    """As `total`, at the optimum of the inner parameters."""
    kinds = jnp.int32, jnp.int32, jnp.result_type(float)
    result_shapes = jnp.zeros(()), Report(*(jax.ShapeDtypeStruct(problem.numbers.shape, kind) for kind in kinds))  # pyright: ignore
    value = functools.partial(deferred, _value, result_shapes)
    return differentiable_scalar(value, _value_and_gradient, Hierarchy(problem, inner), serial=problem.options.serial)


@eqx.filter_jit
def _optimum(problem: Problem, inner: InnerProblem) -> tuple[Values, Report]:
    hierarchy = Hierarchy(problem, inner)
    terms = hierarchy.terms(hierarchy.values)
    return nan_where(jnp.any(terms.report.status != 0), terms.values), terms.report


def _run(
    function: Callable[..., tuple[Array, Report]],
    target: Target,
    data: Data,
    inner: InnerProblem,
    options: SolveOptions,
) -> Array:
    if not inner.is_inner.any():
        raise ValueError(NO_INNER_PARAMETERS)
    problem = problem_without_likelihood(target, data, options)
    return checked(*run(function, problem, inner), data, problem.options)


def hierarchical_nll(target: Target, data: Data, inner: InnerProblem, **options: Unpack[SolveOptions]) -> Array:
    """`nll` at the optimum of the inner parameters, with derivatives of every order. Those by an inner one are zero."""
    return _run(hierarchical_total, target, data, inner, options)


def inner_optimum(target: Target, data: Data, inner: InnerProblem, **options: Unpack[SolveOptions]) -> Values:
    """All parameters, with the inner ones at their optimum."""
    return _run(_optimum, target, data, inner, options)
