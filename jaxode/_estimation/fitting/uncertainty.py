"""The Hessian at the estimates, their covariance, and notes on those that the data cannot tell apart."""

from typing import NamedTuple

import jax
import numpy as np

from ..._evaluation.curvature import hessian_by
from ..._model.data import counted
from ..optimisers.descent import Box, Point
from .covariance import covariance_of, difference_steps, too_few_subjects
from .objective import Objective
from .options import CovarianceKind

_HIGH_CORRELATION = 0.99  # of two estimates, above which they get a note


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # of the coordinates; NaN for those that have none
    log_volume: float  # half the log-determinant of 2 pi times the inverse Hessian, in the coordinates
    notes: list[str]


def secant(objective: Objective, point: Point, box: Box, move: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The change of the coordinates and of the gradient from `-move` to `move`, as far as bounds and solves allow."""
    branch = objective.branch(weights=objective.weights)
    branch.best = point._replace(value=-np.inf)  # so that both ends start from its modes
    ends = [branch(box.clip(point.x + sign * move)) for sign in (1, -1)]
    above, below = (end if np.isfinite(end.value) else point for end in ends)
    return above.x - below.x, above.gradient - below.gradient


def differenced_hessian(objective: Objective, point: Point, box: Box, curvature: np.ndarray | None) -> np.ndarray:
    """Central differences of the exact gradient, not yet made symmetric. They are one-sided next to a bound."""
    pairs = [secant(objective, point, box, move) for move in np.diag(difference_steps(point, curvature))]
    with np.errstate(invalid="ignore"):
        return np.array([change / np.sum(move) for move, change in pairs]).reshape(len(pairs), len(pairs))


class ExactHessian:
    """The Hessian in the coordinates, by automatic differentiation.

    With the gradient `g` and the Hessian `H` of `nll` by the parameters `p(x)`, whose Jacobian is `J`, it is `J' H J`
    plus the Hessian by `x` of `g . p(x)` and of the priors' penalty.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        coordinates = objective.coordinates

        def rest(x: jax.Array, gradients: jax.Array) -> jax.Array:
            values = coordinates.transform(x)
            return gradients @ values[coordinates.in_free_leaves] + objective.priors.penalty(values)

        self._of_rest = jax.jit(jax.hessian(rest))

    def __call__(self, point: Point) -> np.ndarray:
        coordinates = self.objective.coordinates
        problem = self.objective.problem._replace(target=coordinates.target(point.values))
        natural = np.asarray(hessian_by(problem, tuple(leaf.position for leaf in coordinates.free_leaves), "auto")[0])
        jacobian = coordinates.chain_rule(point.x, np.eye(len(point.values))[coordinates.in_free_leaves])
        rest = np.asarray(self._of_rest(point.x, point.subject_terms.gradient.sum(axis=0)))
        return jacobian.T @ natural @ jacobian + rest


def _listed(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _notes_on_confounded(confounded: np.ndarray, names: list[str]) -> list[str]:
    """A note for each group of parameters that share a direction without curvature."""
    notes = []
    for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in confounded if row.any()}):
        members = _listed([names[i] for i in group])
        if len(group) > 1:
            notes.append(f"{members} are confounded: the data determine only a combination of them. Fix one.")
        else:
            notes.append(f"The data do not determine {members}. Fix it, or remove it from the model.")
    return notes


def _nearly_confounded(covariance: np.ndarray, names: list[str]) -> list[str]:
    """A note on the most highly correlated pair of estimates, if there is one to speak of."""
    sd = np.sqrt(np.diag(covariance))
    with np.errstate(invalid="ignore"):
        correlations = np.nan_to_num(np.tril(covariance / np.outer(sd, sd), -1))
    count = int(np.sum(np.abs(correlations) > _HIGH_CORRELATION))
    if not count:
        return []
    i, j = np.unravel_index(np.argmax(np.abs(correlations)), correlations.shape)
    others = ""
    if count > 1:
        others = f", and {counted(count - 1, 'more pair')} above {_HIGH_CORRELATION}"
    return [
        f"The estimates of {names[j]} and {names[i]} have a correlation of {correlations[i, j]:.4f}{others}. The data "
        "hardly tell them apart; check their intervals with `profile`."
    ]


def uncertainty_of(
    kind: CovarianceKind, hessian: np.ndarray | None, point: Point, box: Box, names: list[str]
) -> Uncertainty:
    """The covariance of this `kind`, with notes on what it lacks."""
    subjects = len(point.scores)
    if too_few_subjects(kind, subjects, len(names)):
        note = f'No standard errors: covariance="{kind}" needs more subjects than {subjects}. Use "hessian".'
        return Uncertainty(np.full((len(names),) * 2, np.nan), np.nan, [note])
    found = covariance_of(kind, hessian, point, box)
    notes = [f"{names[i]} is at a bound, and has no standard error." for i in np.flatnonzero(found.at_bound)]
    notes += [
        f"The data do not determine {names[i]}, or it has run to a bound. Fix or remove it."
        for i in np.flatnonzero(found.saturated)
    ]
    if not found.finite:
        return Uncertainty(found.matrix, np.nan, [*notes, "No standard errors: solves fail next to the estimates."])
    if found.indefinite:
        note = "No standard errors: the Hessian is not positive definite, so this is no minimum. Try other starts."
        return Uncertainty(found.matrix, np.nan, [*notes, note])
    notes += _notes_on_confounded(found.confounded, names)
    if found.confounded.any() and point.subject_terms.variance.any():
        notes.append("The likelihood is sampled, and its noise may feign that. Raise `samples` first.")
    inner = ~found.at_bound & ~found.saturated
    if kind != "hessian" and subjects <= inner.sum():
        notes.append('With no more subjects than parameters, the scores mislead. Prefer covariance="hessian".')
    else:
        notes += _nearly_confounded(found.matrix, names)
    log_volume = np.nan
    if hessian is not None and inner.all() and not found.confounded.any():
        log_volume = 0.5 * np.linalg.slogdet(2 * np.pi * found.inverse)[1]
    return Uncertainty(found.matrix, float(log_volume), notes)
