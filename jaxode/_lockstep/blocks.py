"""Nested loops as a list of blocks without loops, so that one flat loop can run them.

Each member has a position: the number of the block that it runs next. One turn of the flat loop goes through the blocks
in order, and runs each for the members that stand there. A member that ends a step at a record therefore applies the
jump in the same turn, and attempts the first step of its next interval in the next, whatever the others do. This is
program-counter batching, as in A. Radul and others, Automatically batching control-intensive programs for modern
accelerators, MLSys (2020).

Between blocks, values are kept in slots. Variables that are never needed at the same block share one, so that a tape
which passes from loop to loop is not copied.
"""

import dataclasses
from typing import NamedTuple

from .._core.jaxprs import equations_of
from .._core.loops import any_in_batch_p
from .._core.rows import write_p
from .program import Operation, Variable, needed


class Edge(NamedTuple):
    target: int
    moves: dict[Variable, Variable]  # the value of each variable that the target needs


@dataclasses.dataclass
class Block:
    operations: list[Operation] = dataclasses.field(default_factory=list)
    condition: Variable | None = None
    edges: tuple[Edge, ...] = ()  # the ways on if the condition holds, and if not
    needs: set[Variable] = dataclasses.field(default_factory=set)  # from slots

    def source_of(self, variable: Variable) -> tuple[Variable, list[Operation]]:
        """The array from which `variable` comes by writing rows into it, and those writes."""
        writes = []
        for operation in reversed(self.operations):
            if operation.equation.primitive is write_p and operation.outputs[0] is variable:
                writes.append(operation)
                variable = operation.inputs[0]
        return variable, writes


class FlatLoop(NamedTuple):
    """The first block leads into the loop, and the last is the position of the members that have finished."""

    invariant: list[Operation]  # what is the same in every turn
    blocks: list[Block]
    slot_of: dict[Variable, Variable]  # one of the variables that share a slot stands for it


def _is_repeat(operation: Operation) -> bool:
    """Whether it is a loop of `repeat`. Other inner loops, such as the search for a root, stay within their block."""
    if operation.name != "while":
        return False
    return any(each.primitive is any_in_batch_p for each in equations_of(operation.equation.params["cond_jaxpr"]))


def _add_loop(loop: Operation, blocks: list[Block]) -> None:
    """End the last block at the loop, and append the blocks of its body and an empty one for what follows."""
    (body,), entry, first = loop.bodies, blocks[-1], len(blocks)
    blocks.append(Block())
    for operation in body.operations:
        if _is_repeat(loop) and _is_repeat(operation):
            _add_loop(operation, blocks)
        else:
            blocks[-1].operations.append(operation)
    for block, carry in [(entry, loop.inputs), (blocks[-1], body.outputs)]:
        _, operations, (block.condition,) = loop.condition(carry)
        block.operations += operations
        again, onward = (dict(zip(names, carry, strict=True)) for names in (body.inputs, loop.outputs))
        block.edges = Edge(first, again), Edge(len(blocks), onward)
    blocks.append(Block())


def _hoist_invariants(blocks: list[Block]) -> tuple[list[Operation], set[Variable]]:
    """Take out of the blocks the operations that read nothing carried. Also gives the variables that do change."""
    changing = {name for block in blocks for edge in block.edges for name in edge.moves}
    invariant = []
    for block in blocks:
        operations, block.operations = block.operations, []
        for operation in operations:
            if changing.isdisjoint(operation.reads):
                invariant.append(operation)
            else:
                block.operations.append(operation)
                changing.update(operation.outputs)
    return invariant, changing


def _keep_what_is_needed(blocks: list[Block], changing: set[Variable]) -> None:
    """Find the `needs` of each block from those of the last (liveness analysis), and drop all else."""

    def moves(edge: Edge) -> dict[Variable, Variable]:
        return {name: edge.moves.get(name, name) for name in order if name in blocks[edge.target].needs}

    def kept(block: Block) -> tuple[list[Operation], set[Variable]]:
        assert block.condition is not None
        wanted = [value for edge in block.edges for value in moves(edge).values()]
        return needed(block.operations, [block.condition, *wanted])

    # A fixed order, unlike that of a set, gives the same program in each process.
    order = [name for block in blocks for edge in block.edges for name in edge.moves]
    order += [output for block in blocks for operation in block.operations for output in operation.outputs]
    grown = True
    while grown:
        before = [block.needs for block in blocks]
        for block in reversed(blocks[:-1]):
            block.needs = kept(block)[1] & changing
        grown = before != [block.needs for block in blocks]
    for block in blocks[:-1]:
        block.operations = kept(block)[0]
        block.edges = tuple(Edge(edge.target, moves(edge)) for edge in block.edges)


def _slots(blocks: list[Block]) -> dict[Variable, Variable]:
    """A variable joins the slot of the one that it is copied from, or with, unless some block needs both."""
    slot_of = {name: name for block in blocks for edge in block.edges for name in edge.moves}
    needed_at = {name: {number for number, block in enumerate(blocks) if name in block.needs} for name in slot_of}
    for block in blocks:
        first_name: dict[Variable, Variable] = {}
        for name, value in (move for edge in block.edges for move in edge.moves.items()):
            for other in block.source_of(value)[0], first_name.setdefault(value, name):
                kept, merged = slot_of[name], slot_of.get(other)
                if merged is not None and needed_at[kept].isdisjoint(needed_at[merged]):
                    needed_at[kept] |= needed_at[merged]
                    slot_of.update({each: kept for each, slot in slot_of.items() if slot is merged})
    return slot_of


def flattened(loop: Operation, wanted: set[Variable]) -> FlatLoop:
    """A `while` with the loops of `repeat` within it, as far as the `wanted` ones of its outputs need them."""
    blocks = [Block()]
    _add_loop(loop, blocks)
    blocks[-1].needs = wanted.intersection(loop.outputs)
    invariant, changing = _hoist_invariants(blocks)
    _keep_what_is_needed(blocks, changing)
    return FlatLoop(invariant, blocks, _slots(blocks))
