"""A loop of unknown length that has a reverse mode, and stores nothing for it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .autodiff import Positions, differentiable
from .multilinear import Leaves
from .trees import add, zeros_like

State = TypeVar("State")


def reversible_while(
    condition: Callable[[State, PyTree], Array],
    body: Callable[[State, PyTree], State],
    state: State,
    constants: PyTree,
    most: int,
) -> State:
    """Apply `body(state, constants)` while the `condition` holds, at `most` so often. All leaves are arrays of floats.

    The way back reaches each iteration anew from the start. So its cost grows with the square of their number, and this
    suits loops that are nearly always short.
    """

    def run(state: State, constants: PyTree, limit: Array | int) -> tuple[Array, State]:
        return lax.while_loop(
            lambda now: (now[0] < limit) & condition(now[1], constants),
            lambda now: (now[0] + 1, body(now[1], constants)),
            (jnp.zeros((), jnp.int32), state),
        )

    def pullback(argument: tuple[State, PyTree], positions: Positions, cotangent: State) -> Leaves:
        def back(now: tuple[Array, State, PyTree]) -> tuple[Array, State, PyTree]:
            remaining, by_state, by_constants = now
            by_state, more = jax.vjp(body, run(*argument, remaining - 1)[1], argument[1])[1](by_state)
            return remaining - 1, by_state, add(by_constants, more)

        start = run(*argument, most)[0], cotangent, zeros_like(argument[1])
        leaves = jax.tree.leaves(lax.while_loop(lambda now: now[0] > 0, back, start)[1:])
        return [leaves[position] for position in positions]

    return differentiable(lambda x: (run(x[0], x[1], most)[1], None), pullback, (state, constants), serial=False)[0]
