"""The `reverse` method: each leg again through diffrax, under `RecursiveCheckpointAdjoint`."""

from typing import Any

import diffrax
from jaxtyping import Array

from .forward import advance
from .options import Options
from .pullback import Adjoint, Retreat, pull

# diffrax would choose this number from `max_steps`, and the cost would grow with it.
_CHECKPOINTS = 64


def retreat(way: Retreat, adjoint: Adjoint, options: Options) -> Adjoint:
    passage, checkpointed = way.passage, diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)

    def forward(inputs: Any, y: Array) -> Array:
        return advance(way.leg_of(inputs), y, passage.pace, passage.reach, options, checkpointed).y

    return pull(forward, way.inputs, passage.y0, adjoint.y, adjoint)
