"""The curvature of an objective whose minimum lies on a kink, as with Laplace noise or `abs` in a model.

There the Hessian is infinite across the kink, and beside it misses what the kinks contribute. The covariance of the
estimates depends on the Hessian of the expected objective, which is smooth. That is estimated by the change of the
gradient over a distance that holds several kinks, and the standard errors themselves set that distance.
"""

import equinox as eqx
import numpy as np

from ..._evaluation.problem import Problem
from ..optimisers.descent import Box, Point
from ..optimisers.namespace import Flag, Matrix, Vector, namespace
from .covariance import difference_steps
from .objective import Objective
from .uncertainty import secant

_REACH = 2.0  # in standard errors, as a 95 % interval has
_LONGEST = 1.0  # step, in the coordinates, along a direction that the data hardly determine
_MOST_ROUNDS = 10  # of adapting the directions, each with two evaluations for each coordinate


def has_kinked_density(problem: Problem) -> bool:
    def look(problem: Problem) -> bool:
        return any(getattr(each.output.kind, "_has_kink", False) for each in problem.individual(0).endpoints())

    return eqx.filter_eval_shape(look, problem)


def spans_jump(hessian: np.ndarray) -> bool:
    """Whether a differenced Hessian shows a jump of the objective, as where a subject's mode ceases to exist.

    The differences of a smooth gradient are finite and symmetric. Coordinates with hardly any curvature are left out.
    """
    if not np.isfinite(hessian).all():
        return True
    size = np.sqrt(np.abs(np.diag(hessian)))
    kept = np.ix_(size > 0.1, size > 0.1)
    return bool(np.any(np.abs(hessian - hessian.T)[kept] > 0.1 * np.outer(size, size)[kept]))


def kink_test_move(point: Point, box: Box, steps: Vector) -> Vector:
    """A move in a fixed random direction, ten times as far as the `steps` of the Hessian's differences."""
    xp, random = namespace(point.x), np.random.default_rng(0)
    direction = random.uniform(0.5, 1, len(point.x)) * random.choice([-1, 1], len(point.x))
    return xp.maximum(10 * steps, 1e-4) * xp.where(box.blocked(point.x, -point.gradient), 0.0, direction)


def misses_change(hessian: Matrix, move: Vector, change: Vector) -> Flag:
    """Whether the `hessian` fails to predict the `change` of the gradient over a `move`."""
    error = abs(change - move @ hessian) @ abs(move)
    size = abs(hessian.diagonal()) @ move**2
    return error > 0.5 * size + 1e-5


def has_kink(objective: Objective, point: Point, box: Box, hessian: np.ndarray, curvature: np.ndarray | None) -> bool:
    """Whether the `hessian` fails to predict the gradient ten times as far away as it was taken."""
    if has_kinked_density(objective.problem):
        return True
    move = kink_test_move(point, box, difference_steps(point, curvature))
    return bool(misses_change(hessian, *secant(objective, point, box, move)))


def secant_hessian(objective: Objective, point: Point, box: Box) -> tuple[np.ndarray, Point]:
    """The Hessian over `_REACH` standard errors, and the point without the slope of one side of its kink."""
    inner = ~box.blocked(point.x, -point.gradient)
    hessian = np.zeros((len(inner),) * 2)
    centred = point._replace(gradient=np.where(inner, 0.0, point.gradient))
    if not inner.any():
        return hessian, centred
    directions = 1e-2 * np.eye(len(inner))[inner]
    for _ in range(_MOST_ROUNDS):
        pairs = np.array([secant(objective, point, box, direction) for direction in directions])[:, :, inner]
        matrix = np.linalg.lstsq(pairs[:, 0], pairs[:, 1], rcond=None)[0]
        hessian[np.ix_(inner, inner)] = (matrix + matrix.T) / 2
        # The next directions are conjugate, and each as long as `_REACH` standard errors, or a tenth of the way there.
        lengths, rotation = np.linalg.eigh(directions @ hessian @ directions.T / _REACH**2)
        directions = rotation.T @ directions
        factors = np.clip(np.abs(lengths), 1e-2, 1e2) ** -0.5
        factors = np.minimum(factors, _LONGEST / np.max(np.abs(directions), axis=1))
        # The lengths need only be roughly right, within about 30 %.
        if np.all(np.abs(np.log(factors)) < 0.3):
            break
        directions *= factors[:, None]
    return hessian, centred
