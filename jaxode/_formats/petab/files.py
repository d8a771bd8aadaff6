"""The YAML file of a PEtab problem, and the files that it names."""

import dataclasses
import difflib
from pathlib import Path
from typing import Any

from ..._core.extras import optional
from ..tables.text import decode, read_bytes
from .rows import WORDS, Row, Sheet

_REQUIRED = ("parameter", "observable", "measurement")
_KEYS = [
    *("format_version", "id", "problems", "extensions", "model_files"),
    *(f"{kind}_{files}" for files in ("files", "file") for kind in (*WORDS, "sbml")),
]


@dataclasses.dataclass(frozen=True)
class Files:
    """The YAML file at `path`. Its `entries` include those of its one problem. Each table is read once."""

    path: Path
    version: int
    entries: dict[str, Any]
    sbml: bytes = b""  # the model's file as it was when the problem was read
    _rows: dict[str, list[Row]] = dataclasses.field(default_factory=dict)

    def _located(self, name: object, key: str) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"{self.path}: `{key}` must give the name of a file, not {name!r}.")
        path = self.path.parent / name
        return path if path.exists() else self.path.parent / name.strip().replace("\\", "/")  # as written on Windows

    def paths(self, kind: str) -> list[Path]:
        listed = self.entries.get(f"{kind}_files") or self.entries.get(f"{kind}_file") or []
        if not isinstance(listed, list):
            listed = [listed]
        return [self._located(name, f"{kind}_files") for name in listed]

    def rows(self, kind: str) -> list[Row]:
        """The rows of all tables of a kind, such as "measurement"."""
        if kind not in self._rows:
            sheets = [Sheet(path, kind, self.version) for path in self.paths(kind)]
            self._rows[kind] = [Row(sheet, index) for sheet in sheets for index in range(len(sheet.table.places))]
        return self._rows[kind]

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """Version 2's entries, by the id of each model."""
        models = self.entries.get("model_files") or {}
        if not isinstance(models, dict) or not all(isinstance(each, dict) for each in models.values()):
            raise ValueError(f"{self.path}: `model_files` needs an id for the model, with `location` and `language`.")
        return {str(name): each for name, each in models.items()}

    @property
    def model(self) -> Path:
        models = self.models.values()
        if languages := {str(model.get("language") or "sbml").lower() for model in models} - {"sbml"}:
            raise ValueError(f"{self.path} has a model in {min(languages)}. jaxode reads SBML; export it as that.")
        paths = [self._located(model.get("location"), "location") for model in models] + self.paths("sbml")
        if len(paths) != 1:
            remedy = "Split the problem." if paths else "Name its SBML file."
            raise ValueError(f"{self.path} names {len(paths)} models, and jaxode takes one. {remedy}")
        return paths[0]


def _entries(path: Path) -> dict[str, Any]:
    yaml = optional("yaml", "petab", "Reading PEtab")
    text, _ = decode(read_bytes(path), str(path), None)
    try:
        documents = [each for each in yaml.safe_load_all(text.replace(":\xa0", ": ")) if each is not None]
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else str(error).splitlines()[0]
        remedy = "Indent with spaces, and write `key: value`."
        raise ValueError(f"{path} is not the YAML file of a PEtab problem: {reason}. {remedy}") from None
    if len(documents) != 1 or not isinstance(documents[0], dict) or "format_version" not in documents[0]:
        raise ValueError(f"{path} is not the YAML file of a PEtab problem: it needs one `format_version`.")
    return documents[0]


def _require_known_keys(files: Files) -> None:
    """A mistyped key would leave a table out. Version 1 allows other keys, and has no optional table that matters."""
    unknown = [str(key) for key in files.entries if key not in _KEYS]
    for key in unknown if files.version == 2 else []:
        close = difflib.get_close_matches(key, _KEYS, 1)
        remedy = f"Did you mean `{close[0]}`?" if close else "Remove it."
        raise ValueError(f"{files.path} has the key `{key}`, which PEtab does not know. {remedy}")
    for kind in _REQUIRED:
        if not files.paths(kind):
            key = "parameter_file" if (kind, files.version) == ("parameter", 1) else f"{kind}_files"
            raise ValueError(f"{files.path} names no {kind} table. Give it under `{key}`.")


def files_of(path: Path) -> Files:
    entries = _entries(path)
    version = str(entries["format_version"]).strip().partition(".")[0]
    problems = entries.get("problems") or [{}]
    if not isinstance(problems, list):
        problems = [problems]
    if version not in ("1", "2") or len(problems) > 1 or not isinstance(problems[0], dict):
        raise ValueError(f"{path} is not one problem in PEtab version 1 or 2, which is what jaxode reads.")
    extensions = entries.get("extensions") or {}
    for name, extension in extensions.items() if isinstance(extensions, dict) else [(extensions, None)]:
        if not isinstance(extension, dict) or extension.get("required") is not False:
            raise ValueError(f"{path} uses the PEtab extension {name}, which jaxode cannot represent.")
    files = Files(path.absolute(), int(version), entries | problems[0])
    _require_known_keys(files)
    return dataclasses.replace(files, sbml=read_bytes(files.model))
