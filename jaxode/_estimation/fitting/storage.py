"""Fits in files. `docs/files.md` describes the format."""

import dataclasses
import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..._core.archive import write_archive
from ..._evaluation.etas import SUBPOPULATION_COLUMN
from ..._model.data import Data, assemble, notes_of
from ..._model.records import Censoring, Dosing, Emptying, Features, PendingDoses, Records
from .record import FitRecord

FORMAT, VERSION = "jaxode-fit", 1
_PLAIN = ("converged", "message", "notes", "settings", "stats")
_NUMBERS = ("nll", "ofv", "log_prior", "log_evidence", "nll_se")
_FRAMES = ("table", "covariance", "etas", "history", "starts", "shrinkage", "individual_nll")
_SERIES = ("shrinkage", "individual_nll")
_FLAGS = {"table": 5, "starts": 1}  # the column that is true or false
_FEATURE_SETS = ("varying", "incomplete")  # the fields of `Features` that are sets

_Columns = TypeVar("_Columns", Censoring, Dosing, Emptying, PendingDoses)


def _data_parts(data: Data) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The data as an entry of the manifest, and as arrays by name."""
    records = data._records
    features = dataclasses.asdict(records.features)
    for name, value in features.items():
        if isinstance(value, frozenset):
            features[name] = sorted(value)
    values = records.values if isinstance(records.values, dict) else {None: records.values}
    arrays = {name: getattr(records, name) for name in ("time", "line", "sampled", "endpoint", "reset")}
    arrays |= {"count": data._count, "t0": data._t0, "file_order": data._file_order}
    groups = {"dosing": records.dosing, "censoring": records.censoring, "emptying": records.emptying}
    for name, group in (groups | {"pending": data._pending}).items():
        if group is not None:
            arrays |= {f"{name}/{field}": column for field, column in group._asdict().items()}
    for name, group in [("values", values), ("covariates", records.covariates)]:
        arrays |= {f"{name}/{number}": column for number, column in enumerate(group.values())}
    text = {"ids": data.ids, "notes": notes_of(data), "values": list(values), "covariates": list(records.covariates)}
    return text | {"features": features}, {f"data/{k}": np.asarray(v) for k, v in arrays.items() if v is not None}


def _data_from(text: dict[str, Any], arrays: dict[str, Any]) -> Data:
    """Undo `_data_parts`."""

    def as_tuples(value: object) -> object:
        if isinstance(value, list):
            return tuple(map(as_tuples, value))
        return value

    def group(kind: type[_Columns], name: str) -> _Columns | None:
        columns: list[Any] = [arrays.get(f"data/{name}/{field}") for field in kind._fields]
        if columns[0] is None:
            return None
        return kind(*columns)

    def named_columns(name: str) -> dict[Any, Any]:
        return {key: arrays[f"data/{name}/{number}"] for number, key in enumerate(text[name])}

    fields = {}
    for name, value in text["features"].items():
        fields[name] = frozenset(value) if name in _FEATURE_SETS else as_tuples(value)
    features = Features(**fields)
    values, covariates = named_columns("values"), named_columns("covariates")
    records = Records(
        arrays["data/time"],
        values.get(None, values),
        arrays["data/line"],
        features,
        covariates,
        **{name: arrays.get(f"data/{name}") for name in ("sampled", "endpoint", "reset")},
        censoring=group(Censoring, "censoring"),
        dosing=group(Dosing, "dosing"),
        emptying=group(Emptying, "emptying"),
    )
    count, t0, file_order = (arrays[f"data/{name}"] for name in ("count", "t0", "file_order"))
    return assemble(records, count, text["ids"], t0, file_order, text["notes"], group(PendingDoses, "pending"))


def parts_of(fit: FitRecord) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The manifest and the arrays of a fit's file."""
    text, arrays = _data_parts(fit.data)
    manifest = {"format": FORMAT, "version": VERSION, **{name: getattr(fit, name) for name in _PLAIN}}
    for name in _NUMBERS:
        number = getattr(fit, name)
        manifest[name] = number if np.isfinite(number) else None  # JSON has no NaN
    manifest |= {"data": text, "frames": {}}
    for name in _FRAMES:
        frame = getattr(fit, name)
        if name in _SERIES:
            frame = frame.to_frame()
        labels = {"index": frame.index.tolist(), "index_name": frame.index.name, "columns": frame.columns.tolist()}
        manifest["frames"][name] = labels
        arrays[name] = frame.to_numpy(float)
    return manifest, arrays | {"eta_covariances": fit.eta_covariances}


def fit_from(path: Path, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> FitRecord:
    """Undo `parts_of`. `path` serves only the messages."""
    import pandas as pd

    if manifest.get("format") != FORMAT or not isinstance(manifest.get("version"), int):
        raise ValueError(f"{path} is not a saved fit.")
    if manifest["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {manifest['version']}, from a newer jaxode; this one reads up to {VERSION}. "
            "Upgrade jaxode."
        )
    try:
        fields = {name: manifest[name] for name in _PLAIN}
        for name in _NUMBERS:
            fields[name] = np.nan if manifest[name] is None else float(manifest[name])
        for name in _FRAMES:
            labels = manifest["frames"][name]
            frame = pd.DataFrame(arrays[name], pd.Index(labels["index"], name=labels["index_name"]), labels["columns"])
            if name in _FLAGS:
                frame.isetitem(_FLAGS[name], frame.iloc[:, _FLAGS[name]].astype(bool))
            if name == "etas" and len(frame.columns) > len(manifest["frames"]["shrinkage"]["index"]):
                frame = frame.astype({SUBPOPULATION_COLUMN: int})
            fields[name] = frame.iloc[:, 0] if name in _SERIES else frame
        return FitRecord(
            None, _data_from(manifest["data"], arrays), eta_covariances=arrays["eta_covariances"], **fields
        )
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error!r}. Use another copy.") from None


def save(fit: FitRecord, path: str | os.PathLike[str], overwrite: bool) -> None:
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Give another path, or `overwrite=True`.")
    write_archive(Path(path), *parts_of(fit))
