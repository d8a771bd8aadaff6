"""A network's right-hand side, and its Jacobian.

What depends on the time and the signs alone, such as a pulse of ligand, is worked out once, however many rate laws use
it. To those it is then one more variable.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.linear_map import LinearMap
from ..._solvers.sparse import Sparsity
from .expressions import Expression, symbol
from .program import Program


class Rates:
    def __init__(
        self, derivatives: Sequence[Expression], states: Sequence[str], clocks: Sequence[str], inputs: Sequence[str]
    ) -> None:
        """The `clocks` are the variables other than the states: the signs and the time."""
        forcings: dict[Expression, Expression] = {}
        of_states, of_clocks = frozenset(states), frozenset(clocks)

        @functools.cache
        def lifted(part: Expression) -> Expression:
            if part.symbols.isdisjoint(of_clocks):
                return part
            if part.symbols.isdisjoint(of_states) and part.arguments:
                return forcings.setdefault(part, symbol(f":forcing:{len(forcings)}"))
            # A branch may have no value, and no derivative, where it is not taken.
            return (
                part if part.operation in ("if", "symbol") else Expression(part.operation, *map(lifted, part.arguments))
            )

        derivatives = [lifted(derivative) for derivative in derivatives]
        self._states, self._forcings = len(states), Program(list(forcings), clocks, inputs)
        self._laws = Program(
            derivatives, [*states, *clocks, *(each.value for each in forcings.values())], inputs, hot=True
        )
        self._entries = functools.cache(self._entries_of)

    def constants(self, inputs: Array) -> tuple[Array, Array]:
        return self._forcings.constants(inputs), self._laws.constants(inputs)

    def _variables(self, states: Array, clocks: Array, constants: Array) -> Array:
        return jnp.concatenate([states, clocks, self._forcings(clocks, constants)])

    def __call__(self, states: Array, clocks: Array, constants: tuple[Array, Array]) -> Array:
        return self._laws(self._variables(states, clocks, constants[0]), constants[1])

    def _entries_of(self, sparsity: Sparsity) -> LinearMap:
        """From the partial derivatives of the terms to the entries of the plan."""
        rows, columns, holes, weights = self._laws.chains()
        keys, wanted = sparsity.rows.astype(int) * sparsity.size + sparsity.columns, rows * sparsity.size + columns
        order, kept = np.argsort(keys), (columns < self._states) & np.isin(wanted, keys)
        places = order[np.searchsorted(keys[order], wanted[kept])]
        return LinearMap((len(keys), self._laws.hole_count), places, holes[kept], weights[kept], hot=True)

    def jacobian(self, states: Array, clocks: Array, constants: tuple[Array, Array], sparsity: Sparsity) -> Array:
        """Its entries by the states, for about the cost of one more evaluation."""
        partials = self._laws.partials(self._variables(states, clocks, constants[0]), constants[1])
        return self._entries(sparsity)(partials)
