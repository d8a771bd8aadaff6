"""The blocks of abbreviated code, and what one record's calls of them give: $PK, then $DES, then $ERROR."""

import dataclasses
import functools
import re
from typing import NamedTuple

from . import graph
from .abbreviations import Abbreviations
from .compartments import Compartments
from .control import Line, Stream
from .data_file import Inputs
from .execution import CARRIED, RETURNED, Execution, Scope, unknown
from .graph import ONE, ZERO, Expression, apply, both, choose, number, symbol
from .syntax import Statement, Term, flattened, logical_lines, names_read, statements_of, target_of

ESTIMATION, SIMULATION = 2, 4  # NONMEM's values of ICALL
TIME = symbol("time")  # that of the solver, and of the prediction
DOSE_ITEM = "DOSREC__"  # before the name of an item: its value on the record of an additional dose
EFFECT = "effect:"  # before * or +, and the variable: what its covariates multiply it by, or add to it
NO_LIMIT = 1e30  # in YLO and YUP
_DERIVED = ("NEWIND", "NEWL2", "NIREC", "NDREC", "LIREC", "IREP", "MDV")
_OF_PREDPP = ("EVID", "A_0FLG")
_REFUSED_TARGETS: dict[str, str] = dict.fromkeys(
    ("I_SS", "ISSMOD"), "Set A_0 to the steady state, or give a dose with SS."
)
_REFUSED_TARGETS |= dict.fromkeys(("TSCALE", "XSCALE"), "Scale the rate constants instead.")
_REFUSED_TARGETS |= dict.fromkeys(("CTLO", "CTUP"), "Write the interval's probability with PHI, under F_FLAG=1.")
_REFUSED_TARGETS |= dict.fromkeys(("A_U", "A_UFLG", "A_INITIAL"), "Use A_0, a dose or a reset record.")
_REFUSED_TARGETS |= dict.fromkeys(("PRED_IGNORE_DATA", "SKIP_", "RPTO", "RPTON", "DEN_", "CDEN_"), "Remove that code.")
_REFUSED_TARGETS |= dict.fromkeys(("THETA", "ETA", "EPS", "ERR", "OMEGA", "SIGMA", "CORRL2"), "Use another variable.")
_PHRASES = {"OBS": 0, "NEW": 0, "ONCE": 1, "IND": 1, "IR": 1, "NON": -2, "ADD": -2, "LAG": -2, "EVERY": -1}


class Counts(NamedTuple):
    """How many of each the stream has. In single-subject data the ETAs are residual errors, and count as those."""

    thetas: int
    etas: int
    epsilons: int
    one_subject: bool


class Called(NamedTuple):
    """The variables after one record's calls."""

    execution: Execution  # it holds their values at the end, as if $ERROR were called for every record
    after_pk: dict[str, Expression]
    kept: dict[str, Expression]  # what the next record finds


def item(name: str) -> Expression:
    return symbol(f"item:{name}")


def amount(compartment: int) -> Expression:
    return symbol(f"amount:{compartment}")


def is_held(value: Expression, earlier: Expression) -> bool:
    """Whether `value` uses `earlier` only by being it, in some branch."""
    waiting, seen = [value], set()
    while waiting:
        part = waiting.pop()
        if part is not earlier and earlier.value in part.symbols and part not in seen:
            if part.operation != "if" or earlier.value in part.arguments[0].symbols:
                return False
            seen.add(part)
            waiting += part.arguments[1:]
    return True


def _moves(value: Expression) -> bool:
    return any(name == TIME.value or name.startswith(("amount:", "past:")) for name in value.symbols)


def _is_one_way(value: Expression, earlier: Expression) -> bool:
    """Whether every condition that replaces `earlier` stays true as the time goes on, like `T.GT.5`."""
    while value is not earlier:
        if value.operation != "if" or earlier.value in value.arguments[1].symbols:
            return False
        for part in graph.in_order(value.arguments[:1], lambda part: part.operation not in ("and_", "or_")):
            sides = part.arguments if part.operation in ("gt", "ge") else part.arguments[::-1]
            rises = part.operation in ("gt", "ge", "lt", "le") and sides[0] is TIME and not _moves(sides[1])
            if _moves(part) and part.operation not in ("and_", "or_") and not rises:
                return False
        value = value.arguments[2]
    return True


