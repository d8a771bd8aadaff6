"""The one function through which subjects are mapped, and the checks and errors that name a subject."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._core.loops import in_one_kernel
from .._core.staleness import forget_stale_programs
from .._core.status import Report, Status, raise_on_failure
from .._core.trees import is_traced, read, write
from .._flows.options import Options
from .._model.data import Data, decode_id, subject_of_rows
from .._model.parameters import with_array_parameters
from .._model.population import Target
from .._timeline.time_varying_model import used_covariates
from .consistency import (
    require_effects_defined,
    require_own_data,
    require_start_for_last,
    warn_of_compartments_left_off,
    with_indices_checked,
)

T = TypeVar("T")

# The most subjects in one `vmap`, which bounds the memory of their solves.
_BATCH = 2048

UNUSED = -2  # in place of a subject's number. That of a subject without records is -1


def over_subjects(function: Callable[..., T], options: Options, *columns: PyTree) -> T:
    """Apply `function` to each row of `columns`: one by one on a CPU, side by side on an accelerator."""
    count = len(jax.tree.leaves(columns)[0])
    if count == 1:
        alone = functools.partial(function, *jax.tree.map(lambda x: x[0], columns))
        as_kernel = options.serial and not options.reversible
        result = in_one_kernel(alone) if as_kernel else alone()
        return jax.tree.map(lambda x: x[None], result)
    if options.serial:
        return lax.map(lambda row: function(*row), columns)
    batches = math.ceil(count / _BATCH)
    size = math.ceil(count / batches)
    # The last subject is repeated to fill the last batch.
    index = np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)
    results = lax.map(lambda rows: jax.vmap(function)(*rows), jax.tree.map(lambda x: x[index], columns))
    return jax.tree.map(lambda x: x.reshape(batches * size, *x.shape[2:])[:count], results)


def over_chunk(function: Callable[..., T], options: Options, numbers: Array, *columns: PyTree) -> T:
    """`over_subjects`, except that the rows from the first number that is `UNUSED` on give zeros, and cost nothing."""
    if len(numbers) == 1 or not options.serial:
        return over_subjects(function, options, numbers, *columns)
    rows = numbers, *columns
    closed, like = jax.make_jaxpr(function, return_shape=True)(*read(rows, 0))

    def fill(i: Array, results: list[Array]) -> list[Array]:
        return write(results, i, jaxpr_as_fun(closed)(*jax.tree.leaves(read(rows, i))))

    empty = [jnp.zeros((len(numbers), *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(like)]
    return jax.tree.structure(like).unflatten(lax.fori_loop(0, jnp.sum(numbers != UNUSED), fill, empty))


def _require_complete_covariates(target: Target, data: Data) -> None:
    records = data._records
    if not records.features.incomplete:
        return
    missing = used_covariates(target, records) & records.features.incomplete
    if not missing:
        return
    name = min(missing)
    where = ""
    if not is_traced(records):
        row = int(np.argmax(np.isnan(np.asarray(records.covariates[name]))))
        subject = data.ids[subject_of_rows(data)[row]]
        where = f" for subject {subject} (line {int(records.line[row])})"
    raise ValueError(f"The model uses the covariate {name}, which is missing{where}. Fill it in.")


def prepared(target: Target, data: Data) -> Target:
    """The model or population, after checking that the data can serve it."""
    if not isinstance(target, Target):
        hint = f" Write `{target.__name__}()`." if isinstance(target, type) else ""
        raise TypeError(f"Expected an instance of a `jaxode.Model` or `jaxode.Population`, not {target!r}.{hint}")
    if not isinstance(data, Data):
        raise TypeError(f"Expected `jaxode.Data`, not {type(data).__name__}. Use `read_data` or `Data.from_arrays`.")
    require_own_data(target, data)
    forget_stale_programs(target)
    target = with_array_parameters(target)
    _require_complete_covariates(target, data)
    require_effects_defined(target, data)
    require_start_for_last(target, data)
    warn_of_compartments_left_off(target, data._records)
    return with_indices_checked(target, data)


def describe(evidence: tuple[Report, Any, Any, Any, Any]) -> str:
    """The message for the first subject that failed, from the result of `evidence_of`."""
    reports, ids, start, lines, subjects = evidence
    if subjects is not None:
        ids, start = ids[subjects], start[subjects]
    failed = np.flatnonzero(reports.status)
    status, record, time = (column[failed[0]] for column in reports)
    place = others = ""
    if record >= 0:
        line = lines[min(start[failed[0]] + record, len(lines) - 1)]
        place = f", near line {line} (t = {time:g})"
    if len(failed) > 1:
        others = f" {len(failed) - 1} more of the {len(ids)} subjects failed too."
    return f"Subject {decode_id(ids[failed[0]])}{place}: {Status(int(status)).message}{others}"


def evidence_of(reports: Report, data: Data, subjects: Array | None = None) -> tuple[Report, Any, Any, Any, Any]:
    """The arrays that `describe` needs. The reports are those of the `subjects`, or of all."""
    return reports, data._ids, data._start, data._records.line, subjects


def checked(result: T, reports: Report, data: Data, options: Options, subjects: Array | None = None) -> T:
    """Raise an error that names the first subject that failed, if the options ask for errors."""
    if not options.throw:
        return result
    return raise_on_failure(result, reports.status, describe, evidence_of(reports, data, subjects))


def batch_of(subjects: Any, data: Data) -> Array:
    """The argument `subjects` of `nll`, checked. A traced position past the end becomes -1."""
    batch = jnp.asarray(subjects)
    count = data._count.shape[-1]
    inside = is_traced(subjects) or bool(np.all((np.asarray(subjects) >= 0) & (np.asarray(subjects) < count)))
    if batch.ndim != 1 or not batch.size or not jnp.issubdtype(batch.dtype, jnp.integer) or not inside:
        raise ValueError(f"`subjects` must be a vector of positions from 0 to {count - 1}, not {subjects!r}.")
    return jnp.where(batch < count, batch, -1).astype(jnp.int32)


def numbers(data: Data) -> Array:
    return jnp.arange(data._count.shape[-1], dtype=jnp.int32)
