"""Explicit Runge-Kutta methods whose stages are one loop, which compiles much sooner than unrolled stages."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.autodiff import contract
from .._core.trees import add, buffer, read, write
from .types import BoolScalarLike, RealScalarLike, StepResult


class _Tableau(NamedTuple):
    weights: np.ndarray  # of the earlier stages, one row for each stage
    times: np.ndarray
    solution: np.ndarray
    error: np.ndarray | None


@functools.cache
def _tableau(method: type[diffrax.AbstractERK]) -> _Tableau:
    source: Any = method.tableau
    weights = np.zeros((source.num_stages,) * 2)
    for stage, row in enumerate(source.a_lower, start=1):
        weights[stage, :stage] = row
    error = source.b_error if issubclass(method, diffrax.AbstractAdaptiveSolver) else None
    return _Tableau(weights, np.append(source.c1, source.c), source.b_sol, error)


class RungeKutta(diffrax.AbstractAdaptiveSolver):
    """The tableau of one of diffrax's explicit methods, in a step that keeps no state."""

    method: type[diffrax.AbstractERK] = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.method.interpolation_cls

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.method().order(terms)

    def init(
        self, terms: diffrax.AbstractTerm, t0: RealScalarLike, t1: RealScalarLike, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: RealScalarLike, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: RealScalarLike,
        t1: RealScalarLike,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: BoolScalarLike,
    ) -> StepResult:
        tableau, control = _tableau(self.method), terms.contr(t0, t1)

        # Each stage ends with the state of the next, and the last with that of the step. XLA keeps what a loop carries,
        # whereas within one iteration it may work out that sum again for each use.
        weights = jnp.asarray(np.vstack([tableau.weights[1:], tableau.solution]))

        def stage(i: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            y, increments = carry
            t = t0 + read(jnp.asarray(tableau.times), i) * (t1 - t0)
            increments = write(increments, i, terms.vf_prod(t, y, args, control))
            return add(y0, contract(read(weights, i), increments)), increments

        y1, increments = lax.fori_loop(0, len(weights), stage, (y0, buffer(y0, len(weights))))
        error = None
        if tableau.error is not None:
            error = contract(jnp.asarray(tableau.error), increments)
        return y1, error, {"y0": y0, "y1": y1, "k": increments}, None, diffrax.RESULTS.successful


def stiffness(method: type[diffrax.AbstractERK], increments: Array, errors: Array) -> Array:
    """The step size times the fastest rate, from the last two stages, which must share their time.

    With the increments `k` of the stages and their states `g`, that is `|k_s - k_(s-1)| / |g_s - g_(s-1)|`: Hairer
    and Wanner, Solving Ordinary Differential Equations II, section IV.2. In place of their norm, which depends on
    units, this takes the one state that limits the step: that with the largest of the relative `errors`.
    """
    weights, limiting = _tableau(method).weights, errors == jnp.max(errors)
    apart = contract(jnp.asarray(weights[-1] - weights[-2]), increments)
    return jnp.max(jnp.where(limiting & (apart != 0), jnp.abs((increments[-1] - increments[-2]) / apart), 0.0))


def Tsit5() -> RungeKutta:
    """Tsitouras's explicit method of order 5, as a diffrax solver. Not for stiff models."""
    return RungeKutta(diffrax.Tsit5)


def Dopri8() -> RungeKutta:
    """Prince and Dormand's explicit method of order 8, as a diffrax solver. It pays at tolerances below about 1e-9."""
    return RungeKutta(diffrax.Dopri8)
