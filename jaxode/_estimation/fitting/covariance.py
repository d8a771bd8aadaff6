"""The covariance of the estimates, on the host or in a trace.

With the Hessian `H` of the objective, and the sum `S` of each subject's gradient times its transpose, it is `H^-1` for
"hessian", `S^-1` for "score", and `H^-1 S H^-1` for "sandwich". Those are NONMEM's R, S and default matrices.
"""

from typing import NamedTuple

import numpy as np

from ..optimisers.descent import Box, Point
from ..optimisers.namespace import Flag, Mask, Matrix, Vector, namespace, select, with_identity_outside
from .coordinates import Coordinates
from .options import CovarianceKind

_NEGLIGIBLE = 1e-6  # regularisation of a subject's term


class Covariance(NamedTuple):
    """The covariance of the coordinates, and why entries of it are NaN."""

    matrix: Matrix
    inverse: Matrix  # of the Hessian or the scores' product, over the directions in which that has curvature
    at_bound: Mask
    saturated: Mask
    confounded: Mask  # for each pair of coordinates, whether they share a direction without curvature
    finite: Flag  # whether the matrix to invert was
    indefinite: Flag


def too_few_subjects(kind: CovarianceKind, subjects: int, coordinates: int) -> bool:
    """Whether the product of the scores cannot serve this `kind`."""
    return subjects <= {"hessian": 0, "sandwich": 1, "score": coordinates}[kind]


def difference_steps(point: Point, curvature: Matrix | None) -> Vector:
    """About a hundredth of a standard error in each coordinate, as far as the optimiser's `curvature` tells."""
    if curvature is None:
        return np.full(len(point.x), 1e-4)
    xp = namespace(curvature)
    return xp.clip(0.01 / xp.sqrt(xp.diag(curvature)), 1e-6, 1e-3)


def _without_unbounded_score(point: Point, inner: Mask) -> Point:
    """Where a subject's mode is about to vanish, its score grows without bound, and is no information.

    At a smooth minimum the scores and the priors' slope cancel, so none is longer than all others together.
    """
    xp = namespace(point.scores)
    lengths = xp.linalg.norm(xp.where(inner[None], point.scores, 0.0), axis=1)
    of_priors = xp.linalg.norm(xp.where(inner, point.gradient - point.scores.sum(axis=0), 0.0))
    unbounded = lengths > 2 * (lengths.sum() - lengths + of_priors)
    scores = xp.where(unbounded[:, None], 0.0, point.scores)
    return point._replace(scores=scores, gradient=xp.where(inner & unbounded.any(), 0.0, point.gradient))


def _score_product(kind: CovarianceKind, point: Point) -> Matrix:
    """`S`. Where Laplace's Hessian is nearly singular, a subject's score is mostly the slope of its log-determinant.

    That adds to the scatter of the estimates, and so belongs into a sandwich, but it is no information.
    """
    counted = (point.subject_terms.regularisation <= _NEGLIGIBLE) | (kind != "score")
    scores = namespace(point.scores).where(counted[:, None], point.scores, 0.0)
    return scores.T @ scores


def _confounded(null_vectors: Matrix, inner: Mask) -> Mask:
    """Two coordinates are linked if the projector on the null space couples them. Squaring gives the closure."""
    xp = namespace(null_vectors)
    linked = xp.abs(null_vectors @ null_vectors.T) > 1 / xp.maximum(inner.astype(float).sum(), 100.0)
    for _ in range(len(linked).bit_length()):
        linked = linked.astype(float) @ linked.astype(float) > 0
    return linked


def covariance_of(kind: CovarianceKind, hessian: Matrix | None, point: Point, box: Box) -> Covariance:
    """The covariance of this `kind`, over the coordinates that are off their bounds and that the data determine."""
    xp = namespace(point.x)
    at_bound = box.blocked(point.x, -point.gradient)
    if kind == "score":
        point = _without_unbounded_score(point, ~at_bound)
    scores = _score_product(kind, point)
    matrix = scores if hessian is None else hessian
    # On the log scale, a parameter that runs towards zero or infinity stops mattering.
    diagonal = xp.abs(xp.diag(matrix))
    saturated = ~at_bound & (diagonal < 1e-3) & (diagonal < 5 * xp.abs(point.gradient) + 1e-10)
    inner = ~at_bound & ~saturated
    matrix = with_identity_outside(inner, matrix)
    finite = xp.isfinite(matrix).all()
    matrix = select(finite, matrix, xp.eye(len(matrix)))

    # The matrix is scaled to a unit diagonal, so that units play no part. An eigenvalue counts as zero below the
    # matrix's own error. Its asymmetry shows that error, and so does the gradient that the search has left.
    size = xp.sqrt(xp.abs(xp.diag(matrix)))
    scaled = matrix / xp.outer(size, size)
    error = xp.maximum(
        xp.max(xp.abs(scaled - scaled.T)), xp.max(xp.where(inner, xp.abs(point.gradient), 0.0) / size**2)
    )
    floor = xp.maximum(1e-9, 3 * error)
    eigenvalues, vectors = xp.linalg.eigh((scaled + scaled.T) / 2)
    indefinite = eigenvalues[0] < -xp.maximum(10 * floor, 1e-2)
    kept = (eigenvalues >= xp.minimum(floor, 1e-2))[None]
    inverse = (vectors / xp.where(kept, eigenvalues[None], np.inf)) @ vectors.T / xp.outer(size, size)
    confounded = _confounded(xp.where(kept, 0.0, vectors), inner)

    estimate = inverse
    if kind == "sandwich":
        estimate = inverse @ with_identity_outside(inner, scores) @ inverse
    determined = inner & ~confounded.any(axis=1) & finite & ~indefinite
    estimate = xp.where(determined[:, None] & determined[None], estimate, np.nan)
    return Covariance(estimate, inverse, at_bound, saturated, confounded, finite, indefinite)


def on_natural_scale(covariance: Matrix, coordinates: Coordinates, x: Vector) -> tuple[Matrix, Matrix]:
    """The covariance `J C J'` of the free parameters (the delta method), and their Jacobian `J` by the coordinates."""
    xp = namespace(covariance, x)
    jacobian = coordinates.jacobian(x)
    undetermined = xp.any((jacobian != 0) & xp.isnan(xp.diag(covariance))[None], axis=1)
    natural = jacobian @ xp.nan_to_num(covariance) @ jacobian.T
    return xp.where(undetermined[:, None] | undetermined[None], np.nan, natural), jacobian
