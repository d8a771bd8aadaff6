"""What $DESIGN asks for (Bauer, Hooker and Mentré, CPT Pharmacometrics Syst. Pharmacol. 10, 1452, 2021)."""

from typing import NamedTuple

from .control import Line, Option, Stream
from .data_file import Inputs
from .tasks import ESTIMATION_FLAGS, ESTIMATION_VALUED

_ELEMENT = ("DESEL", "DESELSTRAT", "DESELMIN", "DESELMAX")
_SEARCHES = ("NELDER", "FEDOROV", "RS", "STGR")  # jaxode's own search replaces them
_VALUED = (*_ELEMENT, "STRAT", "STRATF", "GROUPSIZE", "FIMTYPE", "FIMDIAG", "VARCROSS", "MAXEVALS", "SEED", "FNLETA")
# The values that are taken of each, and what they mean.
_LIMITED = {
    "APPROX": (("FO",), "the first-order information"),
    "OFVTYPE": (("0", "1"), "D-optimality"),
    "FIMTYPE": (("0", "1"), "the full and the block-diagonal information"),
    "VARCROSS": (("0", "1"), "variances and standard deviations that add up"),
    "MODE": (("0",), "the expected information"),
    "DATASIM": (("0",), "the expected information"),
    "EOPTD": (("0",), "a design for one set of parameters"),
}
_REFUSED: dict[str, str] = dict.fromkeys(
    ("DISCRETE", "DISCRETE_RS", "DISCRETE_SG", "NMIN", "NMAX"), "Try each number of samples in a run of its own."
)


class Element(NamedTuple):
    """The data items of one DESEL: which changes, which numbers the records that change together, and the bounds."""

    item: str
    group: str
    lower: str
    upper: str


class DesignStep(NamedTuple):
    group_size: float
    full: bool
    adds_deviations: bool
    elements: tuple[Element, ...]
    strata: tuple[str, str] | None  # STRAT and STRATF
    searches: bool
    line: Line


def _item(option: Option, inputs: Inputs) -> str:
    name = (option.value or "").upper()
    if name not in inputs.names:
        option.line.refuse(f"{option.name} names {name}, which is no data item. Add it to $INPUT.")
    return inputs.names[name]


def _step(given: dict[str, Option], elements: dict[str, list[str]], inputs: Inputs, line: Line) -> DesignStep:
    def value(name: str, default: float) -> float:
        return given[name].number() if name in given else default

    for name, (allowed, meaning) in _LIMITED.items():
        if name in given and (given[name].value or "").upper() not in allowed:
            given[name].line.refuse(f"jaxode has only {meaning}. Set {name} to {' or '.join(allowed)}.")
    if len({len(items) for items in elements.values()}) > 1:
        line.refuse(f"Each DESEL needs its {', '.join(_ELEMENT[1:])}. Add them.")
    if ("STRAT" in given) != ("STRATF" in given) or not value("GROUPSIZE", 1) > 0:
        line.refuse("$DESIGN needs a positive GROUPSIZE, and STRAT and STRATF together or neither.")
    return DesignStep(
        group_size=value("GROUPSIZE", 1),
        full=not value("FIMTYPE", 0),
        adds_deviations=bool(value("VARCROSS", 0)),
        elements=tuple(Element(*items) for items in zip(*elements.values(), strict=True)),
        strata=(_item(given["STRAT"], inputs), _item(given["STRATF"], inputs)) if "STRAT" in given else None,
        searches=value("MAXEVALS", 0) != 0,
        line=line,
    )


def design_steps(stream: Stream, inputs: Inputs) -> list[DesignStep]:
    """An option holds for later records too. One that only repeats the search of the record before is left out."""
    steps: list[DesignStep] = []
    given: dict[str, Option] = {}
    flags, valued = [*_SEARCHES, *ESTIMATION_FLAGS.split()], [*_VALUED, *_LIMITED, *ESTIMATION_VALUED.split()]
    elements: dict[str, list[str]] = {name: [] for name in _ELEMENT}
    for record in stream.all("DESIGN"):
        options = list(record.options(flags, valued, _REFUSED))
        given |= {option.name.replace("FIMDIAG", "FIMTYPE"): option for option in options}
        if any(option.name in _ELEMENT for option in options):
            elements = {name: [_item(each, inputs) for each in options if each.name == name] for name in _ELEMENT}
        step = _step(given, elements, inputs, record.line)
        if not steps or step[:-1] != steps[-1][:-1]:
            steps.append(step)
    if len({step.adds_deviations for step in steps}) > 1:
        steps[-1].line.refuse("The $DESIGN records disagree on VARCROSS. Give each a file of its own.")
    for name in [name for name in ("PRIOR", "SIMULATION") if steps and stream.all(name)]:
        steps[0].line.refuse(f"jaxode does not run $DESIGN with ${name}. Remove one of them.")
    return steps
