"""Powers and roots whose derivatives survive a base of exactly zero.

Before the first dose a concentration is zero whatever the parameters, so the derivative of `c**hill` is zero too. The
chain rule makes it infinity times zero. Here the slope at zero is taken a tiny way off, where it is huge but finite.
Step control and Jacobians would choke on that, so for them it can be made `flat` instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from .hints import users_code

_SINGULAR = (lax.pow_p, lax.sqrt_p, lax.cbrt_p)


def _inner(equation: Any) -> Any:
    return equation.params["jaxpr"] if equation.primitive.name in ("jit", "pjit") else None


def _is_singular(equation: Any) -> bool:
    inner = _inner(equation)
    return equation.primitive in _SINGULAR if inner is None else any(map(_is_singular, inner.eqns))


def _apply(equation: Any, arguments: list[Any], flat: bool) -> list[Any]:
    def bind(*arguments: Any) -> Any:
        return equation.primitive.bind(*arguments, **equation.primitive.get_bind_params(equation.params))

    if not _is_singular(equation):
        results = bind(*arguments)
        return results if equation.primitive.multiple_results else [results]
    if _inner(equation) is not None:
        return _evaluate(_inner(equation), arguments, flat)
    base, *others = arguments
    if flat:
        at_zero = lax.stop_gradient(bind(jnp.zeros_like(base), *others)) + (
            jnp.where(others[0] == 1, base, 0.0) if others else 0.0
        )
        return [jnp.where(base == 0, at_zero, bind(jnp.where(base == 0, 1.0, base), *others))]
    tiny = float(jnp.finfo(jnp.result_type(base)).tiny) ** 0.2
    near = bind(base + jnp.where(base == 0, tiny, 0.0), *others)
    return [near + lax.stop_gradient(jnp.where(base == 0, bind(jnp.zeros_like(base), *others) - near, 0.0))]


def _evaluate(closed: Any, arguments: Sequence[Any], flat: bool) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def value_of(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, list(map(value_of, equation.invars)), flat), strict=True))
    return list(map(value_of, jaxpr.outvars))


def guarded(function: Callable[[], Any], *, flat: bool = False) -> Any:
    """Call `function`, which returns a pytree, with its powers and roots guarded."""
    with users_code():
        closed, shapes, static = eqx.filter_make_jaxpr(function)()
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(closed, [], flat)), static)
