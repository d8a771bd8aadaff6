"""The csymbol `delay`.

`delay(x, d)` is the formula `x` at the time `t - d`. That is written out down to the states, so a model has a list of
delays, and a place in its state vector for each pair of a state and a delay. Before the start, all values are those of
the initial assignments and the assignment rules, and no value has a rate of change.
"""

import functools
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.linear_map import LinearMap
from .expressions import START, TIME, ZERO, Expression, choose, symbol
from .program import Program

PAST = ":past:"  # before a number, the name of a place
# The start itself, where `START` means the time at which initial assignments are evaluated.
_ORIGIN = Expression("add", START)


def from_start_on(value: Expression) -> Expression:
    """`value`, but zero before the start."""
    return choose(Expression("lt", TIME, _ORIGIN), ZERO, value)


def _replaced(expression: Expression, value_of: Callable[[Expression], Expression]) -> Expression:
    """With `value_of` each symbol in its place, except within `_ORIGIN`."""

    @functools.cache
    def replaced(part: Expression) -> Expression:
        if part.operation == "symbol":
            return value_of(part)
        if part is _ORIGIN or not part.symbols:
            return part
        return Expression(part.operation, *map(replaced, part.arguments))

    return replaced(expression)


def before_start(initial: Expression, delay: Expression) -> Expression:
    """An initial value as it was this long before the start."""
    return _replaced(initial, lambda each: START - delay if each is START else each)


class Place(NamedTuple):
    state: str
    delay: Expression


class Places:
    """Writes out delayed formulas, and collects the `places` that they read, by name."""

    def __init__(self, states: Container[str]) -> None:
        self.places: dict[str, Place] = {}
        self._names: dict[Place, str] = {}
        self._states = states

    def _symbol(self, place: Place) -> Expression:
        name = self._names.setdefault(place, f"{PAST}{len(self._names)}")
        self.places[name] = place
        return symbol(name)

    def delayed(self, value: Expression, delay: Expression) -> Expression:
        """Both are in terms of the states, the places, the time and the inputs, and so is the result."""

        def then(part: Expression) -> Expression:
            if part is TIME:
                return TIME - delay
            if part is START:  # in a constant, which followed its initial assignment until then
                return choose(Expression("lt", TIME - delay, _ORIGIN), TIME - delay, START)
            if place := self.places.get(part.value):
                return self._symbol(Place(place.state, delay + self.delayed(place.delay, delay)))
            return self._symbol(Place(part.value, delay)) if part.value in self._states else part

        return value if delay is ZERO else _replaced(value, then)


class Delays:
    """The delays of a network as a program, and the map from their past states to the places in the state vector."""

    def __init__(self, places: dict[str, Place], states: Sequence[str], rates: Sequence[Expression]) -> None:
        self.formulas = list(dict.fromkeys(place.delay for place in places.values()))
        self.in_rates = any(not rate.symbols.isdisjoint(places) for rate in rates)
        self.states = {place.state for place in places.values()}  # whose past is read
        self._places, self._states = places, list(states)

        @functools.cache
        def depth(delay: Expression) -> int:
            return 1 + max((depth(places[name].delay) for name in delay.symbols if name in places), default=0)

        self.depth = max(map(depth, self.formulas))

    def compile(self, program: Program, size: int) -> None:
        """`program` gives the delays, and `size` is the length of the state vector."""
        self.program = program
        rows: list[dict[int, float]] = [{} for _ in range(size)]
        for name, (state, delay) in self._places.items():
            rows[self._states.index(name)] = {self.formulas.index(delay) * size + self._states.index(state): 1.0}
        self.places = np.array([bool(row) for row in rows])
        self._gather = LinearMap.of(rows, len(self.formulas) * size)

    def inserted(self, y: Array, states: Array) -> Array:
        return jnp.where(self.places, self._gather(states.ravel()), y)
