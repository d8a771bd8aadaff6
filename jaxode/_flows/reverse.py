"""The `reverse` method: each leg again through diffrax, under `RecursiveCheckpointAdjoint`."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.trees import frozen, shielded
from .forward import advance
from .options import Options
from .pullback import Adjoint, Retreat, pull

# diffrax would choose this number from `max_steps`, and the cost would grow with it.
_CHECKPOINTS = 64


class _Sealed(diffrax.AbstractAdaptiveSolver):
    """diffrax goes back through rejected steps too, with a cotangent of zero. This contains their overflows."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.solver.init(terms, t0, t1, y0, args)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return self.solver.func(terms, t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
        arguments = terms, t0, t1, y0, args, solver_state, made_jump
        trial = jax.tree.leaves(self.solver.step(*frozen(arguments))[:2])
        sound = jnp.all(jnp.array([jnp.all(jnp.abs(part) < jnp.finfo(part.dtype).max ** 0.3) for part in trial]))
        return self.solver.step(*shielded(sound, arguments))


def retreat(way: Retreat, adjoint: Adjoint, options: Options) -> Adjoint:
    passage, checkpointed = way.passage, diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)

    def forward(inputs: Any, y: Array) -> Array:
        return advance(way.leg_of(inputs), y, passage.pace, passage.reach, options, checkpointed, _Sealed).y

    return pull(forward, way.inputs, passage.y0, adjoint.y, adjoint)
