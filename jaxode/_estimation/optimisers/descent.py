"""What the optimisers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .namespace import Flag, Mask, Matrix, Scalar, Vector, namespace, select


class Point(NamedTuple):
    """One evaluation of the objective, at the coordinates `x`."""

    x: Vector
    value: Scalar  # infinite if any subject failed
    gradient: Vector
    scores: Matrix  # each subject's gradient
    values: Vector  # of all elements, on the natural scale
    subject_terms: Any  # a `SubjectTerm` with a first axis for the subjects
    penalty: Scalar  # minus the log of the prior density
    cold: Flag  # whether the modes are those that `nll` finds

    @property
    def reported(self) -> Scalar:
        """`nll` plus the penalty: the value without what only steers the search."""
        xp = namespace(self.value)
        regularisation = xp.sum(self.subject_terms.regularisation)
        if xp is np:
            regularisation = float(regularisation)
        return select(xp.isfinite(self.value), self.value - regularisation, self.value)


Evaluate = Callable[[np.ndarray], Point]

# The decrease of the objective that a full Newton step would still bring. Its root is the distance from the minimum in
# standard errors, so `TOLERANCE` means about a thousandth of one. `NOISE` is enough where the solver's error is larger.
TOLERANCE, NOISE = 5e-7, 1e-3


class Box(NamedTuple):
    """The bounds of the coordinates."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return namespace(self, x).clip(x, self.lower, self.upper)

    def blocked(self, x: Vector, direction: Vector) -> Mask:
        """Which coordinates are at a bound that `direction` does not lead away from."""
        return ((x <= self.lower) & (direction <= 0)) | ((x >= self.upper) & (direction >= 0))

    def projected_gradient(self, point: Point) -> Vector:
        """The gradient, with zero where a bound blocks the way down."""
        return namespace(point.gradient).where(self.blocked(point.x, -point.gradient), 0.0, point.gradient)


class State(NamedTuple):
    """What an optimiser carries from one step to the next."""

    point: Point
    curvature: np.ndarray | None  # an estimate of the Hessian
    memory: object = None  # an optimiser's own
    converged: bool | None = None  # None while the search goes on


Step = Callable[[Evaluate, Box, State], State]


def score_curvature(point: Point, weights: Vector) -> Matrix | None:
    """The outer product of the subjects' gradients, where there are enough of them for it to be like the Hessian.

    This is the approximation of Berndt, Hall, Hall and Hausman (1974). Its rank is at most the number of subjects, so a
    part of its diagonal is added, which grows with the ratio of parameters to subjects.
    """
    if len(point.scores) < 6:
        return None
    xp = namespace(point.scores)
    product = (point.scores.T * weights[None]) @ point.scores
    diagonal = xp.diag(product) + 1e-8 * xp.max(xp.diag(product), initial=0.0) + 1e-12
    return product + xp.diag(diagonal) * float(np.clip(0.3 * (len(product) / len(point.scores)) ** 2, 1e-3, 1.0))
