"""The pending executions of an SBML model's events, and the order in which they are taken."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Finite, so that any due event outranks those that are not due, which count as minus infinity.
_LOWEST_PRIORITY = -1e30


class Queue(NamedTuple):
    """For each slot and event, whether an execution is pending and when; and the values of its assignments."""

    taken: Array
    time: Array
    values: Array


def _mixed(bits: Array) -> Array:
    """The finaliser of MurmurHash3, a bijection of 32-bit integers in which each bit changes half of the others."""
    for shift, factor in [(16, 0x85EBCA6B), (13, 0xC2B2AE35)]:
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def next_event(due: Array, priorities: Array, has_priority: np.ndarray, draws: Array, seed: int) -> tuple[Array, Array]:
    """Which of the `due` events is executed, as a mask, and the number of random `draws` after that.

    It is the one of highest priority, and of equals a random one. Events without a priority count as zero, and keep the
    order of the file. `draws` is empty in a model that has no two priorities.
    """
    priorities = jnp.where(due, jnp.maximum(jnp.nan_to_num(priorities), _LOWEST_PRIORITY), -jnp.inf)
    first = jnp.argmax(priorities)
    index = jnp.arange(len(due))
    if not len(draws):
        return index == first, draws
    equals = (priorities == jnp.max(priorities)) & has_priority
    count = jnp.sum(equals)
    random = (count > 1) & jnp.any(equals & (index == first))
    bits = _mixed(_mixed(jnp.round(draws[0]).astype(jnp.uint32)) + _mixed(jnp.uint32(seed % 2**32) + np.uint32(1)))
    rank = jnp.sum(equals[None] & (index[None] < index[:, None]), axis=1)
    drawn = equals & (rank == (bits % jnp.maximum(count, 1).astype(jnp.uint32)).astype(rank.dtype))
    return jnp.where(random, drawn, index == first), draws + random
