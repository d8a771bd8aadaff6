"""NumPy constants that serve programs of both precisions.

JAX remembers the converted form of a NumPy array by its identity alone. An array that was first met with 64-bit types
off would stay rounded to float32 in every later program: a solver's tableau, or a matrix of the user's.
"""

import functools
import weakref

import jax
import numpy as np
from jax._src import dtypes, literals  # JAX has no public way to this


@functools.cache
def convert_by_precision() -> None:
    """From now on, JAX remembers one converted form of each array for each precision."""
    converted: weakref.WeakValueDictionary[tuple[int, np.dtype], np.ndarray] = weakref.WeakValueDictionary()

    def convert(array: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype
        result = converted.get(key)
        if result is None:
            result = converted[key] = literals.TypedNdArray(np.asarray(array, dtype))
            # Another array may get this identity. The callback is let go with `result`, so none pile up.
            expiry = weakref.finalize(array, converted.pop, key, None)
            weakref.finalize(result, expiry.detach)
        return result

    dtypes.register_canonicalize_value_handler(np.ndarray, convert)
