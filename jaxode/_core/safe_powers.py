"""Powers and roots whose derivatives survive a base of exactly zero.

Before the first dose a concentration is zero whatever the parameters, so the derivative of `c**h` is zero too. The
chain rule makes it infinity times zero. At a base of zero the power is therefore replaced by

    a * c**n,   n = ceil(h),   a = tiny**(h - n),

with no derivative by `h`. Its derivatives by `c` are the true ones wherever those are finite, and the first infinite
one is huge but finite. Step control and Jacobians cannot use a huge slope, so for them it is made `flat`: a = 0.

A steep switch such as `1 / (1 + exp(-100 t))` overflows far from its middle, where its derivative is zero, and the
chain rule gives infinity over infinity. So on request an exponential that is about to overflow has no derivative.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from .callbacks import RESULT, Purpose, adapted
from .hints import users_code
from .jaxprs import aval_of, bind, called, equations_of, interpret
from .quotients import quotient_p

_ROOTS = {lax.sqrt_p: 1 / 2, lax.cbrt_p: 1 / 3}

# No estimator takes derivatives of a higher order.
_HIGHEST_ORDER = 4


def _is_singular(equation: JaxprEqn, overflow: bool) -> bool:
    """Whether an operation needs a guard, or calls one that does."""
    inner = called(equation)
    if inner is not None:
        return any(_is_singular(each, overflow) for each in equations_of(inner))
    is_power = equation.primitive is lax.pow_p or equation.primitive in _ROOTS
    is_exponential = overflow and equation.primitive is lax.exp_p
    return (is_power or is_exponential) and jnp.issubdtype(aval_of(equation.outvars[0]).dtype, jnp.floating)


def _at_zero(base: Array, exponent: ArrayLike, flat: bool) -> Array:
    """The replacement of the module's docstring, for a `base` whose value is zero."""
    dtype = jnp.result_type(base)
    exponent = lax.stop_gradient(jnp.asarray(exponent, dtype))
    value = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf * -exponent)).astype(dtype)
    if flat:
        return value + jnp.where(exponent == 1, base, 0.0)
    # A fifth root of the smallest float, so that products of several huge slopes stay finite.
    tiny = float(jnp.finfo(dtype).tiny) ** 0.2
    degree = jnp.ceil(exponent)
    # `base**degree` by Horner's rule, since the degree may be traced.
    polynomial = jnp.zeros_like(value)
    for order in range(_HIGHEST_ORDER, 0, -1):
        polynomial = base * (polynomial + (degree == order).astype(dtype))
    return value + tiny ** jnp.where(jnp.isfinite(exponent), exponent - degree, 0.0) * polynomial


def _apply(equation: JaxprEqn, arguments: list[Array], flat: bool, overflow: bool) -> list[Array]:
    if equation.primitive is lax.div_p and jnp.issubdtype(aval_of(equation.outvars[0]).dtype, jnp.floating):
        return [quotient_p.bind(*arguments)]
    if not _is_singular(equation, overflow):
        return bind(equation, *arguments)
    inner = called(equation)
    if inner is not None:
        return _evaluate(inner, arguments, flat, overflow)
    base, *others = arguments
    if equation.primitive is lax.exp_p:
        huge = base > 0.96 * math.log(jnp.finfo(jnp.result_type(base)).max)  # it leaves room for the tangents
        return [jnp.where(huge, jnp.exp(lax.stop_gradient(base)), jnp.exp(jnp.where(huge, 0.0, base)))]
    exponent = others[0] if others else _ROOTS[equation.primitive]
    (elsewhere,) = bind(equation, jnp.where(base == 0, 1.0, base), *others)
    return [jnp.where(base == 0, _at_zero(jnp.where(base == 0, base, 0.0), exponent, flat), elsewhere)]


def _evaluate(closed: Jaxpr | ClosedJaxpr, arguments: list[Array], flat: bool, overflow: bool) -> list[Array]:
    return interpret(closed, arguments, lambda equation, inputs: _apply(equation, inputs, flat, overflow))


def with_safe_powers(
    function: Callable[[], PyTree], *, flat: bool = False, overflow: bool = False, purpose: Purpose = RESULT
) -> PyTree:
    """Call `function`, which returns a pytree, with powers guarded, callbacks `adapted`, and `quotient_p` to divide."""
    with users_code():
        closed, shapes, static = eqx.filter_make_jaxpr(function)()
    results = _evaluate(adapted(closed, purpose), [], flat, overflow)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)
