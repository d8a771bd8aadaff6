"""A fit in progress, saved as an ordinary fit with a little more, and taken up again."""

import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.archive import read_archive, write_archive
from .objective import Objective
from .result import Fit
from .storage import fit_from, parts_of

_INTERVAL = 2.0  # seconds between checkpoints, at least


class Resumed(NamedTuple):
    x: np.ndarray
    etas: np.ndarray
    curvature: np.ndarray | None
    history: list[np.ndarray]
    ended: dict[int, np.ndarray]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None, objective: Objective, settings: dict[str, Any]) -> None:
        self._path, self._coordinates, self._due = None if path is None else Path(path), objective.coordinates, 0.0
        if self._path is None:
            return
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the checkpoint {self._path} does not exist. Make it first.")
        coordinates, same = objective.coordinates, ("model", "method", "key", "priors")
        digest = hashlib.sha256(json.dumps([coordinates.labels, *(settings[name] for name in same)]).encode())
        arrays = [coordinates.values, coordinates.free, coordinates.lower, coordinates.upper]
        for array in [*arrays, *jax.tree.leaves(objective.problem.data._records)]:
            digest.update(np.asarray(array).tobytes())
        self._fingerprint = digest.hexdigest()

    def resume(self) -> Resumed | None:
        if self._path is None or not self._path.exists():
            return None
        manifest, arrays = read_archive(self._path)
        fit, coordinates = fit_from(self._path, manifest, arrays), self._coordinates
        if manifest.get("fingerprint") != self._fingerprint:
            raise ValueError(
                f"{self._path} is no checkpoint of this fit: the model, its starting values, the data or the method "
                "differ. Give another path, or delete that file."
            )

        def encoded(row: np.ndarray) -> np.ndarray:
            values = coordinates.values.copy()
            values[coordinates.free] = row[2:] if len(row) > 2 else fit.table.estimate[coordinates.free]
            return np.r_[row[:2], coordinates.encode(values)]

        return Resumed(
            coordinates.encode(fit.table.estimate.to_numpy()),
            fit.etas.to_numpy(),
            arrays.get("curvature"),
            [encoded(row) for row in fit.history.to_numpy(float)],
            dict(zip(fit.starts.index.tolist(), map(encoded, fit.starts.to_numpy(float)), strict=True)),
        )

    def keep(self, result: Callable[[], Fit], curvature: np.ndarray | None, *, now: bool = False) -> None:
        began = time.perf_counter()
        if self._path is None or jax.process_index() or not (now or began >= self._due):
            return
        manifest, arrays = parts_of(result())
        arrays |= {} if curvature is None else {"curvature": curvature}
        write_archive(self._path, manifest | {"fingerprint": self._fingerprint}, arrays)
        self._due = time.perf_counter() + max(_INTERVAL, 10 * (time.perf_counter() - began))
