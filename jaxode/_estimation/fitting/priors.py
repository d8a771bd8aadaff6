"""Prior distributions of parameters."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, all_leaves
from jaxtyping import Array, ArrayLike

from ..._core.trees import is_traced
from ..._model.parameters import elements_named
from ..optimisers.namespace import Vector
from .coordinates import Coordinates
from .options import Prior


class Penalty(eqx.Module):
    """Minus the log of the prior density of all elements on the natural scale. The priors' arrays are its leaves."""

    log_densities: tuple[Callable[[ArrayLike], Array], ...]
    elements: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # to which each applies

    def __call__(self, values: Vector) -> Array:
        terms = zip(self.log_densities, self.elements, strict=True)
        return -sum((jnp.sum(log_density(values[np.array(index)])) for log_density, index in terms), jnp.zeros(()))


def _log_prob(prior: Prior, value: ArrayLike) -> Array:
    return prior.log_prob(value)


def penalty_of(priors: Mapping[str, Prior], coordinates: Coordinates) -> Penalty:
    log_densities, elements = [], []
    for name, prior in priors.items():
        index = np.flatnonzero(elements_named(name, coordinates.leaves, coordinates.labels))
        if not hasattr(prior, "log_prob"):
            raise TypeError(f"The prior of {name} must be a distribution, such as `jaxode.Normal(0, 1)`.")
        if not is_traced((prior, coordinates.values)):
            at_start = prior.log_prob(coordinates.values[index])
            if not is_traced(at_start) and not np.all(np.isfinite(at_start)):
                raise ValueError(f"The prior of {name} has no density at its starting value. Start it elsewhere.")
        # A prior that is no pytree may have no hash either, but its method has one.
        log_densities.append(Partial(prior.log_prob) if all_leaves([prior]) else Partial(_log_prob, prior))
        elements.append(tuple(index.tolist()))
    return Penalty(tuple(log_densities), tuple(elements))


class Priors:
    """The `penalty` and its gradient, on the host."""

    def __init__(self, priors: Mapping[str, Prior], coordinates: Coordinates) -> None:
        self.names = list(priors)
        self.penalty = penalty_of(priors, coordinates)
        self._compiled = jax.jit(jax.value_and_grad(self.penalty.__call__))

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.names:
            return 0.0, np.zeros_like(values)
        value, gradient = self._compiled(values)
        return float(value), np.asarray(gradient)
