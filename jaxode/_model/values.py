"""`with_values`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._core.trees import is_traced, select_leaves
from .model import Model
from .omega import Omega
from .parameters import elements_named, labels_of, parameters, with_array_parameters
from .population import Population

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T", bound=Model | Population)

_NO_PARAMETERS = ("converged", "objective", "slope", "sample")  # the other columns of tables of estimates


def _require_covariance_matrices(target: Model | Population) -> None:
    """An effect may be turned off by a variance of zero, if its covariances are zero too."""
    for leaf in parameters(target):
        if isinstance(leaf.owner, Omega) and leaf.name.endswith(".variances"):
            matrix, name = np.asarray(leaf.owner.matrix), leaf.name.removesuffix(".variances")
            is_used = matrix.any(axis=0)
            if is_used.any() and not np.linalg.eigvalsh(matrix[np.ix_(is_used, is_used)])[0] > 0:
                raise ValueError(
                    f"With these values, {name} is no covariance matrix. No variance may be negative, and each "
                    "covariance must be zero or smaller than the product of its two standard deviations."
                )


def with_values(target: T, values: "Mapping[str, Any] | pd.Series") -> T:
    """The model or population with other values of some parameters.

    Args:
        target: A model or a population.
        values: By label, as in `Fit.table`: a dict, a column such as `fit.table.estimate`, or a row of `bootstrap`,
            `sample_estimates`, `starts` or `history`. The name of an array sets all its elements.

    Returns:
        A copy. The parameters that `values` does not name stay as they are.

    Example:
        >>> population = jo.with_values(jo.vary(jo.models.OneCompartment(), cl=0.1), {"cl": 2.0, "omega[cl]": 0.3})
        >>> print(population.cl, population.omega.variances)
        2.0 [0.3]
    """
    if not isinstance(target, Model | Population):
        raise TypeError(f"`with_values` takes a model or a population, such as `fit.model`, not {type(target)}.")
    if not hasattr(values, "items") or getattr(values, "ndim", 1) != 1:
        raise TypeError("`values` must be a dict, or one row or column of a table, such as `table.iloc[0]`.")
    target = with_array_parameters(target)
    leaves = parameters(target)
    labels = labels_of(leaves)
    given = {str(name): x for name, x in values.items() if name in labels or name not in _NO_PARAMETERS}
    if not given:
        return target
    xp = jnp if is_traced((target, given)) else np
    elements = [element for leaf in leaves for element in xp.ravel(xp.asarray(leaf.value))]
    places = {label: [place] for place, label in enumerate(labels)}
    for name, value in given.items():
        chosen = places.get(name) or np.flatnonzero(elements_named(name, leaves, labels)).tolist()
        new = xp.ravel(xp.asarray(value, float))
        if len(new) not in (1, len(chosen)) or (xp is np and np.isnan(new).any()):
            count = "one number" if len(chosen) == 1 else f"one number, or {len(chosen)}"
            raise ValueError(f"{name} needs {count}, not {value!r}.")
        for place, element in zip(chosen, xp.broadcast_to(new, (len(chosen),)), strict=True):
            elements[place] = element
    parts = xp.split(xp.asarray(elements), np.cumsum([np.size(leaf.value) for leaf in leaves])[:-1])
    arrays = [part.reshape(leaf.value.shape).astype(leaf.value.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    target = select_leaves(target, [leaf.position for leaf in leaves])[1](jax.device_put(arrays))
    if xp is np:
        _require_covariance_matrices(target)
    return target
