"""The map between a state as the user writes it and the vector that solvers see."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import limits
from .events import StateKey
from .parameters import require_real


@dataclasses.dataclass(frozen=True)
class Layout:
    keys: tuple[Any, ...] | None  # in the order written; None if the state is one array
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, state: Any) -> "Layout":
        parts = list(state.values()) if isinstance(state, Mapping) else [state]
        if not parts or any(part is None or isinstance(part, Mapping) for part in parts):
            raise TypeError(f"`initial` must return a dict of numbers or arrays, or one array, not {state!r}.")
        layout = cls(tuple(state) if isinstance(state, Mapping) else None, tuple(jnp.asarray(p).shape for p in parts))
        limits.require("states", layout.size, limits.STATES, "Use a coarser model.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def scalar_keys(self) -> list[Any]:
        return [key for key, shape in zip(self.keys or (), self.shapes, strict=False) if not shape]

    def flatten(self, state: Any, source: str) -> Float[Array, " n"]:
        """The state, or its derivative, as a vector. `source` is the user's function that returned it."""
        keys = tuple(state) if isinstance(state, Mapping) else None
        if (keys is None) != (self.keys is None) or set(keys or ()) != set(self.keys or ()):
            raise ValueError(
                f"`{source}` returned {_describe(keys)}, but `initial` returned {_describe(self.keys)}. "
                "Return the same structure from both."
            )
        parts = []
        for key, shape in zip(self.keys or [None], self.shapes, strict=True):
            part = state if self.keys is None else state[key]
            require_real(part, f"`{source}` returned")
            part = jnp.asarray(part, dtype=float)
            if part.shape not in (shape, ()):
                name = "the state" if self.keys is None else repr(key)
                raise ValueError(f"`{source}` gave {name} the shape {part.shape}, but `initial` gave it {shape}.")
            parts.append(jnp.broadcast_to(part, shape).reshape(-1))
        if not 1 < len(parts) == self.size <= 8:
            return jnp.concatenate(parts)
        # For a few scalars, selects compile to faster derivatives than a concatenation does.
        vector = parts[0]
        for i, part in enumerate(parts[1:], start=1):
            vector = jnp.where(jnp.arange(self.size) == i, part, vector)
        return vector

    def unflatten(self, vector: Float[Array, "*batch n"]) -> Any:
        parts, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            parts.append(vector[..., start:end].reshape((*vector.shape[:-1], *shape)))
            start = end
        return parts[0] if self.keys is None else dict(zip(self.keys, parts, strict=True))

    def index(self, state: StateKey) -> int:
        """The place in the vector of a key, of `(key, index)`, or of an index that counts from zero."""
        key, *within = state if isinstance(state, tuple) else (state,)
        if self.keys is not None and key in self.keys:
            part = self.keys.index(key)
        elif self.keys is None and isinstance(state, tuple):
            part, within = 0, list(state)
        elif isinstance(state, int | np.integer) and -self.size <= state < self.size:
            return int(state) % self.size
        else:
            known = f"the states are {', '.join(map(repr, self.keys))}" if self.keys else "the state is one array"
            raise ValueError(f"The model has no state {state!r}: {known}, with indices from 0 to {self.size - 1}.")
        shape = self.shapes[part]
        if len(within) != len(shape) or not all(0 <= i < n for i, n in zip(within, shape, strict=False)):
            example = (*([key] if self.keys else []), *[0] * len(shape))
            raise ValueError(f"{state!r} is not one element of a state of shape {shape}. Write it like {example!r}.")
        return sum(map(math.prod, self.shapes[:part])) + (int(np.ravel_multi_index(within, shape)) if shape else 0)


def _describe(keys: tuple[Any, ...] | None) -> str:
    return "one array" if keys is None else f"the states {', '.join(map(repr, keys))}"
