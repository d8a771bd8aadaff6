"""Division whose derivatives in any number of directions cost one more division.

    q = x / y,        dq = (dx - q dy) (1 / y).

JAX's own rule divides each tangent, and a division takes as long as ten products. The value is `x / y` itself.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jaxtyping import Array

from .batching import register_batching


def _jvp(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = values, tangents
    quotient, reciprocal = quotient_p.bind(x, y), quotient_p.bind(lax.full_like(y, 1), y)
    if type(dy) is not ad.Zero:
        dx = -quotient * dy if type(dx) is ad.Zero else dx - quotient * dy
    return quotient, dx * reciprocal


quotient_p = Primitive("jaxode_quotient")
quotient_p.def_impl(lax.div)
quotient_p.def_abstract_eval(lambda x, y: lax.div_p.abstract_eval(x, y)[0])
ad.primitive_jvps[quotient_p] = _jvp
register_batching(quotient_p, lambda values, axes: (jax.vmap(lax.div, tuple(axes))(*values), 0))
mlir.register_lowering(quotient_p, mlir.lower_fun(lax.div, multiple_results=False))
