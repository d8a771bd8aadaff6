"""The Fisher information of a model, and the directions in which it vanishes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.status import Report, nan_where
from .._core.trees import is_traced, ravel
from .._flows.entry import run
from .._flows.field import magnitude
from .._flows.options import SolveOptions
from .._likelihood.information import expected_information
from .._model.data import Data, is_design, observation_count
from .._model.parameters import elements_named, parameter_positions, parameters
from .._model.population import Mixture, Target, effect_count
from .._model.records import wanted_values
from .._population.joint import Individual
from .._population.linearised_information import linearised_information
from .._timeline.time_varying_model import TimeVaryingModel
from .problem import Problem, problem_without_likelihood
from .subjects import checked, over_subjects

if TYPE_CHECKING:
    import pandas as pd


def null_groups(matrix: np.ndarray, floor: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The groups of elements that share a direction without curvature, and the inverse over the other directions.

    The matrix is scaled to a unit diagonal first, so units play no part. An eigenvalue below `floor` counts as zero.
    """
    size = np.sqrt(np.where(np.diag(matrix) == 0, 1.0, np.abs(np.diag(matrix))))
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    null = vectors[:, eigenvalues < floor]
    kept = eigenvalues >= floor
    # Two elements are linked if the projector on the null space couples them. Squaring gives the transitive closure.
    linked = np.abs(null @ null.T) > min(1e-2, 1 / max(len(matrix), 1))
    for _ in range(len(matrix).bit_length()):
        linked = linked.astype(float) @ linked > 0
    groups = sorted({tuple(np.flatnonzero(row).tolist()) for row in linked if row.any()})
    inverse = (vectors[:, kept] / eigenvalues[kept]) @ vectors[:, kept].T / np.outer(size, size)
    return [np.array(group) for group in groups], inverse


class Fisher(eqx.Module):
    """What `fisher` returns. `numpy.asarray` gives the matrix.

    Attributes:
        matrix: The expected Hessian of `nll`, by all parameters on the natural scale.
        values: The parameters.
        names: Their labels.
        fixed: Whether each is fixed.
    """

    matrix: Float[Array, "parameters parameters"]
    values: Float[Array, " parameters"]
    names: tuple[str, ...] = eqx.field(static=True)
    fixed: tuple[bool, ...] = eqx.field(static=True)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.matrix, dtype)

    @property
    def eigenvalues(self) -> Float[Array, " parameters"]:
        """The spectrum, largest first."""
        return jnp.linalg.eigh(self.matrix)[0][::-1]

    @property
    def eigenvectors(self) -> Float[Array, "parameters parameters"]:
        """One in each column, in the order of `eigenvalues`."""
        return jnp.linalg.eigh(self.matrix)[1][:, ::-1]

    def standard_errors(self, copies: float = 1) -> "pd.DataFrame":
        """By parameter that is not fixed: `value`, `se`, and `rse` in percent, for so many `copies` of the data."""
        import pandas as pd

        if not np.isfinite(self.relative().matrix).all():
            raise ValueError(
                "The information is not finite. A sample has a variance of zero, or under `LogNormal` a prediction of "
                "zero, as before a first dose. Leave that sample out, or add an additive error."
            )
        if directions := self.unidentified():
            groups = "; ".join(", ".join(direction) for direction in directions)
            raise ValueError(f"The design does not identify {groups}. Add observations or doses, or give `fixed`.")
        relative, values = self.relative(), np.asarray(self.values)[~np.array(self.fixed)]
        scale = np.asarray(magnitude(jnp.asarray(values)))
        se = scale * np.sqrt(np.diag(np.linalg.inv(copies * np.asarray(relative.matrix))))
        with np.errstate(divide="ignore"):
            columns = {"value": values, "se": se, "rse": 100 * se / np.abs(values)}
        return pd.DataFrame(columns, index=pd.Index(relative.names, name="parameter"))

    def relative(self) -> "Fisher":
        """The information about relative changes, or logarithms, of the parameters that are not fixed."""
        free = np.flatnonzero(~np.array(self.fixed))
        scale = magnitude(self.values)
        matrix = (self.matrix * scale[:, None] * scale[None])[np.ix_(free, free)]
        return Fisher(matrix, jnp.ones(len(free)), tuple(self.names[i] for i in free), (False,) * len(free))

    def unidentified(self, tolerance: float = 1e-10) -> list[dict[str, float]]:
        """The directions that the data do not identify, each as relative changes of the parameters that take part.

        `tolerance` applies to the eigenvalues of the matrix scaled to a unit diagonal.
        """
        relative = self.relative()
        matrix = np.asarray(relative.matrix)
        size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
        eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(size, size))
        null = vectors[:, eigenvalues < tolerance].T.copy()
        for row in null:  # Gauss-Jordan elimination leaves few parameters in each direction
            pivot = np.argmax(np.abs(row))
            row /= row[pivot]
            null -= np.outer(np.where((null == row).all(axis=1), 0.0, null[:, pivot]), row)
        directions = []
        for row in null:
            change = np.where(np.abs(row) > 1e-4, row / size, 0.0)
            change /= change[np.argmax(np.abs(change))]
            directions.append({relative.names[i]: float(change[i]) for i in np.flatnonzero(change)})
        return directions


