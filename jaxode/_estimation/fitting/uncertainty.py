"""The covariance of the estimates, and which of them the data cannot tell apart.

With the Hessian `H` of the objective, and the sum `S` of each subject's gradient times its transpose, it is `H^-1` for
"hessian", `S^-1` for "score", and `H^-1 S H^-1` for "sandwich". Those are NONMEM's R, S and default matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._evaluation.curvature import hessian_by
from ..._evaluation.fisher import null_groups
from ..._model.data import counted
from ..optimisers.descent import Box, Point
from .objective import Objective
from .options import CovarianceKind

_HIGH_CORRELATION = 0.99  # of two estimates, above which they get a note
_NEGLIGIBLE = 1e-6  # regularisation of a subject's term


class Uncertainty(NamedTuple):
    covariance: np.ndarray  # of the coordinates; NaN for those that have none
    log_volume: float  # half the log-determinant of 2 pi times the inverse Hessian, in the coordinates
    notes: list[str]


def difference_steps(point: Point, curvature: np.ndarray | None) -> np.ndarray:
    """About a hundredth of a standard error in each coordinate, as far as the optimiser's `curvature` tells."""
    if curvature is None:
        return np.full(len(point.x), 1e-4)
    return np.clip(0.01 / np.sqrt(np.diag(curvature)), 1e-6, 1e-3)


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
            values = coordinates.decode(x, jnp)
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


def _inverse(matrix: np.ndarray, floor: float, names: list[str]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The inverse where it exists, which elements that leaves out, and why."""
    groups, inverse = null_groups(matrix, floor)
    undetermined = np.zeros(len(names), bool)
    notes = []
    for group in groups:
        undetermined[group] = True
        members = _listed([names[i] for i in group])
        if len(group) > 1:
            notes.append(f"{members} are confounded: the data determine only a combination of them. Fix one.")
        else:
            notes.append(f"The data do not determine {members}. Fix it, or remove it from the model.")
    return inverse, undetermined, notes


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


def _without_unbounded_score(point: Point, inner: np.ndarray) -> Point:
    """Where a subject's mode is about to vanish, its score grows without bound, and is no information.

    At a smooth minimum the scores and the priors' slope cancel, so none is longer than all others together.
    """
    lengths = np.linalg.norm(point.scores[:, inner], axis=1)
    of_priors = np.linalg.norm((point.gradient - point.scores.sum(axis=0))[inner])
    unbounded = lengths > 2 * (lengths.sum() - lengths + of_priors)
    if not unbounded.any():
        return point
    scores = np.where(unbounded[:, None], 0.0, point.scores)
    return point._replace(scores=scores, gradient=np.where(inner, 0.0, point.gradient))


def uncertainty_of(
    kind: CovarianceKind, hessian: np.ndarray | None, point: Point, box: Box, names: list[str]
) -> Uncertainty:
    """The covariance of this `kind`, over the coordinates that are off their bounds and that the data determine."""
    subjects = len(point.scores)
    too_few_subjects = len(names) if kind == "score" else 1
    if kind != "hessian" and subjects <= too_few_subjects:
        note = f'No standard errors: covariance="{kind}" needs more subjects than {subjects}. Use "hessian".'
        return Uncertainty(np.full((len(names),) * 2, np.nan), np.nan, [note])
    bound = box.blocked(point.x, -point.gradient)
    notes = [f"{names[i]} is at a bound, and has no standard error." for i in np.flatnonzero(bound)]
    if kind == "score":
        point = _without_unbounded_score(point, ~bound)
    # Where Laplace's Hessian is nearly singular, a subject's score is mostly the slope of its log-determinant. That
    # adds to the scatter of the estimates, and so belongs into a sandwich, but it is no information.
    counted_scores = point.scores[(point.subject_terms.regularisation <= _NEGLIGIBLE) | (kind != "score")]
    scores = counted_scores.T @ counted_scores
    matrix = scores if hessian is None else hessian
    # On the log scale, a parameter that runs towards zero or infinity stops mattering.
    diagonal = np.abs(np.diag(matrix))
    saturated = ~bound & (diagonal < 1e-3) & (diagonal < 5 * np.abs(point.gradient) + 1e-10)
    notes += [
        f"The data do not determine {names[i]}, or it has run to a bound. Fix or remove it."
        for i in np.flatnonzero(saturated)
    ]
    inner = np.flatnonzero(~bound & ~saturated)
    block = np.ix_(inner, inner)
    covariance = np.full_like(matrix, np.nan)
    matrix = matrix[block]
    if not np.isfinite(matrix).all():
        return Uncertainty(covariance, np.nan, [*notes, "No standard errors: solves fail next to the estimates."])

    # An eigenvalue of the scaled matrix counts as zero below the matrix's own error. Its asymmetry shows that error,
    # and so does the gradient that the search has left.
    size = np.sqrt(np.abs(np.diag(matrix)))
    asymmetry = np.max(np.abs(matrix - matrix.T) / np.outer(size, size), initial=0.0)
    floor = max(1e-9, 3 * asymmetry, 3 * np.max(np.abs(point.gradient[inner]) / size**2, initial=0.0))
    matrix = (matrix + matrix.T) / 2
    if len(inner) and np.linalg.eigvalsh(matrix / np.outer(size, size))[0] < -max(10 * floor, 1e-2):
        note = "No standard errors: the Hessian is not positive definite, so this is no minimum. Try other starts."
        return Uncertainty(covariance, np.nan, [*notes, note])
    inverse, undetermined, more = _inverse(matrix, min(floor, 1e-2), [names[i] for i in inner])
    estimate = inverse
    if kind == "sandwich":
        estimate = inverse @ scores[block] @ inverse
    covariance[block] = np.where(undetermined[:, None] | undetermined[None], np.nan, estimate)
    if undetermined.any() and point.subject_terms.variance.any():
        more.append("The likelihood is sampled, and its noise may feign that. Raise `samples` first.")
    if kind != "hessian" and len(point.scores) <= len(inner):
        more.append('With no more subjects than parameters, the scores mislead. Prefer covariance="hessian".')
    else:
        more += _nearly_confounded(covariance, names)
    log_volume = np.nan
    if hessian is not None and len(inner) == len(names) and not undetermined.any():
        log_volume = 0.5 * np.linalg.slogdet(2 * np.pi * inverse)[1]
    return Uncertainty(covariance, float(log_volume), notes + more)
