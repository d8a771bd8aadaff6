"""`PEtabProblem.write`: the problem's tables as plain TSV, with new nominal values, and the table of simulations."""

import csv
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.archive import write_atomically
from ..._core.extras import optional
from ..._evaluation.predict import predict
from ..._model.values import with_values
from ..tables.spreadsheets import as_text
from .estimates import ProblemLike, options_of, values_of
from .experiments import Tables
from .files import Files
from .rows import VALUES, WORDS, Row

Cells = dict[str, str]  # of one row, by column

_YAML, _MODEL, _SIMULATIONS = "problem.yaml", "model.xml", "simulations.tsv"
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)


def _formula(row: Row, column: str, item: str, ids: set[str]) -> str:
    """A number in Python's notation, or a formula that no spreadsheet takes for one of its own."""
    value = None if item in ids else row.as_number(column, item)
    if value is None:
        return f"({item})" if item[0] in "+-" else item
    return item if _NUMBER.fullmatch(item) and float(item) == value else repr(value)


def _cells(row: Row, ids: set[str]) -> Cells:
    """With PEtab's own spelling of its columns and of numbers. Other text is kept from being run or converted."""
    sheet, cells = row.cells, {}
    own = [*WORDS[sheet.kind], *VALUES[sheet.kind], f"{sheet.kind}Name"]
    has_targets = sheet.kind == "condition" and sheet.version == 1
    spelling = {sheet.column(name): name for name in (["conditionId", "conditionName"] if has_targets else own)}
    for column in sheet.table.columns:
        name, text = spelling.get(column, column), row.written(column)
        if name in WORDS[sheet.kind] or column in sheet.value_columns:
            text = row.text(column, "", ids)
        if column in sheet.value_columns:
            try:
                cells[name] = ";".join(_formula(row, column, item, ids) for item in row.items(column, ids))
            except ValueError:  # in a column that this version does not read
                cells[name] = text
            is_text = cells[name][:1] in ("=", "@")
        else:
            cells[name], is_text = text, name.endswith("Name") or not _NUMBER.fullmatch(text)
        if is_text:
            cells[name] = str(as_text(cells[name]))
    return cells


def _tsv(rows: list[Cells]) -> bytes:
    """Rows from several files may have different columns."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows([row.get(name, "") for name in columns] for row in rows)
    return text.getvalue().encode()


def _with_estimates(row: Row, cells: Cells, estimates: dict[str, float], version: int) -> Cells:
    name = row.id("parameterId")
    cells = cells | {"estimate": str(int(name in estimates) if version == 1 else name in estimates).lower()}
    for column in ("lowerBound", "upperBound", "nominalValue"):
        cells.setdefault(column, "")
    if version == 1:
        cells["parameterScale"] = row.text("parameterScale", "lin")
    if name in estimates:
        cells["nominalValue"] = repr(estimates[name])
    return cells


def _tables(tables: Tables, estimates: dict[str, float]) -> dict[str, list[Cells]]:
    """The rows of each kind of table that the problem has. The one for figures has not been read before."""
    files = tables.files
    ids = {*tables.ids.written, *tables.observables, *tables.conditions, *tables.listed}
    kinds = [kind for kind in WORDS if kind != "visualization"]
    try:
        if files.version == 1 and files.rows("visualization"):
            kinds.append("visualization")
    except (OSError, ValueError) as error:
        warnings.warn(f"The visualization table is left out. {error}", stacklevel=5)
    found = {kind: [_cells(row, ids) for row in files.rows(kind)] for kind in kinds}
    pairs = zip(files.rows("parameter"), found["parameter"], strict=True)
    found["parameter"] = [_with_estimates(row, cells, estimates, files.version) for row, cells in pairs]
    return {kind: rows for kind, rows in found.items() if rows}


def _yaml(files: Files, kinds: list[str]) -> bytes:
    listed: dict[str, Any] = {f"{kind}_files": [f"{kind}s.tsv"] for kind in kinds}
    if files.version == 1:
        (parameters,) = listed.pop("parameter_files")
        entries = {"format_version": 1, "parameter_file": parameters, "problems": [{"sbml_files": [_MODEL], **listed}]}
    else:
        model = {next(iter(files.models), "model"): {"location": _MODEL, "language": "sbml"}}
        kept = {key: files.entries[key] for key in ("id", "extensions") if files.entries.get(key)}
        entries = {"format_version": "2.0.0", "model_files": model, **listed, **kept}
    return optional("yaml", "petab", "Writing PEtab").safe_dump(entries, sort_keys=False).encode()


def _require_free(folder: Path, names: list[str], files: Files, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. Give a folder.")
    inputs = [
        path for path in (files.path, files.model, *(x for kind in WORDS for x in files.paths(kind))) if path.exists()
    ]
    taken = [folder / name for name in names if (folder / name).exists()]
    for path in (each for each in taken if any(map(each.samefile, inputs))):
        raise FileExistsError(f"{path} is a file of the problem itself, and is never replaced. Give another folder.")
    if taken and not overwrite:
        raise FileExistsError(f"{taken[0]} exists. Give another folder, or `overwrite=True`.")


def write(problem: ProblemLike, folder: Path, parameters: Any, overwrite: bool, options: Any) -> Path:
    source = problem.model._design._tables
    estimates = dict(zip(problem.parameter_ids, values_of(problem, parameters).tolist(), strict=True))
    tables = _tables(source, estimates)
    contents = {f"{kind}s.tsv": _tsv(rows) for kind, rows in tables.items()}
    model = source.ids.description.joined or source.files.sbml
    contents |= {_MODEL: model, _SIMULATIONS: b"", _YAML: _yaml(source.files, list(tables))}
    _require_free(folder, list(contents), source.files, overwrite)
    simulated = predict(with_values(problem.model, estimates), problem.data, **(options_of(parameters) | options))
    simulations = [
        {"simulation" if name == "measurement" else name: text for name, text in row.items() if name != "simulation"}
        | {"simulation": "" if math.isnan(value) else repr(value)}
        for row, value in zip(tables["measurement"], np.asarray(simulated, float).tolist(), strict=True)
    ]
    contents[_SIMULATIONS] = _tsv(simulations)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():  # the YAML file comes last, so a folder that has one is complete
        write_atomically(folder / name, content)
    return folder / _YAML
