"""Running one member's program for all members. Those that are not active get results that mean nothing."""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.jaxprs import scan_counts
from .blocks import Block, FlatLoop, flattened
from .operations import apply, for_each, has_members, write_row
from .program import Operation, Program, Variable, needed

Slots = dict[int, Array]  # by their numbers

# When only one member in this many is left, those go on in shorter arrays. That compiles the loop a second time, which
# a small batch does not repay.
_NARROWING, _LEAST_NARROWED = 8, 256


class Batch:
    """The values of variables for a number of members, of which some are `active`."""

    def __init__(self, values: dict[Variable, Array], active: Array) -> None:
        self.values, self.active, self.members = values, active, len(active)

    def __getitem__(self, variable: Variable) -> Array:
        if variable.is_uniform and variable.shape:
            return lax.broadcast(variable.value, variable.shape)
        return self.values[variable] if variable.value is None else variable.value

    def each(self, variable: Variable) -> Array:
        return for_each(self[variable], variable, self.members)

    def inner(self, given: Iterable[tuple[Variable, Array]] = (), active: Array | None = None) -> "Batch":
        return Batch(self.values | dict(given), self.active if active is None else active)

    def varies(self, variable: Variable) -> bool:
        return variable.value is None and has_members(self.values[variable], variable)

    def run(
        self, operations: Sequence[Operation], wanted: Iterable[Variable], masked: Sequence[Operation] = ()
    ) -> None:
        """Add the `wanted` values. The `masked` writes leave the rows of inactive members as they are."""
        wanted = list(wanted)
        operations = needed(operations, wanted)[0]
        used = {*wanted, *(variable for operation in operations for variable in operation.reads)}
        for operation in operations:
            if operation.name == "while":
                self.values.update(_Loop(flattened(operation, used), self).results())
                continue
            if operation.name == "cond":
                results = self._cond(operation)
            elif operation.name == "scan":
                results = self._scan(operation)
            elif operation in masked:
                results = [write_row(operation, [self[each] for each in operation.inputs], self.members, self.active)]
            else:
                results = apply(operation, [self[each] for each in operation.inputs], self.members)
            self.values.update(zip(operation.outputs, results, strict=True))

    def results(self, program: Program) -> list[Array]:
        self.run(program.operations, program.outputs)
        return [self.each(output) for output in program.outputs]

    def _cond(self, operation: Operation) -> list[Array]:
        """A branch runs only if an active member takes it."""
        index, results = self.each(operation.inputs[0]), []
        for number, branch in enumerate(operation.bodies):
            chosen = index == index.dtype.type(number)
            run = functools.partial(self.inner(active=self.active & chosen).results, branch)
            if branch.operations:
                unused = [jnp.zeros((*each.shape, self.members), each.dtype) for each in operation.outputs]
                own = lax.cond(jnp.any(self.active & chosen), run, lambda unused=unused: unused)
            else:
                own = run()
            results = [_where(chosen, *pair) for pair in zip(own, results, strict=True)] if number else own
        return results

    def _scan(self, operation: Operation) -> list[Array]:
        """A carried value that depends on no member, such as the number of a stage, gets no axis for them."""
        (body,), count, parameters = operation.bodies, scan_counts(operation.equation)[1], operation.equation.params
        varying = {variable for variable in body.free() if self.varies(variable)}
        varying |= {name for name, given in zip(body.inputs, operation.inputs, strict=True) if self.varies(given)}
        carried, known = list(zip(body.inputs[:count], body.outputs, strict=False)), -1
        while known < (known := len(varying)):
            for each in body.operations:
                if each.name in ("while", "cond") or each.bodies or not varying.isdisjoint(each.reads):
                    varying.update(each.outputs)
            varying.update(name for name, value in carried if value in varying)

        def carry_of(batch: Batch, values: Sequence[Variable]) -> list[Array]:
            pairs = zip(body.inputs[:count], values, strict=False)
            return [batch.each(value) if name in varying else batch[value] for name, value in pairs]

        def iterate(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            batch = self.inner(zip(body.inputs, [*carry, *row], strict=True))
            batch.run(body.operations, body.outputs)
            return carry_of(batch, body.outputs), [batch[output] for output in body.outputs[count:]]

        rows = [self[each] for each in operation.inputs[count:]]
        carry, stacked = lax.scan(
            iterate, carry_of(self, operation.inputs), rows, parameters["length"], parameters["reverse"]
        )
        return [*carry, *stacked]


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return new if new is old else lax.select(lax.broadcast(chosen, new.shape[:-1]), new, old)


class _Loop:
    """The flat loop of `blocks.py`. It carries each member's position, and the slots."""

    def __init__(self, flat: FlatLoop, outer: Batch) -> None:
        self.blocks, self.outer = flat.blocks, outer.inner()
        self.slots = list(dict.fromkeys(flat.slot_of.values()))
        self.slot_of = {name: self.slots.index(slot) for name, slot in flat.slot_of.items()}
        self.finished = np.int32(len(self.blocks) - 1)
        # A broadcast is cheaper to repeat than to read.
        self.repeated = [operation for operation in flat.invariant if operation.name == "broadcast_in_dim"]
        wanted = [name for block in self.blocks[:-1] for name in self._program(block).free()]
        self.invariants = [name for name in dict.fromkeys(wanted) if name not in self.slot_of]
        self.outer.run(flat.invariant, self.invariants)

    def _program(self, block: Block) -> Program:
        assert block.condition is not None
        outputs = [block.condition, *(value for edge in block.edges for value in edge.moves.values())]
        return Program([], needed([*self.repeated, *block.operations], outputs)[0], outputs)

    def _changes(self, block: Block, outer: Batch, position: Array, slots: Slots) -> tuple[Array, Slots]:
        """Run a block for the active members: their next positions, and the slots that change."""
        held = {name: slots[self.slot_of[name]] for name in block.needs}
        batch, program = outer.inner(held.items()), self._program(block)
        moves = [{self.slot_of[name]: value for name, value in edge.moves.items()} for edge in block.edges]
        in_place = {}  # the slots into which the block only writes rows, with those writes
        for slot, value in (moves[1] | moves[0]).items():
            source, writes = block.source_of(value)
            if moves[1].get(slot, value) is value and source in held and self.slot_of[source] == slot:
                in_place[slot] = writes
        batch.run(program.operations, program.outputs, [write for writes in in_place.values() for write in writes])
        holds, changes = batch.each(program.outputs[0]), {}
        for slot, value in (moves[1] | moves[0]).items():
            new = batch.each(value)
            if moves[1].get(slot, value) is not value:
                new = _where(holds, new, batch.each(moves[1][slot]))
            if slot not in in_place:
                changes[slot] = _where(batch.active, new, slots[slot]) if slot in slots else new
            elif in_place[slot]:
                changes[slot] = new
        onward = jnp.where(holds, *(np.int32(edge.target) for edge in block.edges))
        return jnp.where(batch.active, onward, position), changes

    def _visit(self, number: int, outer: Batch, position: Array, slots: Slots) -> tuple[Array, Slots]:
        """Run a block if any member stands there. XLA updates arrays in place in a loop, unlike in a branch."""
        block = self.blocks[number]

        def once(carry: tuple[Array, Array, Slots]) -> tuple[Array, Array, Slots]:
            _, position, slots = carry
            position, changes = self._changes(block, outer.inner(active=position == np.int32(number)), position, slots)
            return jnp.asarray(False), position, slots | changes

        if len(self.blocks) == 3:
            return once((position, position, slots))[1:]
        return lax.while_loop(lambda carry: carry[0], once, (jnp.any(position == np.int32(number)), position, slots))[
            1:
        ]

    def turn(self, outer: Batch, carry: tuple[Array, Slots]) -> tuple[Array, Slots]:
        for number in range(1, self.finished):
            carry = self._visit(number, outer, *carry)
        return carry

    def _until(self, left: int, outer: Batch, position: Array, slots: Slots) -> tuple[Array, Slots]:
        """Take turns until at most this many members are `left`."""

        def unfinished(carry: tuple[Array, Slots]) -> Array:
            return jnp.sum(carry[0] != self.finished, dtype=np.int32) > np.int32(left)

        return lax.while_loop(unfinished, functools.partial(self.turn, outer), (position, slots))

    def _to_the_end(self, outer: Batch, position: Array, slots: Slots) -> Slots:
        if outer.members < _LEAST_NARROWED or len(self.blocks) == 3:
            return self._until(0, outer, position, slots)[1]
        left = outer.members // _NARROWING
        position, slots = self._until(left, outer, position, slots)
        chosen = jnp.argsort(position == self.finished)[:left].astype(np.int32)

        def narrowed(array: Array) -> Array:
            return array.at[..., chosen].get(mode="promise_in_bounds", unique_indices=True)

        values = {name: narrowed(outer[name]) if outer.varies(name) else outer[name] for name in self.invariants}
        rest = Batch(values, narrowed(outer.active))
        ends = self._to_the_end(rest, narrowed(position), {slot: narrowed(array) for slot, array in slots.items()})
        return {
            slot: array.at[..., chosen].set(ends[slot], mode="promise_in_bounds", unique_indices=True)
            for slot, array in slots.items()
        }

    def results(self) -> dict[Variable, Array]:
        outer = self.outer
        position, slots = self._changes(self.blocks[0], outer, jnp.full(outer.members, self.finished), {})
        for number, slot in enumerate(self.slots):
            if number not in slots:
                slots[number] = jnp.zeros((*slot.shape, outer.members), slot.dtype)
        slots = self._to_the_end(outer, position, slots)
        return {name: slots[self.slot_of[name]] for name in self.blocks[-1].needs}
