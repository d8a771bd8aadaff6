"""Whether a model asks to be solved in float32."""

import functools
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.hints import users_code
from .covariate_effects import without_covariate_effects
from .model import Model
from .omega import Omega
from .population import Target, Varied


def _all_single(leaves: list[Any]) -> bool:
    """Whether some are float32, and none is float64. A Python number, traced or not, is neither."""
    kinds = {x.dtype for x in leaves if hasattr(x, "dtype") and not getattr(x, "weak_type", False)}
    return np.dtype("float32") in kinds and np.dtype("float64") not in kinds


@functools.lru_cache(maxsize=256)
def _starts_single(structure: Any, leaves: tuple[Hashable, ...]) -> bool:
    """Of a model with shapes in place of arrays."""
    shapes, static = eqx.partition(structure.unflatten(leaves), lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))

    def starts_single(arrays: Model) -> bool:
        return _all_single(jax.tree.leaves(eqx.combine(arrays, static).initial()))

    with users_code():
        return eqx.filter_eval_shape(starts_single, shapes)


def is_single(target: Target) -> bool:
    """Whether its arrays are float32, apart from an `Omega`, or else its initial state is."""
    target = without_covariate_effects(target)
    if isinstance(target, Varied):
        return is_single(target.model)
    leaves, structure = jax.tree.flatten(target, is_leaf=lambda node: isinstance(node, Omega))
    if _all_single(leaves):
        return True
    if not isinstance(target, Model) or type(target)._lowered is not Model._lowered:
        return False
    leaves, structure = jax.tree.flatten(target)
    shapes = (
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=getattr(x, "weak_type", False)) if eqx.is_array(x) else x
        for x in leaves
    )
    return _starts_single(structure, tuple(shapes))
