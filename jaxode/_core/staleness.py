"""Forgetting compiled programs when a global, a closure or a class that the user's code reads has changed.

JAX knows a model's code by its class, and would go on with the constants that it saw first.
"""

import types
import weakref
from typing import Any

import jax
from jaxtyping import PyTree

from .captured import is_library, state_of

_KNOWN: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def forget_stale_programs(tree: PyTree) -> None:
    """Look at the classes and functions in `tree`, and at the classes that those refer to.

    Programs are built from compiled parts that other models may share, so all of JAX's caches go.
    """
    waiting: list[Any] = []

    def note(node: object) -> bool:
        waiting.extend([node] if isinstance(node, types.FunctionType) else type(node).__mro__)
        return False

    jax.tree.leaves(tree, is_leaf=note)
    seen, is_stale = set(), False
    while waiting:
        code = waiting.pop()
        if code not in seen and not is_library(code.__module__):
            seen.add(code)
            state, classes = state_of(code)
            is_stale |= _KNOWN.get(code, state) != state
            _KNOWN[code] = state
            waiting += classes
    if is_stale:
        jax.clear_caches()
