"""A fit in progress, saved as an ordinary fit with a little more, and taken up again."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.archive import read_archive, write_archive
from ..._model.data import Data
from .assemble import StartResult
from .objective import Objective
from .options import FitOptions
from .record import FitRecord
from .storage import fit_from, parts_of

_INTERVAL = 2.0  # seconds between checkpoints, at least
_FREE_TO_CHANGE = ("batching", "max_steps", "max_firings", "throw")  # options that no objective's value depends on
_NO_FILE, _NO_FOLDER = -1, -2  # in place of the file's size


class Resumed(NamedTuple):
    """What a fit takes over from its checkpoint, in the coordinates."""

    x: np.ndarray
    etas: np.ndarray
    curvature: np.ndarray | None
    history: list[np.ndarray]
    ended: dict[int, StartResult]


def _read_on_first_host(path: Path) -> bytes | None:
    """The first host's file, which is the only one that is written, on every host."""
    content = np.zeros(0, np.uint8)
    size = _NO_FILE if path.parent.is_dir() else _NO_FOLDER
    if jax.process_index() == 0 and path.is_file():
        content = np.frombuffer(path.read_bytes(), np.uint8)
        size = len(content)
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import broadcast_one_to_all

        size = int(broadcast_one_to_all(np.array(size)))
        if size > 0:
            content = np.asarray(broadcast_one_to_all(np.resize(content, size)), np.uint8)
    if size == _NO_FOLDER:
        raise FileNotFoundError(f"The folder of the checkpoint {path} does not exist. Make it first.")
    if size == _NO_FILE:
        return None
    return content.tobytes()


def _described(option: PyTree) -> str:
    """An object, such as a solver or a dict of tolerances, by its class and its numbers."""
    leaves = jax.tree.leaves_with_path(eqx.filter(option, eqx.is_array_like))
    numbers = {jax.tree_util.keystr(path): np.asarray(leaf).tolist() for path, leaf in leaves}
    return json.dumps([type(option).__name__, numbers])


def _likelihood_inputs(data: Data, whole: bool) -> dict[str, PyTree]:
    """What decides the likelihood, by name. Unless `whole`, only what every release has read in the same way."""
    records, features = data._records, data._records.features
    observed = np.any(
        [~np.isnan(each).reshape(len(each), -1).all(axis=1) for each in jax.tree.leaves(records.values)], 0
    )
    endpoints = None
    if records.endpoint is not None:
        endpoints = np.array(features.endpoints)[records.endpoint[observed]]
    sides, limits = np.zeros(len(observed)), None
    if records.censoring is not None:
        sides, limits = records.censoring.side, records.censoring.limit
    parts = {
        "subjects": data._count,
        "times": records.time,
        "`t0`": data._t0,
        "`carry_forward`": features.carry_forward,
        "observations": records.values,
        "endpoints": endpoints,
        "censoring": sides,
        "doses": (records.dosing, records.reset, features.compartments),
        "covariates": (records.covariates, features.categories),
    }
    if whole:
        parts |= {"limits": (limits, features.truncated), "emptied compartments": records.emptying}
    return parts


