"""A control stream as records, and a record as options."""

import dataclasses
import difflib
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..._core import limits
from ..tables.text import decode, read_bytes

# A name may be shortened to three letters. Where that leaves doubt, the first of these is meant.
_RECORDS = (
    *("PROBLEM", "INPUT", "DATA", "SUBROUTINES", "MODEL", "PK", "DES", "ERROR", "PRED", "MIX", "ABBREVIATED"),
    *("THETA", "OMEGA", "SIGMA", "PRIOR", "THETAP", "THETAPV", "OMEGAP", "OMEGAPD", "SIGMAP", "SIGMAPD"),
    *("ESTIMATION", "COVARIANCE", "SIMULATION", "DESIGN", "TABLE"),
    # These only steer NONMEM's search, memory or printing.
    *("SIZES", "SCATTERPLOTS", "TOL", "CONTR", "WARNINGS", "DEFAULT", "ANNEAL", "ETAS", "PHIS"),
)
_ALIASES = {"INFILE": "DATA", "SUBS": "SUBROUTINES", "THTA": "THETA", "ESTM": "ESTIMATION", "COVR": "COVARIANCE"}
_ALIASES |= {"ESTIMATE": "ESTIMATION", "SIML": "SIMULATION", "SIMULATE": "SIMULATION", "SCATTERS": "SCATTERPLOTS"}
_ALIASES |= {"OPTDESIGN": "DESIGN", "INPT": "INPUT", "THETAS": "THETA", "OMEGAS": "OMEGA", "SIGMAS": "SIGMA"}
_ALIASES |= {"SCATTERGRAMS": "SCATTERPLOTS", "TABLES": "TABLE", "ABBREVIATIONS": "ABBREVIATED"}
_REFUSED = {
    "AESINITIAL": "Write equilibrium compartments as a Python model with a `mass` matrix.",
    "INFN": "Make its changes in the data file, and remove the record.",
    "BIND": "Shift those data items in the data file, and remove the record.",
    "MSFI": "Write $THETA, $OMEGA and $SIGMA instead, and give the earlier run's .ext file as `estimates`.",
    "NONPARAMETRIC": "Remove the record: the parametric fit does not depend on it.",
    "LEVEL": "Random effects above the subject are not available. Give each such group a THETA.",
    "CHAIN": "Remove the record, and use `starts` to search from random values.",
    "THETAI": "Write the transformation in $PK or $PRED.",
    "THETAR": "Remove the record, and transform the estimates afterwards.",
    "SUPERPROBLEM": "Give each problem a file of its own.",
    "INCLUDE": "Copy that file's text into the control stream.",
}
_GROUP = r"\((?:[^()]|\([^()]*\))*\)"
_OPTION = re.compile(
    rf"""(?P<name>"[^"\n]*"|'[^'\n]*'|[^\s=(),]+)
    (?:\s*=?\s*(?P<group>{_GROUP})|\s*=\s*(?P<value>"[^"\n]*"|'[^'\n]*'|,?[^\s,]+|,))?
    |(?P<bare>{_GROUP})|(?P<stray>[=()])""",
    re.VERBOSE,
)
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?"


class Line(NamedTuple):
    source: str
    number: int
    text: str  # without its comment
    comment: str = ""

    def explain(self, problem: str) -> str:
        return f"{self.source}, line {self.number}: {problem}"

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(self.explain(problem))


class Option(NamedTuple):
    name: str  # in upper case
    value: str | None  # as written, without quotes but with parentheses
    line: Line
    written: str = ""  # the name in its own case

    def number(self) -> float:
        text = (self.value or "").strip("() ").upper()
        if not re.fullmatch(rf"[-+]?{NUMBER}", text) or abs(float(text.replace("D", "E"))) > 1e300:
            self.line.refuse(f"{self.name} needs a number, as in {self.name}=1.")
        return float(text.replace("D", "E"))

    def count(self, most: int = 2**31) -> int:
        if not 0 <= self.number() <= most or self.number() % 1:
            self.line.refuse(f"{self.name} needs a whole number from 0 to {most:,}.")
        return int(self.number())


def unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def full_name(word: str, names: Collection[str]) -> str | None:
    """The name that `word` is, or else the first that it abbreviates."""
    if word in names:
        return word
    return next((name for name in names if len(word) >= 3 and name.startswith(word)), None)


