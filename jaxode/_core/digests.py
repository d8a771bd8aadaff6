"""A digest of a traced function that is the same in every process, and differs if anything in the function does."""

import enum
import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .captured import is_library
from .jaxprs import equations_of


class Undescribable(Exception):
    """There is a part, such as a callback or a derivative rule, whose content cannot be compared."""


def described(value: Any) -> str:
    """Text that tells a value from every other. An array enters with all its bytes."""
    if hasattr(getattr(value, "jaxpr", value), "eqns"):
        return _of_jaxpr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array) or hasattr(value, "__array__"):
        try:
            array = np.asarray(value)
        except TypeError:  # it is traced, or a key
            raise Undescribable from None
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(value, tuple | list):
        return f"{type(value).__name__}({','.join(map(described, value))})"
    if isinstance(value, dict):
        return described(list(value.items()))
    text = repr(value)
    is_code = callable(value) and not isinstance(value, type | enum.Enum | jax.sharding.Mesh)
    if is_code or not is_library(type(value).__module__) or " at 0x" in text or "..." in text:
        raise Undescribable
    # The order of a set changes from one process to the next.
    return re.sub(r"(?<=frozenset\(\{).*?(?=\}\))", lambda match: ", ".join(sorted(match[0].split(", "))), text)


def _of_jaxpr(closed: Any) -> str:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def name(each: Any) -> Any:
        return described(each.val) if isinstance(each, Literal) else numbers.setdefault(each, len(numbers))

    def names(variables: Any) -> list[str]:
        return [f"{name(each)}:{each.aval}" for each in variables]

    lines = [described(list(getattr(closed, "consts", ()))), names([*jaxpr.constvars, *jaxpr.invars])]
    for equation in equations_of(closed):
        if equation.effects or equation.primitive.name.startswith("custom_"):
            raise Undescribable
        parameters = described(dict(sorted(equation.params.items())))
        lines.append([equation.primitive.name, parameters, names(equation.invars), names(equation.outvars)])
    return hashlib.sha256(repr([*lines, names(jaxpr.outvars)]).encode()).hexdigest()
