"""The options of every function that integrates."""

import dataclasses
import difflib
from typing import Any, Literal, TypedDict

import diffrax
import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.trees import is_traced
from .._solvers.runge_kutta import Tsit5

DERIVATIVES = ("auto", "tangent")


class SolveOptions(TypedDict, total=False):
    """Keyword arguments of every function that integrates; `docs/derivatives.md` explains them."""

    solver: str | diffrax.AbstractSolver
    derivative: str
    rtol: ArrayLike
    atol: ArrayLike
    max_steps: int
    throw: bool
    batching: Literal["auto", "map", "vmap"]


class Options(eqx.Module):
    """`SolveOptions`, checked and complete. Tolerances are arrays, so that new ones never recompile."""

    solver: diffrax.AbstractSolver
    rtol: Array
    atol: Array
    derivative: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    batching: str = eqx.field(static=True)
    reversible: bool = eqx.field(static=True, default=False)  # whether JAX is to differentiate in reverse mode

    def replace(self, **changes: Any) -> "Options":
        return dataclasses.replace(self, **changes)


def choice(name: str, value: Any, allowed: Any) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def _tolerance(name: str, value: Any) -> Any:
    if is_traced(value):
        return lax.stop_gradient(value)
    value = np.asarray(value, float)
    if value.ndim > 1 or not np.all(value >= 0 if name == "rtol" else value > 0):
        raise ValueError(f"`{name}` must be a positive number, or one for each element of the state, not {value}.")
    return value


def _solver(solver: Any) -> diffrax.AbstractSolver:
    if isinstance(solver, diffrax.AbstractSolver):
        return solver
    choice("solver", solver, ("auto", "tsit5"))
    return Tsit5()


def resolve(given: SolveOptions) -> tuple[Options, bool]:
    """The options with their defaults filled in, and `throw`."""
    for name in given.keys() - SolveOptions.__annotations__.keys():
        close = difflib.get_close_matches(name, SolveOptions.__annotations__, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The options: {', '.join(SolveOptions.__annotations__)}."
        raise TypeError(f"There is no option `{name}`. {hint}")
    max_steps = given.get("max_steps", 100_000)
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"`max_steps` must be a positive integer, not {max_steps!r}.")
    batching = choice("batching", given.get("batching", "auto"), ("auto", "map", "vmap"))
    options = Options(
        solver=_solver(given.get("solver", "auto")),
        rtol=_tolerance("rtol", given.get("rtol", 1e-7)),
        atol=_tolerance("atol", given.get("atol", 1e-9)),
        derivative=choice("derivative", given.get("derivative", "auto"), DERIVATIVES),
        max_steps=min(int(max_steps), np.iinfo(np.int32).max),
        batching=batching if batching != "auto" else "map" if jax.default_backend() == "cpu" else "vmap",
    )
    return options, given.get("throw", True)
