"""Fast reactions, which are at equilibrium at all times, as algebraic constraints.

Let the columns of `S` be a basis of their stoichiometries, so that together they change the species by `S C v` at the
rates `v`. With their extents `e` since the last stop, and the changes `c` that those have made, the DAE is

    x' - c' = slow(x) + a c,        0 = c - S e,        0 = C v(x) - b e.

It has index 1 and a constant mass matrix. Whatever `a` is, `c' + a c` is just the flux that keeps the equilibrium; a
positive one lets the extents come to rest in a steady state. Each `b` is set at a stop, and is all but zero unless the
matrix would be singular: at a double root, or where a rate constant is zero, whose reaction then stays where it is.

The constraint may have several roots, as `k A B = 0` has. So at the start and after each jump, the fast reactions alone
are followed to the equilibrium that they reach, which is the stable one.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.autodiff import implicit
from ..._core.linear_map import LinearMap
from ..._core.trees import select, stop_gradient
from ..._solvers import dense
from .expressions import ZERO, Expression, choose, function, number, substituting, symbol, total
from .program import Program, constant_value

_A = 1e-3  # per unit of time, as are the next two
_OFF = 1e-9  # a rate constant below this counts as zero
_B_WHEN_OFF = 1e-6  # if it rises again, the reaction starts so gradually that steps can follow
# As fractions of a species and its partners in fast reactions: how far it must be below zero to show that a root has
# become unstable, and the error that the constraint leaves in it.
_NEGATIVE, _UNRESOLVED = 1e-7, 1e-11
Changes = Mapping[str, Mapping[str, Expression]]  # by reaction and state: the change per unit of extent


def _basis(stoichiometries: Changes) -> dict[str, dict[str, float]]:
    """Independent reactions, each with the weights of all reactions in its extent: the rows of `C`."""
    reactions = list(stoichiometries)
    species = list(dict.fromkeys(name for column in stoichiometries.values() for name in column))

    def weights(seed: int) -> dict[str, dict[str, float]]:
        """With generic values for the stoichiometries that are no numbers."""
        random = np.random.default_rng(seed)
        generic = substituting(lambda _: number(random.uniform(1, 2)))
        matrix = np.array(
            [[constant_value(generic(stoichiometries[each].get(name, ZERO))) for each in reactions] for name in species]
        ).reshape(len(species), len(reactions))
        chosen: list[int] = []
        for column in range(len(reactions)):
            if np.linalg.matrix_rank(matrix[:, [*chosen, column]]) > len(chosen):
                chosen.append(column)
        rows = np.round(np.linalg.lstsq(matrix[:, chosen], matrix)[0], 12)
        return {
            reactions[column]: {each: float(weight) for each, weight in zip(reactions, row, strict=True) if weight}
            for column, row in zip(chosen, rows, strict=True)
        }

    if (basis := weights(0)) != weights(1):
        raise ValueError("its fast reactions form a cycle, and so need plain numbers as their stoichiometries.")
    return basis


class FastReactions:
    """The formulas of the module's docstring.

    Attributes:
        states: The hidden states: the changes, the extents, and each `b`.
        equations: The right-hand side of each.
        leaks: The term `a c` of each species that takes part.
        guards: For each of those, itself and the level below which it counts as negative.
    """

    def __init__(self, stoichiometries: Changes, changes: Changes, rates: Mapping[str, Expression]) -> None:
        basis = _basis(stoichiometries)
        self.species = list(dict.fromkeys(name for reaction in basis for name in changes[reaction]))
        self.changes = [f":fast:change:{name}" for name in self.species]
        self.extents = [f":fast:extent:{reaction}" for reaction in basis]
        self.entries = [
            (self.species.index(name), column, change)
            for column, reaction in enumerate(basis)
            for name, change in changes[reaction].items()
        ]
        self.rates = [total(number(weight) * rates[each] for each, weight in row.items()) for row in basis.values()]
        self.equations: dict[str, Expression] = {}
        for row, name in enumerate(self.changes):
            made = total(change * symbol(self.extents[j]) for i, j, change in self.entries if i == row)
            self.equations[name] = symbol(name) - made
        for name, rate in zip(self.extents, self.rates, strict=True):
            # `b` is zero only before the first equilibrium, for which any algebraic rules are solved first.
            b = function("held", symbol(f"{name}:b"))
            self.equations[name] = choose(b, rate - b * symbol(name), symbol(name))
        self.equations |= {f"{name}:b": ZERO for name in self.extents}
        self.states = list(self.equations)
        self.leaks = {
            name: number(_A) * symbol(change) for name, change in zip(self.species, self.changes, strict=True)
        }
        # For a species and for its change: the species that share a fast reaction with it, and that change.
        self.partners: dict[str, list[str]] = {}
        for name, change in zip(self.species, self.changes, strict=True):
            partners = [each for reaction in basis if name in changes[reaction] for each in changes[reaction]]
            self.partners[name] = self.partners[change] = [*dict.fromkeys(partners), change]
        self.guards: list[tuple[Expression, Expression]] = []
        for name in self.species:
            size = total(symbol(each) ** number(2) for each in self.partners[name]) ** number(0.5)
            self.guards.append((symbol(name), number(-_NEGATIVE) * size))

    def write_mass(self, mass: np.ndarray, states: Sequence[str]) -> None:
        for species, change in zip(self.species, self.changes, strict=True):
            mass[states.index(species), states.index(change)] = -1
        for name in [*self.changes, *self.extents]:
            mass[states.index(name)] = 0


class _Relaxation(NamedTuple):
    extents: Array
    step: Array
    attempts: Array


def _relaxed(rate: Callable[[Array], Array], start: Array, scale: Array, longest: Array) -> Array:
    """Where `e' = rate(e)` comes to rest, or NaN, by linearly implicit Euler steps that grow to the `longest`.

    This is pseudo-transient continuation (C. T. Kelley and D. E. Keyes, SIAM J. Numer. Anal. 35, 508 (1998)). A step
    must agree with two of half its length, which holds at any length towards a stable root and only for short steps
    away from an unstable one. `scale` is the size of the extents.
    """

    def euler(extents: Array, step: Array) -> Array:
        jacobian, value = jax.jacfwd(lambda x: (rate(x),) * 2, has_aux=True)(extents)
        return dense.solve(jnp.eye(len(extents)) / step - jacobian, value)

    def attempt(now: _Relaxation) -> _Relaxation:
        whole, half = jax.vmap(euler, (None, 0))(now.extents, now.step * jnp.array([1.0, 0.5]))
        halves = half + euler(now.extents + half, now.step / 2)
        moved = jnp.abs(halves) / scale
        agree = jnp.all(jnp.abs(whole - halves) / scale <= 0.2 * moved + 0.01 * jnp.max(moved) + 1e3 * eps)
        extents, step = select(agree, (now.extents + halves, 4 * now.step), (now.extents, now.step / 2))
        return _Relaxation(extents, step, now.attempts + 1)

    eps = jnp.finfo(start.dtype).eps
    fastest = jnp.max(jnp.sum(jnp.abs(jax.jacfwd(rate)(start)), axis=1) + jnp.abs(rate(start)) / scale)
    first = _Relaxation(start, 0.01 / jnp.maximum(fastest, _OFF), jnp.zeros((), jnp.int32))
    end = lax.while_loop(lambda now: (now.step < longest) & (now.attempts < 5000), attempt, first)
    return jnp.where(end.step < longest, jnp.nan, end.extents)


class Equilibrium:
    """Brings a state vector to the equilibrium of the fast reactions."""

    def __init__(
        self, fast: FastReactions, states: Sequence[str], program: Callable[[list[Expression]], Program]
    ) -> None:
        """`program` compiles formulas of the `states`, and of variables that follow those."""
        self._rates, self._entries = program(fast.rates), program([change for _, _, change in fast.entries])
        rows = [states.index(fast.species[row]) for row, _, _ in fast.entries]
        self._to_states = LinearMap.of([{row: 1.0} for row in rows], len(states)).transposed
        self._from_extents = LinearMap.of([{column: 1.0} for _, column, _ in fast.entries], len(fast.extents))
        self._hidden = np.isin(states, fast.states)
        self._to_b = LinearMap.of([{states.index(f"{name}:b"): 1.0} for name in fast.extents], len(states)).transposed
        # An extent has other units than the species, and no error of its own beside that of the changes.
        self._is_extent = np.isin(states, fast.extents)
        partners = [{states.index(each): 1.0 for each in fast.partners.get(name, ())} for name in states]
        self._partners = LinearMap.of(partners, len(states))

    def unresolved(self, y: Array) -> Array:
        # A rate constant that rises from zero is a difference of times or states, whose rounding counts beside `b`.
        fraction = _UNRESOLVED + 0.1 * jnp.max(jnp.minimum(self._to_b.transposed(y), _B_WHEN_OFF))
        return jnp.where(self._is_extent, jnp.inf, fraction * self._partners(jnp.abs(y)))

    def constants(self, inputs: Array) -> tuple[Array, Array]:
        return self._rates.constants(inputs), self._entries.constants(inputs)

    def __call__(self, constants: tuple[Array, Array], variables: Array) -> Array:
        """The states at equilibrium, with the extents cleared. `variables` begin with the states."""
        count = len(self._hidden)
        entries = self._entries(variables, constants[1])

        def moved(extents: Array, variables: Array, entries: Array) -> Array:
            return variables[:count] + self._to_states(entries * self._from_extents(extents))

        def rate(extents: Array, given: PyTree) -> Array:
            variables, entries, constants, b = given
            arguments = jnp.concatenate([moved(extents, variables, entries), variables[count:]])
            return self._rates(arguments, constants) - b * extents

        fixed = stop_gradient((variables, entries, constants[0]))
        y, weights, by_extent = fixed[0][:count], fixed[1], self._from_extents.transposed
        of_entries, norms = self._to_states.transposed, by_extent(weights**2)
        scale = by_extent(jnp.abs(weights) * of_entries(self._partners(jnp.abs(y)))) / norms
        scale = jnp.where(scale > 0, scale, 1.0)

        def rate_constants(extents: Array) -> Array:
            slopes = jnp.nan_to_num(jax.jacfwd(rate)(extents, (*fixed, 0.0)))
            return jnp.max(jnp.abs(slopes) * scale[None] / scale[:, None], axis=1)

        # At a double root there is no slope, so the rate constants are also read a little to either side.
        typical = jnp.max(jax.vmap(rate_constants)(jnp.array([[0.0], [-0.01], [0.01]]) * scale[None]), axis=0)
        limits, off = jnp.finfo(y.dtype), typical < _OFF
        b = jnp.where(off, _OFF, 50 * limits.eps * typical)
        # A root with a negative species is left in the direction that makes that less so.
        start = jnp.nan_to_num(by_extent(weights * jnp.maximum(-of_entries(y), 0.0)) / norms / 2)
        found = _relaxed(lambda extents: rate(extents, (*fixed, b)), start, scale, 100 / jnp.min(b))
        extents = implicit(rate, found, (variables, entries, constants[0], b), dense.solve)
        b = jnp.where(off, _B_WHEN_OFF, jnp.where(rate_constants(found) < 1e-3 * typical, b, limits.tiny**0.5))
        return jnp.where(self._hidden, self._to_b(b), moved(extents, variables, entries))
