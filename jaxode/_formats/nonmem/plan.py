"""When each part of a program is worked out: once for a subject, once for a record, while solving, or afterwards."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from . import graph
from .code import EFFECT, TIME, is_held
from .graph import ZERO, Expression, symbol
from .program import Program, reads_amounts, sources

PARAMETERS = ("theta:", "eta:", "omega:", "sigma:", EFFECT)


class Recurrence(NamedTuple):
    """Variables that keep their values from record to record."""

    symbols: tuple[str, ...]
    following: tuple[Expression, ...]


class Stage(NamedTuple):
    """Formulas in the time, the amounts and `input:0`, `input:1`, ..., whose own formulas are known before a solve."""

    formulas: tuple[Expression, ...]
    inputs: tuple[Expression, ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    program: Program
    early: tuple[Recurrence, ...]  # those of the data alone, which have no derivative, and then those of parameters
    late: tuple[str, ...]  # the variables that are kept and depend on amounts
    varying: frozenset[str]  # the symbols that may change from record to record
    initial: tuple[Expression, ...]
    routes: tuple[Expression, ...]  # all that are not None, in order
    rates: Stage
    observation: Stage  # the five of `Observation`, the next value of each of `late`, and what tables show


def _is_varying(name: str, items: frozenset[str]) -> bool:
    return name in items if name.startswith(("item:", EFFECT)) else not name.startswith(PARAMETERS)


def _never_kept(program: Program, items: frozenset[str]) -> dict[str, Expression]:
    """The variables that a subject's records either all assign or all leave alone, and so find at zero if at all.

    Without them most streams need no loop over the records, and their parameters are constant within a subject.
    """
    found: dict[str, Expression] = {}
    candidates = {name: value for name, value in program.carried if is_held(value, symbol(name))}
    while constant := [
        name
        for name, value in candidates.items()
        if not any(_is_varying(each, items) for each in value.symbols - {name, *found})
    ]:
        for name in constant:
            value = candidates.pop(name)
            elsewhere = graph.in_order(
                program.roots, lambda part, name=name, value=value: part is value or name not in part.symbols
            )
            if symbol(name) not in elsewhere:
                found[name] = ZERO
    return found


def _stage(roots: Sequence[Expression], parameters: Iterable[Expression], is_late: Callable[[str], bool]) -> Stage:
    inputs: dict[Expression, Expression] = {}
    known = set(parameters)

    def as_input(part: Expression) -> Expression | None:
        if part.symbols and (part in known or part.operation == "symbol") and not any(map(is_late, part.symbols)):
            return inputs.setdefault(part, symbol(f"input:{len(inputs)}"))
        return None

    formulas = graph.replaced(roots, as_input)
    return Stage(tuple(formulas), tuple(inputs))


@functools.lru_cache(maxsize=64)
def plan_of(program: Program, items: frozenset[str]) -> Plan:
    """For records in which the symbols `items` may change within a subject."""
    zeros = _never_kept(program, items)
    parts = [*program.roots, *program.parameters]
    new = dict(zip(parts, graph.substituted(parts, zeros), strict=True)).__getitem__
    carried = {name: new(value) for name, value in program.carried if name not in zeros}
    needs = {name: sources([value], carried) for name, value in carried.items()}
    late = tuple(name for name in carried if reads_amounts(needs[name]))
    of_parameters = [
        name for name in carried if name not in late and any(x.startswith(PARAMETERS) for x in needs[name])
    ]
    of_data = [name for name in carried if name not in (*late, *of_parameters)]

    def stage(roots: Iterable[Expression]) -> Stage:
        def is_late(name: str) -> bool:
            return name in late or name == TIME.value or name.startswith(("amount:", "eps:"))

        return _stage(list(roots), map(new, program.parameters), is_late)

    observed = [*map(new, program.observation), *(carried[name] for name in late), *(new(x) for _, x in program.shown)]
    return Plan(
        program=program,
        early=tuple(
            Recurrence(tuple(names), tuple(carried[name] for name in names))
            for names in (of_data, of_parameters)
            if names
        ),
        late=late,
        varying=frozenset(
            name for name in graph.symbols_of(map(new, program.roots)) | carried.keys() if _is_varying(name, items)
        ),
        initial=tuple(map(new, program.initial)),
        routes=tuple(new(each) for route in program.routes for each in route if each),
        rates=stage(map(new, program.rates)),
        observation=stage(observed),
    )
