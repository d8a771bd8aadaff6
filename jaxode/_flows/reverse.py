"""The `reverse` method: each leg again through diffrax, under `RecursiveCheckpointAdjoint`."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .forward import advance
from .options import Options
from .pullback import Adjoint, Retreat, pull

# diffrax would choose this number from `max_steps`, and the cost would grow with it.
_CHECKPOINTS = 64


@eqx.filter_custom_vjp
def _sealed_step(arguments: tuple[Any, ...], solver: diffrax.AbstractSolver) -> Any:
    return solver.step(*arguments)


@_sealed_step.def_fwd
def _step_forward(perturbed: Any, arguments: tuple[Any, ...], solver: diffrax.AbstractSolver) -> Any:
    return solver.step(*arguments), None


@_sealed_step.def_bwd
def _step_back(
    _: None, cotangents: Any, perturbed: Any, arguments: tuple[Any, ...], solver: diffrax.AbstractSolver
) -> Any:
    moving, constant = eqx.partition(
        arguments, jax.tree.map(lambda p, x: p and eqx.is_inexact_array(x), perturbed, arguments)
    )
    results, pullback = jax.vjp(
        lambda x: eqx.filter(solver.step(*eqx.combine(x, constant)), eqx.is_inexact_array), moving
    )
    cotangents = eqx.combine(cotangents, jax.tree.map(jnp.zeros_like, results))
    unused = ~jnp.any(jnp.array([jnp.any(part != 0) for part in jax.tree.leaves(cotangents)]))
    return jax.tree.map(lambda x: jnp.where(unused & ~jnp.isfinite(x), 0.0, x), pullback(cotangents)[0])


class _Sealed(diffrax.AbstractAdaptiveSolver):
    """diffrax goes back through rejected steps too, with a cotangent of zero. This keeps their overflows to themselves."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        return _sealed_step((terms, t0, t1, y0, args, solver_state, made_jump), self.solver)


def retreat(way: Retreat, adjoint: Adjoint, options: Options) -> Adjoint:
    passage, checkpointed = way.passage, diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)

    def forward(inputs: Any, y: Array) -> Array:
        return advance(way.leg_of(inputs), y, passage.pace, passage.reach, options, checkpointed, _Sealed).y

    return pull(forward, way.inputs, passage.y0, adjoint.y, adjoint)