def information_terms(individual: Individual) -> tuple[Float[Array, "2 parameters parameters"], Report]:
    """That of the mean, and with random effects that of the covariance."""
    point, rebuild = ravel(individual, parameter_positions(individual.target))

    def path(x: Array) -> tuple[tuple[TimeVaryingModel, Array], Report]:
        moved = rebuild(x)
        ys, report = moved.states(moved.zero)
        return (moved.subject_model(moved.zero), ys), report

    if effect_count(individual.target):
        terms, report = linearised_information(rebuild, point)
        return jnp.stack(terms), report
    matrix, report = expected_information(path, point, individual.subject, individual.endpoints())
    return jnp.stack([matrix, jnp.zeros_like(matrix)]), report


def used_entries(of_mean: Any, full: bool) -> Any:
    """Those of the covariance's term that count: unless `full`, only for parameters that do not move the mean."""
    is_variance = (of_mean.diagonal() == 0) | full
    return is_variance[:, None] & is_variance[None]


@eqx.filter_jit
def _information(problem: Problem, full: bool) -> tuple[Array, Report]:
    terms, reports = over_subjects(
        lambda number: information_terms(problem.individual(number)), problem.options, problem.numbers
    )
    of_mean, of_covariance = jnp.sum(terms, axis=0)
    matrix = of_mean + jnp.where(used_entries(of_mean, full), of_covariance, 0.0)
    return nan_where(jnp.any(reports.status != 0), matrix), reports


def require_closed_form(problem: Problem) -> None:
    if isinstance(problem.target, Mixture) or problem.data._records.censoring is not None:
        raise ValueError("For a mixture or with censoring, the Fisher information has no closed form. Use `hessian`.")


def fisher_from(target: Target, matrix: Array, fixed: Sequence[str]) -> Fisher:
    leaves = parameters(target)
    names, is_fixed = zip(*(element for leaf in leaves for element in leaf.elements()), strict=True)
    for name in [fixed] if isinstance(fixed, str) else fixed:
        is_fixed = tuple((elements_named(name, leaves, list(names)) | is_fixed).tolist())
    return Fisher(matrix, ravel(target, parameter_positions(target))[0], names, is_fixed)


def with_placeholders(data: Data) -> Data:
    """With 1 for each value that is there, or in a design, which has none, for each that is to be observed."""
    values = jax.tree.map(lambda wanted: jnp.where(wanted, 1.0, jnp.nan), wanted_values(data._records, is_design(data)))
    return eqx.tree_at(lambda data: data._records.values, data, values)


def fisher(
    target: Target, data: Data, *, full: bool = False, fixed: Sequence[str] = (), **options: Unpack[SolveOptions]
) -> Fisher:
    """The expected Fisher information of the observations that `data` holds or, as a design, asks for.

    With random effects it is that of the model linearised in them, as in PopED and PFIM, and DV's values play no part.
    It has no closed form for a mixture, for censored data or for a distribution of your own. Use `hessian` for those.

    Args:
        target: A model or a population.
        data: The records.
        full: With random effects, whether the variances inform about the parameters that move the prediction. By
            default they do not, and the matrix is block diagonal.
        fixed: Parameters that count as known, beside those declared so, as in `fit`.
        options: The solve options.

    Returns:
        A `Fisher`: the matrix with its labels, its spectrum and the directions that it leaves open.
    """
    problem = problem_without_likelihood(target, data, options)
    require_closed_form(problem)
    values = data._records.values
    # Without random effects the values stay, since a model may read the last one.
    if effect_count(problem.target) or (not is_traced(values) and not observation_count(data)):
        problem = problem._replace(data=with_placeholders(data))
    return fisher_from(problem.target, checked(*run(_information, problem, bool(full)), data, problem.options), fixed)
