"""A control stream's code, kept with its population for the programs that are wanted only later."""

import dataclasses
import functools
import re
from typing import Literal

from .code import EFFECT, ESTIMATION, SIMULATION, TIME, Code
from .graph import NAN
from .program import Program, Setting, program_of, reads_amounts, sources
from .syntax import target_of

# These are $ERROR's results under their usual names, and MU referencing only steers NONMEM's methods.
_NO_PARAMETERS = re.compile(r"Y|F|IPRED?|W|IRES|IWRES|F_FLAG|MDVRES|YLO|YUP|MU_\w+")
_OF_PREDPP = re.compile(r"(F|ALAG|D|R)\d+|CL|KA|[VQ]\d*")  # parameters even if no THETA or ETA enters them


@dataclasses.dataclass(frozen=True)
class Source:
    text: tuple[str, ...]
    code: Code = dataclasses.field(compare=False)
    setting: Setting

    @classmethod
    def of(cls, code: Code, setting: Setting) -> "Source":
        return cls((*(each.line.text for _, each in code.written), *code.with_effects), code, setting)

    def program(self, icall: int = ESTIMATION, shown: list[str] | None = None) -> Program:
        line = self.code.stream.required("ERROR" if self.code.compartments else "PRED").line
        program = program_of(self.code, self.setting, icall, [(name, line) for name in shown] if shown else None)[0]
        if icall == SIMULATION and program.observation.y is NAN:
            line.refuse("Y is a likelihood, so a simulation needs code that draws DV, under IF (ICALL.EQ.4).")
        return program

    @functools.cached_property
    def simulation(self) -> Program | str:
        """Or why there is none."""
        try:
            return self.program(SIMULATION)
        except ValueError as error:
            return str(error)

    @functools.cached_property
    def names(self) -> list[str]:
        """The variables that the code assigns, in its order, but for arrays."""
        code = self.code
        assignments = [each for block, each in code.written if block != "MIX" and each.kind == "assign"]
        names = [target_of(each) or ":" for each in assignments if not each.formulas[0][-1].arity]
        return [name for name in dict.fromkeys(names) if name[0] != ":" and name not in code.inputs.names]

    @functools.cached_property
    def _by_kind(self) -> dict[str, Program]:
        everything = self.program(shown=list(dict.fromkeys([*self.names, *["F"] * bool(self.code.compartments)])))
        names: dict[str, list[str]] = {"parameters": [], "variables": []}
        for name, formula in everything.shown:
            symbols = sources([formula], dict(everything.carried))
            is_estimated = any(each.startswith(("theta:", "eta:", EFFECT, "item:MIXNUM")) for each in symbols)
            if "item:DV" in symbols or name == "Y":
                continue
            if reads_amounts(symbols) or TIME.value in symbols or name == "IPRED":
                names["variables"].append(name)
            elif (is_estimated or _OF_PREDPP.fullmatch(name)) and not _NO_PARAMETERS.fullmatch(name):
                names["parameters"].append(name)
        return {kind: self.program(shown=own) for kind, own in names.items()}

    def showing(self, kind: Literal["parameters", "variables"]) -> Program:
        return self._by_kind[kind]
