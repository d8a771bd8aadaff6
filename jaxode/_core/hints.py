"""Advice on what JAX cannot trace in a model's own code."""

import contextlib
from collections.abc import Iterator

import jax

_ADVICE = (
    "jaxode traces a model's methods with JAX, so parameters, states, covariates and the time have no values yet. "
    "Write `jnp.where(condition, a, b)` for `if`, and take functions from `jax.numpy`, not from `numpy` or `math`."
)


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        if _ADVICE not in getattr(error, "__notes__", ()):
            error.add_note(_ADVICE)
        raise
