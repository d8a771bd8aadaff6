"""A program that was written against the release keeps working: its names, arguments, flags and table columns remain.

`python tests/test_interface.py` prints the present interface. At a release, that becomes the fixture.
"""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from test_fit import DATA, Constant, fit, grouped

import jaxode as jo
from jaxode._cli import command
from jaxode._estimation.posterior.diagnostics import table_of

RELEASED = Path(__file__).parent / "fixtures" / "interface.json"


def arguments(function):
    """In order, with `*` before one that is only a keyword and `=` after one with a default."""
    return [
        "*" * (each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD)) + each.name + "=" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def members():
    for module in (jo, jo.models, jo.datasets, jo.plot):
        for name in module.__all__:
            member = getattr(module, name)
            yield f"{module.__name__}.{name}", member
            for owner in member.__mro__ if inspect.isclass(member) else ():
                if owner.__module__.startswith("jaxode"):
                    own = (each for each in vars(owner) if not each.startswith("_"))
                    yield from ((f"{module.__name__}.{name}.{each}", getattr(member, each, None)) for each in own)


def signatures():
    return {
        name: arguments(member)
        if callable(member) and (inspect.isfunction(member) or dataclasses.is_dataclass(member))
        else []
        for name, member in members()
    }


def words():
    (subcommands,) = (each for each in command._parser()._actions if isinstance(each, argparse._SubParsersAction))
    actions, single = subcommands.choices["fit"]._actions, fit(Constant(), DATA)
    profile = single.profile("level", progress=False)
    tables = {name: getattr(grouped(), name) for name in ("table", "history", "starts")}
    tables |= {"residuals": grouped().residuals(simulations=10), "compare": jo.compare(grouped(), grouped())}
    tables |= {"bootstrap": grouped().bootstrap(1, progress=False), "to_frame": jo.datasets.theophylline().to_frame()}
    tables |= {"intervals": profile.intervals, "curves": profile.curves}
    tables |= {"posterior": table_of(np.zeros((1, 2, 1)), ["level"])}
    return {name: list(table.columns) for name, table in tables.items()} | {
        "flags": [
            f"{flag} {value}" for each in actions for flag in each.option_strings for value in each.choices or [""]
        ],
        "options": list(inspect.signature(jo.nll).parameters["options"].annotation.__args__[0].__annotations__),
        "statuses": [f"{status.name} {status.value}" for status in jo.Status],
        "settings": list(single.settings),
        "stats": list(single.stats),
    }


def test_released_calls_still_work():
    present = signatures()
    for name, released in json.loads(RELEASED.read_text())["signatures"].items():
        positional = [each.rstrip("=") for each in released if not each.startswith("*")]
        assert [each.rstrip("=") for each in present[name][: len(positional)]] == positional, name
        assert {each.strip("*=") for each in released} <= {each.strip("*=") for each in present[name]}, name
        assert {each for each in present[name] if not each.endswith("=")} <= set(released) or not released, name


@pytest.mark.filterwarnings("error::UserWarning")
def test_released_columns_flags_and_options_remain():
    present = words()
    for name, released in json.loads(RELEASED.read_text())["words"].items():
        assert set(released) <= set(present[name]), name


if __name__ == "__main__":
    parts = {"signatures": signatures(), "words": words()}
    lines = {
        key: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for key, part in parts.items()
    }
    print("{" + ",\n".join(f'"{key}": {{\n{text}\n}}' for key, text in lines.items()) + "}")
