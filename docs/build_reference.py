"""Write `reference.md` from the docstrings."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxode

PATH = Path(__file__).with_name("reference.md")
_HEAD = """# API reference

`make reference` writes this page from the docstrings. `**options` are those of the
[solve](derivatives.md#options), and where there is a `method`, of the [estimator](estimation.md#estimators).
The examples follow `import jax, jaxode as jo, numpy as np`.
"""


def _call(name: str, member: Any) -> str:
    """The signature without annotations."""
    kept = [each for each in inspect.signature(member).parameters.values() if each.name != "self"]
    if inspect.isfunction(member):
        kept = [each for each in kept if not each.name.startswith("_")]
    if any(each.name.startswith("_") for each in kept) or inspect.isabstract(member):
        return name
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in kept])
    return re.sub(r"<[^<>]*>", "...", f"{name}{plain}")


def _text(member: Any) -> str:
    """The docstring, with its sections of arguments and attributes as lists."""

    def listed(section: re.Match[str]) -> str:
        return re.sub(r"^(\w+):", r"- `\1`:", textwrap.dedent(section[1]), flags=re.M).replace("\n    ", "\n  ")

    def section(title: str) -> re.Pattern[str]:
        return re.compile(rf"^{title}:\n((?: {{4}}.*\n?)+)", re.M)

    text = section("Args").sub(listed, inspect.cleandoc(member.__doc__) + "\n")
    text = section("Attributes").sub(lambda found: f"Attributes:\n\n{listed(found)}", text)
    text = section("Returns").sub(lambda found: f"Returns: {textwrap.dedent(found[1])}", text)
    return section("Example").sub(lambda found: f"```pycon\n{textwrap.dedent(found[1])}```\n", text).strip()


def _methods(owner: type) -> list[str]:
    entries = []
    inherited = vars(owner.__base__) if owner is jaxode.Fit else {}
    for name, raw in {**inherited, **vars(owner)}.items():
        member = getattr(owner, name, None)
        if not name.startswith("_") and (isinstance(raw, property) or callable(member)) and member.__doc__:
            title = name if isinstance(raw, property) else _call(name, member)
            entries.append(f"**`{owner.__name__}.{title}`**\n\n{_text(member)}")
    return entries


def _entry(name: str, member: Any) -> str:
    is_result = name in (
        "Estimate",
        "Fisher",
        "Fit",
        "NonmemRun",
        "PEtabProblem",
        "Posterior",
        "Profile",
        "Sensitivities",
        "Solution",
        "SolveError",
        "Status",
    )
    call = name if is_result else _call(name, member)
    parts = [f"### {name}", *([] if call == name else [f"`{call}`"]), _text(member)]
    return "\n\n".join(parts + (_methods(member) if inspect.isclass(member) and name != "Rodas5P" else []))


def reference() -> str:
    sections = [_HEAD.strip()]
    for module in (jaxode, jaxode.models, jaxode.datasets, jaxode.plot):
        members = {name: getattr(module, name) for name in module.__all__}
        sections.append(f"## {module.__name__}")
        if module is not jaxode:
            sections.append(_text(module))
        sections += [_entry(name, member) for name, member in members.items() if not inspect.ismodule(member)]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    PATH.write_text(reference())
