"""The prior density on the natural scale: that of the given priors, and that of parameters which have none.

A parameter without a prior is uniform within its bounds. In PEtab version 1 that holds on the estimation scale, on
which the `parameterScale` priors are densities too. A density `q` of `log(p)` is the density `q / p` of `p`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._model.omega import Omega
from ..._model.parameters import elements_named
from ..fitting.coordinates import Coordinates
from ..fitting.options import Prior
from ..fitting.priors import Penalty, penalty_of
from ..optimisers.namespace import Mask, Vector

_REACH = 1e8  # how far from a starting value, in units of its size, the edge of a prior's support is looked for
_NEGLIGIBLE = 1e-30  # an edge that is nearer to zero is at zero
_BISECTIONS = 60  # which narrow the range of `asinh(value / _NEGLIGIBLE)` to its rounding error
_MOST_NAMED = 10


class Measure(NamedTuple):
    """The masks have an entry for each element of each parameter."""

    penalty: Penalty
    has_prior: Mask
    on_log_scale: Mask  # whether its prior, or its being uniform, is a density of the logarithm

    def log_density(self, values: Array) -> Array:
        return -self.penalty(values) - jnp.sum(jnp.log(jnp.where(self.on_log_scale, values, 1.0)))


def _estimated_on_log_scale(coordinates: Coordinates) -> np.ndarray:
    """By the parameter table of a PEtab problem of version 1. No other model has an estimation scale."""
    design = getattr(coordinates.template, "_design", None)
    if design is None or getattr(design, "_version", None) != 1:
        return np.zeros(len(coordinates.labels), bool)
    return np.isin(coordinates.labels, [each.name for each in design.parameters if each.scale != "lin"])


def measure_of(priors: Mapping[str, Prior], coordinates: Coordinates) -> Measure:
    penalty = penalty_of(priors, coordinates)
    has_prior, on_log_scale = np.zeros(len(coordinates.labels), bool), _estimated_on_log_scale(coordinates)
    for name, prior in priors.items():
        chosen = elements_named(name, coordinates.leaves, coordinates.labels)
        has_prior[chosen] = True
        on_log_scale[chosen] = getattr(prior, "change", None) == "scaled"
    return Measure(penalty, has_prior, on_log_scale & coordinates.free)


def _edge(prior: Prior, inside: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Where the prior's density ends on the way from `inside` to `bound`, by bisection; `bound` if it does not."""

    def has_density(values: np.ndarray) -> np.ndarray:
        return np.asarray(prior.log_prob(values)) > -np.inf

    reach = _REACH * np.maximum(np.abs(inside), 1.0)
    outside = np.clip(bound, inside - reach, inside + reach)
    reaches_bound = has_density(np.where(outside == 0, np.sign(inside) * _NEGLIGIBLE, outside))
    if reaches_bound.all():
        return bound
    for _ in range(_BISECTIONS):
        middle = _NEGLIGIBLE * np.sinh((np.arcsinh(inside / _NEGLIGIBLE) + np.arcsinh(outside / _NEGLIGIBLE)) / 2)
        found = has_density(middle)
        inside, outside = np.where(found, middle, inside), np.where(found, outside, middle)
    return np.where(reaches_bound, bound, np.where(np.abs(inside) < _NEGLIGIBLE, 0.0, inside))


@np.errstate(all="ignore")
def support_of(priors: Mapping[str, Prior], coordinates: Coordinates) -> tuple[Vector, Vector]:
    """The bounds, narrowed to where the priors have density, so that no trajectory runs into the edge of one.

    The support of a joint prior need not be a box, so such a prior narrows nothing.
    """
    lower, upper = np.array(coordinates.lower), np.array(coordinates.upper)
    for name, prior in priors.items():
        chosen = elements_named(name, coordinates.leaves, coordinates.labels)
        start = np.asarray(coordinates.values)[chosen]
        if np.size(prior.log_prob(start)) == start.size:
            lower[chosen], upper[chosen] = _edge(prior, start, lower[chosen]), _edge(prior, start, upper[chosen])
    return lower, upper


def has_improper_prior(measure: Measure, coordinates: Coordinates) -> np.ndarray:
    """Which elements are uniform over an infinite range. The variances of its effects bound a covariance."""
    lower, upper = np.asarray(coordinates.lower), np.asarray(coordinates.upper)
    unbounded = np.isinf(upper - lower) | (np.asarray(measure.on_log_scale) & (lower <= 0))
    leaves = coordinates.leaves
    of_covariances = [isinstance(leaf.owner, Omega) and leaf.name.endswith(".covariances") for leaf in leaves]
    is_covariance = np.repeat(of_covariances, [np.size(leaf.value) for leaf in leaves])
    return unbounded & coordinates.free & ~np.asarray(measure.has_prior) & ~is_covariance


def listed(names: list[str]) -> str:
    """For a note."""
    if len(names) > _MOST_NAMED:
        return f"{', '.join(names[:_MOST_NAMED])} and {len(names) - _MOST_NAMED} more"
    return ", ".join(names)


def notes_on_improper_priors(measure: Measure, coordinates: Coordinates) -> list[str]:
    names = np.array(coordinates.labels)[has_improper_prior(measure, coordinates)].tolist()
    if not names:
        return []
    return [
        f"The posterior may be improper, as these have no prior and an infinite range: {listed(names)}. A likelihood "
        "often levels off as a rate grows, and the chains need not show that. Give them `priors` or `bounds`."
    ]