@dataclasses.dataclass
class Code:
    stream: Stream
    inputs: Inputs
    compartments: Compartments | None
    abbreviations: Abbreviations
    counts: Counts
    with_effects: tuple[str, ...] = ()  # the variables on which `add_effect` has put covariates

    def __post_init__(self) -> None:
        self.call_flags: dict[str, int] = {}
        names = ("PRED", "MIX") if self.compartments is None else ("PK", "DES", "ERROR", "MIX")
        self.blocks = {name: self._statements(name) for name in names}
        for variable in self.with_effects:
            self._add_effects(variable)
        self.written = [(name, each) for name in names for each in flattened(self.blocks[name])]
        self.assigned = frozenset(filter(None, (target_of(statement) for _, statement in self.written)))
        self.read = frozenset().union(*(names_read(statement) for _, statement in self.written))

    def _statements(self, name: str) -> list[Statement]:
        record, lines = self.stream.joined(name), []
        for text, line in logical_lines(record) if record else ():
            if flag := re.fullmatch(r"CALLFL=(-?[012])", text):
                self.call_flags[name] = int(flag[1])
            elif text[0] == "(" and (words := [word for word in _PHRASES if word in text]):
                self.call_flags[name] = _PHRASES[words[0]]
            elif text != "COMRES=-1":
                lines.append((re.sub(r"DOSREC\((\w+)\)", rf"{DOSE_ITEM}\1", text), line))
        return statements_of(lines, self.abbreviations.replace)

    def _add_effects(self, variable: str) -> None:
        """Up to its last assignment the variable has another name. Then `variable = that * factor + term` follows."""
        places = [
            (block, place)
            for block, statements in self.blocks.items()
            for place, statement in enumerate(statements)
            if any(target_of(each) == variable for each in flattened([statement]))
        ]
        block, last = places[-1]
        statements = self.blocks[block]
        if block == "MIX" or places[0][0] != block:
            statements[last].line.refuse(
                f"An effect needs a variable that one record assigns, and not $MIX. {variable} is none."
            )
        for formula in (formula for each in flattened(statements[: last + 1]) for formula in each.formulas):
            formula[:] = [x._replace(value=f":{variable}") if x == Term("name", variable) else x for x in formula]
        factor, term = (Term("name", f"{EFFECT}{kind}{variable}") for kind in "*+")
        value = [Term("name", f":{variable}"), factor, Term("operation", "mul", 2), term, Term("operation", "add", 2)]
        statements.insert(last + 1, Statement("assign", statements[last].line, [[Term("name", variable)], value]))

    @property
    def calls_doses(self) -> bool:
        """Whether $PK is called at additional doses."""
        return self.call_flags.get("PK") == -2 or any(
            name == "DOSTIM" or name.startswith(DOSE_ITEM) for name in self.read
        )

    @functools.cached_property
    def _zeroed(self) -> dict[str, str]:
        """The variables that are zero where no IF assigns them, each with its block. All others keep their values.

        That is NM-TRAN's rule for those that depend on ETA, EPS or the amounts, unless they are used recursively.
        """
        random = {"ETA", "EPS", "ERR"} | ({"A", "F"} if self.compartments else set())
        read, block_of, recursive = set(), {}, set()
        for block, statement in self.written:
            target, names = target_of(statement), names_read(statement)
            read |= names
            if target and not statement.formulas[0][-1].arity:
                block_of.setdefault(target, block)
                is_new = target not in random and not random.isdisjoint(names)
                if (is_new and target in read) or statement.formulas[0] == statement.formulas[1]:
                    recursive.add(target)
                if is_new:
                    random.add(target)
            elif "NEWIND" in names:
                recursive.update(filter(None, map(target_of, flattened([statement]))))
        return {
            name: block for name, block in block_of.items() if name in random - recursive - self.inputs.names.keys()
        }

    @functools.cached_property
    def _sizes(self) -> dict[str, tuple[int, ...]]:
        thetas, etas, epsilons, one_subject = self.counts
        etas = epsilons if one_subject else etas
        sizes = {"THETA": (thetas,), "ETA": (etas,), "EPS": (epsilons,), "ERR": (epsilons or etas,)}
        sizes |= {"OMEGA": (etas, etas), "SIGMA": (epsilons, epsilons), "COM": (500,), "P": (500,), "MIXP": (50,)}
        if self.compartments is not None:
            size = self.compartments.output
            sizes |= {"A": (size,), "A_0": (size - 1,), "DADT": (size - 1,), "MTIME": (50,), "MPAST": (50,)}
        return sizes | self.abbreviations.arrays

    def _parameter(self, name: str, index: tuple[int, ...], icall: int) -> Expression:
        if name == "ERR":
            name = "EPS" if self.counts.epsilons else "ETA"
        if self.counts.one_subject:
            name = {"ETA": "EPS", "OMEGA": "SIGMA"}.get(name, name)
        if name == "EPS" and icall == SIMULATION:
            name = "drawn"
        return symbol(f"{name.lower()}:{','.join(map(str, index))}")

    def _of_predpp(self, block: str, name: str, index: tuple[int, ...], line: Line) -> Expression | None:
        if name == "A" and index:
            return symbol(f"{CARRIED}A({index[0]})") if block == "PK" else amount(index[0])
        if name == "MPAST" and index:
            return symbol(f"past:{index[0]}")
        if name == "T" and block != "PK":
            return TIME
        if name == "DOSTIM" or name.startswith(DOSE_ITEM):
            if any(re.fullmatch(r"ALAG\d+", each) for each in self.assigned):
                return unknown(
                    line, "jaxode does not call $PK at lagged doses. Add ALAG to the time of the dose instead."
                )
            label = name.removeprefix(DOSE_ITEM)
            return item(name if name == "DOSTIM" else DOSE_ITEM + self.inputs.names.get(label, label))
        return item(name) if name in _OF_PREDPP else None

    def _given(
        self, block: str, icall: int, for_tables: bool, name: str, index: tuple[int, ...], line: Line
    ) -> Expression | None:
        if name.startswith(EFFECT):
            return symbol(name)
        column = self.inputs.names.get(name)
        if column is not None and not index:
            return TIME if column == "TIME" and block in ("ERROR", "PRED") else item(column)
        if name in ("THETA", "ETA", "EPS", "ERR", "OMEGA", "SIGMA") and index:
            return self._parameter(name, index, icall)
        if name in self.assigned and not (index and name in ("A", "MPAST")):
            return None
        constants = {"ICALL": icall, "NPDE_MODE": icall == SIMULATION, "IPROB": 1, "NPROB": 1}
        if name in constants:
            return number(constants[name])
        if name == "COMACT":
            return item(name) if for_tables else ZERO
        if name in ("MIXNUM", "MIXEST"):
            if name == "MIXEST" and not for_tables:
                return unknown(line, "MIXEST is known only after the estimation. Use MIXNUM here.")
            return item("MIXNUM") if self.blocks["MIX"] else ONE
        if name == "MIXP" and index and self.blocks["MIX"]:
            return self.proportions[min(index[0], len(self.proportions)) - 1]
        if name in ("PR_Y", "PR_CT", "NREP", "MNOW", "MNEXT", "TSTATE", "OBJECT", "ISFINL", "MDVRES", "NINDR"):
            return unknown(line, f"jaxode does not supply {name}. Compute it in the code, or remove it.")
        if name in _DERIVED:
            return item(name)
        return self._of_predpp(block, name, index, line) if self.compartments else None

    def _scope(self, block: str, icall: int, for_tables: bool = False) -> Scope:
        draws: list[int] = []

        def check_target(name: str, line: Line) -> None:
            if name in _REFUSED_TARGETS:
                line.refuse(f"jaxode does not run code that sets {name}. {_REFUSED_TARGETS[name]}")
            if name in self.inputs.names and icall != SIMULATION:
                line.refuse(f"{name} is a data item, which only a simulation may change. Use another name, or DROP it.")

        def random(source: int, line: Line) -> Expression:
            if icall != SIMULATION:
                line.refuse("CALL RANDOM belongs in a simulation. Put it under IF (ICALL.EQ.4).")
            draws.append(source)
            return symbol(f"random:{source},{list(self.blocks).index(block) * 2**20 + len(draws)}")

        return Scope(
            self.assigned, self._sizes, functools.partial(self._given, block, icall, for_tables), check_target, random
        )

    def _call(self, execution: Execution, block: str, icall: int, for_tables: bool) -> None:
        execution.scope = self._scope(block, icall, for_tables)
        execution.values |= {name: ZERO for name, own in self._zeroed.items() if own == block}
        execution.run(self.blocks[block])
        execution.values.pop(RETURNED, None)

    @functools.cached_property
    def proportions(self) -> tuple[Expression, ...]:
        """Those of $MIX, if there is one."""
        if not self.blocks["MIX"]:
            return ()
        execution = Execution(self._scope("MIX", ESTIMATION), self.abbreviations)
        line = self.stream.required("MIX").line
        self.__dict__["proportions"] = (unknown(line, "$MIX cannot read MIXP. Use P."),)
        self._call(execution, "MIX", ESTIMATION, False)
        count = execution.values.get("NSPOP", ZERO)
        names = (
            [f"P({i})" for i in range(1, int(count.value) + 1)]
            if count.operation == "number" and 0 < count.value <= 50
            else []
        )
        if not names or not execution.values.keys() >= set(names):
            line.refuse("$MIX must set NSPOP to a number from 1 to 50, and each of P(1) to P(NSPOP).")
        values = [execution.values[name] for name in names]
        return tuple(graph.substituted(values, {x: ZERO for x in graph.symbols_of(values) if x.startswith(CARRIED)}))

    def _call_des(self, execution: Execution, icall: int, for_tables: bool) -> None:
        """The solver calls it at times of its own, so what one call leaves for the next has no defined value."""
        assert self.compartments is not None
        execution.values |= {f"DADT({i})": ZERO for i in range(1, self.compartments.output)}
        before = dict(execution.values)
        self._call(execution, "DES", icall, for_tables)
        keys = [key for key, value in execution.values.items() if before.get(key) is not value and key[:5] != "DADT("]
        execution.values = before | {key: symbol(f"entry:{key}") for key in keys}
        self._call(execution, "DES", icall, for_tables)
        entries = {}
        for key in keys:
            value, entry = execution.values[key], symbol(f"entry:{key}")
            entries[entry.value] = before.get(key, symbol(CARRIED + key))
            if not is_held(value, entry) or (_moves(value) and not _is_one_way(value, entry)):
                problem = (
                    f"{key} keeps its value from one call of $DES to the next, so it depends on the solver's steps."
                )
                entries[entry.value] = unknown(execution.lines[key], f"{problem} Give it a compartment, or an ELSE.")
        execution.values = dict(
            zip(execution.values, graph.substituted(list(execution.values.values()), entries), strict=True)
        )

    def call_pk(self, icall: int, for_tables: bool) -> Execution:
        """With $PRED, nothing is called yet."""
        execution = Execution(self._scope("PK", icall, for_tables), self.abbreviations)
        if self.compartments is not None:
            self._call(execution, "PK", icall, for_tables)
            called = {0: item("NEWTIME"), 1: item("A_0FLG")}.get(self.call_flags.get("PK", -1), ONE)
            line = self.compartments.line
            for key, value in list(execution.values.items()):
                del execution.values[key]
                execution.values[key] = choose(called, value, execution.earlier(key, line))
        return execution

    def finish_record(self, execution: Execution, prediction: Expression, icall: int, for_tables: bool) -> Called:
        """After `call_pk`: $DES and $ERROR, in which F is the `prediction`, or else $PRED."""
        after_pk, block, called = dict(execution.values), "PRED", ONE
        if self.compartments is not None:
            self._call_des(execution, icall, for_tables)
            block, flag = "ERROR", self.call_flags.get("ERROR", -1)
            if flag == 0:
                called = apply("eq", item("EVID"), ZERO)
            if self.calls_doses:
                called = both(called, apply("eq", item("DOSTIM"), ZERO))
            reads = {name for own, each in self.written if own == block for name in names_read(each)}
            if flag == 1 and not reads.isdisjoint(self.inputs.names):
                self.stream.required(block).line.refuse(
                    "$ERROR reads data items, so it needs every record. Remove CALLFL=1."
                )
            execution.values["F"] = prediction
        before = dict(execution.values)
        execution.values |= {"F_FLAG": ZERO, "YLO": number(-NO_LIMIT), "YUP": number(NO_LIMIT), "MDVRES": ZERO}
        self._call(execution, block, icall, for_tables)
        kept = {
            key: choose(called, value, before.get(key, symbol(CARRIED + key)))
            for key, value in execution.values.items()
        }
        return Called(execution, after_pk, kept)
