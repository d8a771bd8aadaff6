"""The options of every function that integrates."""

import dataclasses
from typing import Any, Literal, TypedDict

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

# Rounding in float32 is 1e-7, and it adds up over the steps. Below `LEAST_SINGLE_RTOL` it is all that a step shows.
DEFAULT_RTOL, DEFAULT_SINGLE_RTOL, LEAST_SINGLE_RTOL = 1e-7, 1e-5, 1e-6


def default_rtol(single: bool = False) -> float:
    return DEFAULT_SINGLE_RTOL if single or jnp.result_type(float) == jnp.float32 else DEFAULT_RTOL


class SolveOptions(TypedDict, total=False):
    """Keyword arguments of every function that integrates; `docs/derivatives.md` explains them."""

    solver: Literal["auto", "linear", "tsit5", "dopri8", "rodas5p"] | diffrax.AbstractSolver
    derivative: Literal["auto", "tangent", "tape", "sensitivity", "adjoint", "forward", "reverse", "backsolve"]
    rtol: ArrayLike
    atol: ArrayLike | None
    max_step: ArrayLike | None
    max_steps: int
    max_firings: int
    throw: bool
    controller: diffrax.AbstractStepSizeController | None
    dt0: ArrayLike | None
    batching: Literal["auto", "map", "vmap"]


class Options(eqx.Module):
    """`SolveOptions`, checked and complete. Tolerances are arrays, so that new ones never recompile."""

    solvers: tuple[diffrax.AbstractSolver, ...]
    controller: diffrax.AbstractStepSizeController | None
    dt0: Array | None
    rtol: Array
    atol: Array  # zero if it follows the size of each state; see `tolerance.py`
    max_step: Array | None
    derivative: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_firings: int = eqx.field(static=True)
    batching: str = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    keeps_sizes: bool = eqx.field(static=True)  # whether the program also serves an `atol` of zero
    linear: bool | None = eqx.field(static=True)  # whether the flow is the exact one; None for wherever it applies
    single: bool = eqx.field(static=True, default=False)  # whether `entry.run` is to turn 64-bit types off
    reversible: bool = eqx.field(static=True, default=False)  # whether JAX is to differentiate in reverse mode
    defers_stiff_solver: bool = eqx.field(static=True, default=False)  # see `stiffness.py`
    sees_tangents: bool = eqx.field(static=True, default=False)  # see `sensitivity.py`
    second_order: Array | bool = False  # whether derivatives beyond the first are being taken
    hessian_accumulator: Array | None = None  # see `pullback.py`

    def replace(self, **changes: Any) -> "Options":
        return dataclasses.replace(self, **changes)

    @property
    def relative(self) -> Array:
        """`rtol`, for what is scaled by it. A tolerance that is purely absolute gives the default."""
        return jnp.where(self.rtol > 0, self.rtol, default_rtol())

    @property
    def serial(self) -> bool:
        """Whether solves run one after another: those of the subjects, and those of a caller's own `vmap`."""
        return self.batching == "map"
