"""The logarithm of the posterior density of the unconstrained coordinates `z`. With the parameters `p(z)`, it is

-nll(p) + log prior(p) + log |det dp / dz|.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._evaluation.nll import subject_terms
from ..._evaluation.problem import Problem
from ..._model.data import observation_count
from ..fitting.coordinates import coordinates_of
from ..fitting.options import NO_OBSERVATIONS
from ..fitting.setup import problem_for_search
from ..optimisers.namespace import expand
from .measure import Measure, measure_of, support_of
from .specification import Specification
from .transform import Transform, transform_of


class Density(NamedTuple):
    problem: Problem
    measure: Measure
    transform: Transform

    def __call__(self, z: Float[Array, " free"]) -> tuple[Float[Array, ""], Float[Array, " free"], Int[Array, ""]]:
        """The value, which is minus infinity at a point to reject; its gradient; and the status of a failed solve.

        Conditional modes are searched as by `nll`, so the value does not depend on the points that came before.
        """
        coordinates = self.transform.coordinates

        def without_likelihood(z: Array) -> tuple[Array, Array]:
            values, log_jacobian = self.transform(z)
            return values, self.measure.log_density(values) + log_jacobian

        (values, log_prior), pullback = jax.vjp(without_likelihood, z)
        by = tuple(leaf.position for leaf in coordinates.free_leaves)
        terms = subject_terms(self.problem._replace(target=coordinates.target(values)), by)
        by_values = expand(coordinates.in_free_leaves, -jnp.sum(jnp.asarray(terms.gradient), axis=0), 0.0)
        (gradient,) = pullback((by_values.astype(values.dtype), jnp.ones_like(log_prior)))
        value, status = log_prior - jnp.sum(terms.value), jnp.max(terms.report.status)
        usable = (status == 0) & jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        return jnp.where(usable, value, -jnp.inf), gradient, jnp.where(jnp.isfinite(log_prior), status, 0)


def density_of(specification: Specification) -> Density:
    target, data, priors, fixed, bounds, method, likelihood, _ = specification
    problem = problem_for_search(target, data, method, likelihood)
    if not observation_count(data):
        raise ValueError(NO_OBSERVATIONS)
    coordinates = coordinates_of(problem.target, fixed, bounds)
    if not coordinates.names:
        raise ValueError("All parameters are fixed, so there is nothing to sample.")
    measure = measure_of(priors, coordinates)
    return Density(problem, measure, transform_of(coordinates, *support_of(priors, coordinates)))
