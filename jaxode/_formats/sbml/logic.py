"""The discrete part of an SBML model: comparisons that change in time, and events with their queue.

Each comparison of things that move has a sign, -1, 0 or 1, which is a state. Formulas read that sign, so they are
smooth between roots. A guard ends the interval when the comparison touches zero, and again when it leaves. After that,
and after any other jump, `Logic.after_events` executes the events that are due. All of it lives in the state vector, so
the timeline, the tape and the derivatives need to know nothing of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.linear_map import LinearMap
from ..._core.reversible_loop import reversible_while
from ..._core.trees import stop_gradient
from .coincidence import groups_of
from .equations import Equations
from .event_queue import Queue, next_event
from .expressions import TIME, ZERO, Expression, symbol, total
from .program import Program
from .smoothness import SIGN, Signs, magnitude

# How often one event may be pending, in a model with delays and in one without. One more makes the state NaN.
_DELAYED_SLOTS, _SLOTS = 16, 32
_MOST_EXECUTIONS = 100_000  # at one instant, after which the state is NaN
# A difference has left zero once it exceeds this fraction of its terms, which is well above their rounding error.
_ZERO_BAND = 1e-11
# A difference that a jump changes by less than this fraction keeps its sign.
_UNCHANGED = 1e-9
# An execution is due if its time is later by at most this fraction, since sums of times and delays are rounded.
_SAME_TIME = 1e-12

Constants = dict[str, Array]  # of each program


class _Update(NamedTuple):
    """The new value that an event, by its index, gives to a state."""

    event: int
    state: str
    value: Expression


class Discrete(NamedTuple):
    """The parts of the state vector, in order. The last two are stored in it only if some event has a delay."""

    y: Array  # the model's own states
    signs: Array
    offsets: Array  # what rounding left of each difference at its last root
    triggered: Array  # each trigger's last value
    draws: Array  # how many random choices there have been; empty unless two events have priorities
    due_until: Array  # for each group of events, the time up to which its executions are due
    queue: Queue


def _as_floats(state: Discrete) -> Discrete:
    return jax.tree.map(lambda x: x.astype(float), state)


def _with_flags(state: Discrete) -> Discrete:
    """Undo `_as_floats`."""
    return state._replace(triggered=state.triggered > 0.5, queue=state.queue._replace(taken=state.queue.taken > 0.5))


def _nesting_depth(sides: Sequence[tuple[Expression, ...]]) -> int:
    """How deeply comparisons stand within comparisons. Each comes after those whose signs it reads."""
    depths: list[int] = []
    for pair in sides:
        inner = [int(name.removeprefix(SIGN)) for side in pair for name in side.symbols if name.startswith(SIGN)]
        depths.append(1 + max((depths[number] for number in inner), default=0))
    return max(depths, default=1)


class Logic:
    """The comparisons and events of a model, as functions of the state vector."""

    def __init__(self, equations: Equations, signs: Signs, inputs: Sequence[str]) -> None:
        """`signs` must have seen the model's derivatives already."""
        events, now, states = equations.description.events, equations.now, equations.all_states
        triggers = [signs.rewrite(now(event.trigger)) for event in events]
        sides = list(signs.differences)
        self._events = events
        self.count = len(events)
        self.comparisons = len(sides)
        self.variables = [*states, *(f"{SIGN}{i}" for i in range(self.comparisons)), TIME.value]
        # An algebraic state or a past value may follow an event after the signs are set, and so jump past zero.
        self._may_jump = bool(equations.algebraic or equations.hidden)
        self._has_priority = np.array([event.priority is not None for event in events], bool)
        self._seed = equations.description.seed
        self.delayed = any(event.delay is not None for event in events)
        self._slots = _DELAYED_SLOTS if self.delayed else _SLOTS

        # The symbol `:value:i` is the value of assignment i, which may have waited in the queue.
        assignments = [(number, name) for number, event in enumerate(events) for name in event.assignments]
        updates: list[_Update] = []
        for number, event in enumerate(events):
            values = {name: symbol(f":value:{assignments.index((number, name))}") for name in event.assignments}
            for state, value in equations.assigned(values, keep_concentrations=False).items():
                updates.append(_Update(number, state, value))
        self._event_of_value = np.array([number for number, _ in assignments], int)
        self._event_of_update = np.array([update.event for update in updates], int)
        rows = [{i: 1.0 for i, update in enumerate(updates) if update.state == state} for state in states]
        self._targets = LinearMap.of(rows, len(updates))  # from the updates to the states

        self._depth = _nesting_depth(sides)
        groups = groups_of(equations, triggers, sides)
        labels, self._group = np.unique(groups.events, return_inverse=True)
        self._members = self._group[None] == np.arange(len(labels))[:, None]  # by group and event
        self.guard_groups = list(groups.comparisons)
        if self.delayed:
            self.guard_groups.extend(labels)

        formulas = {
            "differences": [a - b for a, b in sides] + [total(map(magnitude, pair)) for pair in sides],
            "triggers": triggers,
            "times": [TIME + now(event.delay or ZERO) for event in events],
            "priorities": [now(event.priority or ZERO) for event in events],
            "values": [now(events[number].assignments[name]) for number, name in assignments],
        }
        self._compiled = {name: Program(each, self.variables, inputs) for name, each in formulas.items()}
        extended = [*self.variables, *(f":value:{i}" for i in range(len(assignments)))]
        self._compiled["updates"] = Program([update.value for update in updates], extended, inputs)

        random = int(self._has_priority.sum() > 1)
        self._sizes = [len(states), self.comparisons, self.comparisons, self.count, random]  # as in `Discrete`
        if self.delayed:
            self._sizes.append(len(labels))
            self._sizes += [self._slots * width for width in (self.count, self.count, len(assignments))]
        self.size = sum(self._sizes)

    def unpack(self, vector: Array) -> Discrete:
        """The parts of a state vector. Without delays nothing stays pending, so the queue starts empty."""
        y, signs, offsets, triggered, draws, *rest = jnp.split(vector, np.cumsum(self._sizes)[:-1])
        widths = self.count, self.count, len(self._event_of_value)
        if not self.delayed:
            rest = [jnp.zeros(len(self._members)), *(jnp.zeros(self._slots * width) for width in widths)]
        taken, time, values = (part.reshape(self._slots, width) for part, width in zip(rest[1:], widths, strict=True))
        return Discrete(
            y,
            jnp.round(signs),
            stop_gradient(offsets),
            triggered > 0.5,
            stop_gradient(draws),
            stop_gradient(rest[0]),
            Queue(taken > 0.5, time, values),
        )

    def pack(self, state: Discrete) -> Array:
        parts = [state.y, state.signs, state.offsets, state.triggered, state.draws]
        if self.delayed:
            parts += [state.due_until, *state.queue]
        return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])

    def initial(self, y: Array) -> Array:
        state = self.unpack(jnp.pad(y, (0, self.size - len(y))))
        return self.pack(state._replace(triggered=jnp.array([event.initial_value for event in self._events], bool)))

    def arguments(self, t: Array, state: Discrete) -> Array:
        """The vector of `variables`."""
        return jnp.concatenate([state.y, state.signs, jnp.reshape(t, 1)])

    def constants(self, inputs: Array) -> Constants:
        return {name: program.constants(inputs) for name, program in self._compiled.items() if program.size}

    def _evaluate(self, name: str, constants: Constants, arguments: Array, used: Array | None = None) -> Array:
        if name not in constants:  # the program has no formulas
            return jnp.zeros(0)
        return self._compiled[name](arguments, constants[name], used)

    def _differences(self, constants: Constants, t: Array, state: Discrete) -> list[Array]:
        """Each comparison's difference, and the size of what it compares."""
        return jnp.split(self._evaluate("differences", constants, self.arguments(t, state)), 2)

    def guards(self, constants: Constants, t: Array, vector: Array) -> Array:
        """One for each comparison, then one for each group of events. Each is positive until something must happen."""
        state = self.unpack(vector)
        difference, size = self._differences(constants, t, state)
        away = difference - state.offsets
        band = _ZERO_BAND * stop_gradient(size) + float(jnp.finfo(size.dtype).tiny) ** 0.5
        guards = jnp.where(state.signs == 0, band - jnp.abs(away), state.signs * away)
        guards = jnp.where(jnp.isfinite(guards), guards, 1.0)
        if not self.delayed:
            return guards
        pending, soonest = self._soonest(state.queue)
        return jnp.append(guards, jnp.where(pending, soonest - t, 1.0))

    def _soonest(self, queue: Queue) -> tuple[Array, Array]:
        """For each group of events, whether an execution is pending, and the time of the first."""
        taken = (queue.taken[None] & self._members[:, None]).reshape(len(self._members), -1)
        first = jnp.argmin(jnp.where(taken, queue.time.reshape(1, -1), jnp.inf), axis=1)
        return jnp.any(taken, axis=1), queue.time.ravel()[first]

    def after_roots(self, constants: Constants, t: Array, vector: Array, fired: Array) -> Array:
        """The state once the guards that `fired` are answered."""
        state = self.unpack(vector)
        changed = fired[: self.comparisons]
        difference, size = stop_gradient(self._differences(constants, t, state))
        touches = state.signs != 0
        if self._may_jump:
            touches &= jnp.abs(difference) <= 1e-3 * size + 1e-6
        signs = jnp.where(touches, 0.0, jnp.sign(difference - state.offsets))
        offsets = jnp.where(changed & touches, difference, state.offsets)
        state = state._replace(signs=jnp.where(changed, signs, state.signs), offsets=offsets)
        if self.delayed:
            soonest = stop_gradient(self._soonest(state.queue)[1])
            state = state._replace(due_until=jnp.where(fired[self.comparisons :], soonest, state.due_until))
        # A difference that jumps to zero here, as `time % 12` does, misses it by the error of the root.
        return self.pack(self._update_signs(constants, t, state, difference, zero_fraction=1e-6))

    def _update_signs(
        self, constants: Constants, t: Array, state: Discrete, before: Array | float, zero_fraction: float = 0.0
    ) -> Discrete:
        """With fresh signs for the differences that are not what they were `before`.

        One that has fallen to the fraction `zero_fraction` of that, or to its own rounding error, is zero.
        """
        for _ in range(self._depth):
            difference, size = stop_gradient(self._differences(constants, t, state))
            kept = jnp.abs(difference - before) <= _UNCHANGED * jnp.abs(before)
            limit = jnp.fmax(zero_fraction * jnp.abs(before), 4 * jnp.finfo(size.dtype).eps * size)
            zero = (jnp.abs(difference) <= limit) & jnp.isfinite(limit)
            state = state._replace(
                signs=jnp.where(kept, state.signs, jnp.where(zero, 0.0, jnp.sign(jnp.nan_to_num(difference)))),
                offsets=jnp.where(kept, state.offsets, jnp.where(zero, difference, 0.0)),
            )
            before = difference
        return state

    def with_current_signs(self, constants: Constants, t: Array, vector: Array) -> Array:
        """With the signs that the comparisons have here, in place of those that are held.

        Rounding counts too, since a root of `-1e-16` is NaN.
        """
        state = self.unpack(vector)
        for _ in range(self._depth):
            difference, _ = stop_gradient(self._differences(constants, t, state))
            state = state._replace(signs=jnp.sign(jnp.nan_to_num(difference)))
        return self.pack(state)

    def _queue_triggered(self, constants: Constants, t: Array, state: Discrete) -> Discrete:
        """Queue the events whose triggers have become true, and drop those that do not outlast theirs."""
        arguments, queue = self.arguments(t, state), state.queue
        true = self._evaluate("triggers", constants, arguments) != 0
        rising = true & ~state.triggered
        persistent = np.array([event.persistent for event in self._events], bool)
        taken = queue.taken & (true | persistent)[None]
        # Each rising event takes its first free slot.
        new = rising[None] & (jnp.arange(self._slots)[:, None] == jnp.argmin(taken, axis=0)[None])
        time = jnp.where(new, self._evaluate("times", constants, arguments, rising)[None], queue.time)
        is_new_value = new[:, self._event_of_value]
        values_now = self._evaluate("values", constants, arguments, rising[self._event_of_value])
        values = jnp.where(is_new_value, values_now[None], queue.values)
        y = jnp.where(jnp.any(new & taken), jnp.nan, state.y)  # a queue has overflowed
        begun = jnp.any(self._members & rising[None], axis=1)
        due_until = jnp.where(begun, jnp.maximum(state.due_until, stop_gradient(t)), state.due_until)
        return state._replace(y=y, triggered=true, due_until=due_until, queue=Queue(taken | new, time, values))

    def _due(self, t: Array, state: Discrete) -> Array:
        """For each slot and event, whether it holds an execution whose time has come."""
        limit = state.due_until[self._group][None] if self.delayed else stop_gradient(t)
        return state.queue.taken & (state.queue.time <= limit + _SAME_TIME * jnp.abs(limit))

    def _execute_next(self, constants: Constants, t: Array, state: Discrete) -> Discrete:
        """Execute one of the events that are due."""
        arguments = self.arguments(t, state)
        due = self._due(t, state)
        queue = state.queue
        priorities = stop_gradient(self._evaluate("priorities", constants, arguments))
        chosen, draws = next_event(jnp.any(due, axis=0), priorities, self._has_priority, state.draws, self._seed)
        slot = jnp.argmin(jnp.min(jnp.where(due & chosen[None], queue.time, jnp.inf), axis=1))
        stored = np.array([self._events[i].use_values_from_trigger_time for i in self._event_of_value], bool)
        needed = chosen[self._event_of_value]
        values = jnp.where(stored, queue.values[slot], self._evaluate("values", constants, arguments, needed & ~stored))
        active = chosen[self._event_of_update]
        updates = self._evaluate("updates", constants, jnp.concatenate([arguments, values]), active)
        y = jnp.where(self._targets(active.astype(float)) > 0, self._targets(jnp.where(active, updates, 0.0)), state.y)
        taken = queue.taken & ~(chosen[None] & (jnp.arange(self._slots) == slot)[:, None])
        after = state._replace(y=y, draws=draws, queue=queue._replace(taken=taken))
        before = stop_gradient(self._differences(constants, t, state)[0])
        return self._queue_triggered(constants, t, self._update_signs(constants, t, after, before))

    def after_events(
        self, constants: Constants, t: Array, vector: Array, earlier: Array, fresh: Array, arrived: Array
    ) -> Array:
        """Execute all that is due. `earlier` is the state before the jump, and with `fresh` no sign is trusted."""
        before = jnp.where(fresh, jnp.nan, stop_gradient(self._differences(constants, t, self.unpack(earlier))[0]))
        state = self._update_signs(constants, t, self.unpack(vector), before)
        if not self.count:
            return self.pack(state)
        due_until = jnp.where(
            fresh, stop_gradient(t), jnp.where(arrived, jnp.maximum(state.due_until, stop_gradient(t)), state.due_until)
        )
        state = self._queue_triggered(constants, t, state._replace(due_until=due_until))

        def any_due(floats: Discrete, given: tuple[Constants, Array]) -> Array:
            return jnp.any(self._due(given[1], _with_flags(floats)))

        def execute(floats: Discrete, given: tuple[Constants, Array]) -> Discrete:
            return _as_floats(self._execute_next(*given, _with_flags(floats)))

        # Events may trigger each other without end. The state becomes NaN if something is still due after the loop.
        given = constants, jnp.asarray(t, float)
        state = _with_flags(reversible_while(any_due, execute, _as_floats(state), given, _MOST_EXECUTIONS))
        return self.pack(state._replace(y=jnp.where(jnp.any(self._due(t, state)), jnp.nan, state.y)))