@dataclasses.dataclass(frozen=True)
class Record:
    name: str
    lines: list[Line]  # the first has lost the record's name

    @property
    def line(self) -> Line:
        return self.lines[0]

    def words(self) -> list[Option]:
        """Each `name`, `name=value` or `name(value)`, whatever the name."""
        text = "\n".join(line.text.rstrip().removesuffix("&") for line in self.lines)
        words, row, position = [], 0, 0
        for match in _OPTION.finditer(text):
            row, position = row + text.count("\n", position, match.start()), match.start()
            if match["stray"]:
                self.lines[row].refuse(f"${self.name} has a `{match['stray']}` that belongs to nothing. Remove it.")
            name, value = unquoted(match["name"] or ""), match["group"] or match["value"] or match["bare"]
            words.append(Option(name.upper(), value and unquoted(value), self.lines[row], name))
        return words

    def options(
        self,
        flags: Collection[str],
        valued: Collection[str],
        refused: Mapping[str, str],
        words: list[Option] | None = None,
    ) -> Iterator[Option]:
        """Each option under its full name. One that is `refused` has its remedy, and any other is refused too."""
        remaining = iter(self.words() if words is None else words)
        for word in remaining:
            name = full_name(
                word.name, [*flags, *valued, *refused] if word.value is None else [*valued, *flags, *refused]
            )
            joined = re.fullmatch(r"([A-Z]+)(\d+)", word.name)  # as in TOL9
            if name is None and joined and word.value is None and full_name(joined[1], valued):
                name, word = full_name(joined[1], valued), word._replace(value=joined[2])
            if name is None:
                close = difflib.get_close_matches(word.name, [*flags, *valued], 1)
                remedy = f"Did you mean {close[0]}?" if close else "Remove it if it cannot change the result."
                word.line.refuse(f"jaxode does not know the option {word.name or word.value} of ${self.name}. {remedy}")
            if name in refused:
                word.line.refuse(f"jaxode does not run ${self.name} with {name}. {refused[str(name)]}")
            if name in valued and word.value is None:
                following = next(remaining, None)
                if following is None:
                    word.line.refuse(f"{name} needs a value, as in {name}=...")
                word = word._replace(value=following.written)
            yield word._replace(name=name)


@dataclasses.dataclass(frozen=True)
class Stream:
    path: Path
    records: list[Record]

    def all(self, *names: str) -> list[Record]:
        return [record for record in self.records if record.name in names]

    def joined(self, name: str) -> Record | None:
        """All records of one name as one, which is what they mean for most names."""
        lines = [line for record in self.all(name) for line in record.lines]
        return Record(name, lines) if lines else None

    def required(self, name: str) -> Record:
        record = self.joined(name)
        if record is None:
            raise ValueError(f"{self.path} has no ${name} record. Add one.")
        return record


def _line(source: str, number: int, text: str) -> Line:
    text = re.sub(r"[\x00-\x1f\xa0]", " ", text)
    if text.lstrip().startswith('"'):  # verbatim code
        return Line(source, number, text)
    code, _, comment = text.partition(";")
    return Line(source, number, code, comment)


def _record_name(word: str, line: Line) -> str:
    name = full_name(word, [*_RECORDS, *_REFUSED, *_ALIASES])
    if name is None:
        line.refuse(f"jaxode does not know the record ${word}. Correct its name, or remove it.")
    if name in _REFUSED:
        line.refuse(f"jaxode does not run ${name}. {_REFUSED[name]}")
    return _ALIASES.get(name, name)


def read_stream(path: Path) -> Stream:
    raw = read_bytes(path)
    limits.require(f"bytes in {path}", len(raw), limits.CONTROL_BYTES, "Check that it is a control stream.")
    records: list[Record] = []
    for number, text in enumerate(decode(raw, str(path), None)[0].split("\n"), start=1):
        line = _line(str(path), number, text)
        if start := re.match(r"\s*\$([A-Za-z]*)", line.text):
            name = _record_name(start[1].upper(), line)
            if name == "PROBLEM" and any(record.name == name for record in records):
                line.refuse("This is a second $PROBLEM. Give each problem a file of its own.")
            records.append(Record(name, [line._replace(text=line.text[start.end() :])]))
        elif re.match(r"\s*INCLUDE\s+(?!=|\S*NONMEM_RESERVED)", line.text.upper()):
            _record_name("INCLUDE", line)
        elif records:
            records[-1].lines.append(line)
    if not records:
        raise ValueError(f"{path} is no NONMEM control stream: no line begins with a record such as $PROBLEM.")
    return Stream(path, records)
