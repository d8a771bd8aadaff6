"""Traced programs on disk, beside JAX's cache of compiled ones, which is of use only after tracing and lowering.

A file is named by a digest of all that decides the program: the user's model as it was traced just now, the structure
and the shapes of the arguments, JAX's settings, and the code of jaxode and of the packages that it traces. Whatever
cannot enter that digest is traced anew each time.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..._core.archive import write_atomically
from ..._core.digests import Undescribable, described
from ..._core.jaxprs import shape_of
from ..._evaluation.model_digest import model_digest, structure_of
from ..._evaluation.problem import Problem

T = TypeVar("T")

_MOST_BYTES = 2**28


def limit_size(folder: Path, most_bytes: int) -> None:
    """Delete the files that were used longest ago, until the rest fit. Other processes may be doing the same."""
    with contextlib.suppress(OSError):
        files = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
        for status, path in sorted(files, key=lambda each: -max(each[0].st_mtime, each[0].st_atime)):
            most_bytes -= status.st_size
            if most_bytes < 0:
                path.unlink(missing_ok=True)


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    packages = ["jax", "jaxlib", "numpy", "equinox", "diffrax", "optimistix", "lineax"]
    return described([digest.hexdigest(), *map(importlib.metadata.version, packages)])


def _name(function: Callable[..., Any]) -> str:
    if isinstance(function, functools.partial):
        return described([_name(function.func), function.args, function.keywords])
    if "<" in function.__qualname__:  # it may close over anything
        raise Undescribable
    return f"{function.__module__}.{function.__qualname__}"


def _path(function: Callable[..., Any], problem: Problem, arguments: PyTree) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not folder or "://" in str(folder) or jax.device_count() > 1:
        return None
    try:
        others = structure_of((problem._replace(target=None), arguments))  # pyright: ignore[reportArgumentType]
        settings = [jax.default_backend(), repr(sorted(jax.config.values.items()))]
        text = described([_name(function), model_digest(problem), others, settings, _code_digest()])
    except Undescribable:
        return None
    return Path(folder) / "jaxode-traces" / hashlib.sha256(text.encode()).hexdigest()


def _loaded(path: Path) -> tuple[jax.export.Exported, PyTree] | None:
    """The program, and the structure of its results. A file that is damaged counts as absent."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    program, like = pickle.loads(content[32:])
    return jax.export.deserialize(program), like


def _save(path: Path, program: jax.export.Exported, like: PyTree) -> None:
    content = pickle.dumps((program.serialize(), like))
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, hashlib.sha256(content).digest() + content)
        limit_size(path.parent, _MOST_BYTES)


def call_stored(function: Callable[..., T], problem: Problem, *arguments: PyTree) -> T:
    """`function(problem, *arguments)` within a trace, from the disk if it is there. It has no derivative."""
    path = _path(function, problem, arguments)
    if path is None:
        return function(problem, *arguments)
    dynamic, static = eqx.partition((problem, *arguments), eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)
    found, likes = _loaded(path), []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results = function(*eqx.combine(structure.unflatten(arrays), static))
        likes.append(jax.tree.map(lambda _: 0, results))
        return jax.tree.leaves(results)

    if found is None:
        shapes = [shape_of(jax.typeof(x)) for x in arrays]
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            found = jax.export.export(jax.jit(flat))(*shapes), likes[0]
        for each in raised:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        if not raised:  # or later runs would go without them
            _save(path, *found)
    return jax.tree.structure(found[1]).unflatten(found[0].call(*arrays))