def _equal(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees have the same structure and values. NaN equals NaN."""
    first_leaves, first_structure = jax.tree.flatten(first)
    second_leaves, second_structure = jax.tree.flatten(second)
    if first_structure != second_structure:
        return False
    pairs = zip(map(np.asarray, first_leaves), map(np.asarray, second_leaves), strict=True)
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f") for a, b in pairs)


class Checkpoint:
    """The checkpoint file of one fit. Without a `path`, it saves and resumes nothing."""

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        objective: Objective,
        options: FitOptions,
        model_name: str,
    ) -> None:
        self._path = None if path is None else Path(path)
        self._objective, self._options, self._model_name = objective, options, model_name
        self._due = 0.0  # the time from which the next one is written
        self._written = False
        if self._path is None:
            return
        self._saved = _read_on_first_host(self._path)
        self._fingerprint = self._fingerprint_with(objective.problem.data)
        self._objects = {name: _described(option) for name, option in options.objects.items()}
        # A prior may be any object, so it is known by its density at a few points.
        values = objective.coordinates.values
        self._priors = np.array(
            [objective.priors(values * factor + shift)[0] for factor, shift in [(1, 0), (0.9, 0.01)]]
        )

    def _fingerprint_with(self, data: Data) -> str:
        """A hash of the parameters, their starts and bounds, the method, and the records of `data`."""
        coordinates, options = self._objective.coordinates, self._options
        names = [coordinates.labels, self._model_name, options.method, options.seed, list(options.priors)]
        digest = hashlib.sha256(json.dumps(names).encode())
        arrays = [coordinates.values, coordinates.free, coordinates.lower, coordinates.upper]
        for array in [*arrays, *jax.tree.leaves(data._records)]:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()

    def _differences_of_fingerprint(self, fit: FitRecord) -> list[str]:
        """What has made the fingerprint differ, as far as the saved fit tells."""
        coordinates, settings = self._objective.coordinates, self._options.settings(self._model_name, None)
        found = [
            f"`{name}`"
            for name in ("model", "method", "key", "priors", "bounds")
            if settings[name] != fit.settings[name]
        ]
        if coordinates.labels != fit.table.index.tolist():
            found.append("the parameters")
        elif np.any(coordinates.free == fit.table.fixed.to_numpy()):
            found.append("which parameters are fixed")
        return found or ["the starting values, or the declared bounds"]

    def _differences(self, fit: FitRecord, manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[str]:
        """What is not as in the saved fit. Of `objects` and `priors` the earliest checkpoints have only the names."""
        if "fingerprint" not in manifest:
            return ["kind: that is a saved fit"]
        if manifest["fingerprint"] != self._fingerprint_with(fit.data):
            return self._differences_of_fingerprint(fit)
        whole = "objects" in manifest
        ours = _likelihood_inputs(self._objective.problem.data, whole)
        theirs = _likelihood_inputs(fit.data, whole)
        found = [f"the data's {name}" for name in ours if not _equal(ours[name], theirs[name])]
        now = self._options.plain | self._objects
        then = fit.settings["options"] | {name: self._objects.get(name, "") for name in fit.settings["objects"]}
        then |= manifest.get("objects", {})
        names = sorted({*now, *then}.difference(_FREE_TO_CHANGE))
        found += [f"`{name}`" for name in names if now.get(name) != then.get(name)]
        if fit.settings.get("hierarchical", False) != self._options.hierarchical:  # the curvature has another size
            found.append("`hierarchical`")
        if not np.allclose(arrays.get("priors", self._priors), self._priors, 1e-10, 1e-12, equal_nan=True):
            found.append("the priors")
        return found

    def resume(self) -> Resumed | None:
        if self._path is None or self._saved is None:
            return None
        manifest, arrays = read_archive(self._path, self._saved)
        fit = fit_from(self._path, manifest, arrays)
        coordinates = self._objective.coordinates
        differences = self._differences(fit, manifest, arrays)
        if differences:
            raise ValueError(
                f"{self._path} is no checkpoint of this fit. They differ in {'; '.join(differences)}. Give another "
                "path, or delete that file."
            )

        def encoded(row: np.ndarray) -> np.ndarray:
            """A row of `history` or `starts`, with coordinates in place of its estimates."""
            values = coordinates.values.copy()
            if len(row) > 2:
                values[coordinates.free] = row[2:]
            else:  # the history of a large model has no estimates
                values[coordinates.free] = fit.table.estimate[coordinates.free]
            return np.r_[row[:2], coordinates.encode(values)]

        ends = zip(fit.starts.index.tolist(), map(encoded, fit.starts.to_numpy(float)), strict=True)
        return Resumed(
            coordinates.encode(fit.table.estimate.to_numpy()),
            fit._modes,
            arrays.get("curvature"),
            [encoded(row) for row in fit.history.to_numpy(float)],
            {number: StartResult(row[0], row[0], bool(row[1]), row[2:]) for number, row in ends},
        )

    def save(self, result: Callable[[], FitRecord], curvature: np.ndarray | None, *, now: bool = False) -> None:
        """Write the file if that is due, or `now`. The pause after it is at least ten times as long as it took."""
        began = time.perf_counter()
        if self._path is None or jax.process_index() != 0 or not (now or began >= self._due):
            return
        manifest, arrays = parts_of(result())
        manifest |= {"fingerprint": self._fingerprint, "objects": self._objects}
        arrays["priors"] = self._priors
        if curvature is not None:
            arrays["curvature"] = curvature
        try:
            write_archive(self._path, manifest, arrays)
        except OSError as error:
            if not self._written:  # nothing is lost yet
                raise
            warnings.warn(f"The fit goes on without a new checkpoint. {error}", stacklevel=2)
        self._due = time.perf_counter() + max(_INTERVAL, 10 * (time.perf_counter() - began))
        self._written = True
