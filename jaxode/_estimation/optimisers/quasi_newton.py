"""BFGS within bounds. A trial point that fails only shortens the step.

With the estimate `B` of the Hessian, the direction is `-B^-1 g` in the coordinates that no bound holds. After a move
`s` that changed the gradient by `y`,

    B <- B + r r' / (s' r) - B s s' B / (s' B s),

where `r = y`, unless `s' y < 0.2 s' B s`. Then `r` lies between `y` and `B s` such that `s' r = 0.2 s' B s`, which
keeps `B` positive definite (Nocedal and Wright, Numerical Optimization, 2nd edition, procedure 18.2).

The line search asks for 1e-4 of the decrease that the slope promises (Armijo's rule). It shortens a step to the minimum
of a parabola, and triples one after which 80 % of the slope remains. For a population, `B` starts from the product of
the subjects' scores, which is the information matrix.

The parts of an iteration evaluate nothing themselves: they name the next trial point, and are told its result. `step`
joins them on the host, and `fitting/traced_search.py` in a compiled loop.
"""

from typing import NamedTuple

import numpy as np

from .descent import NOISE, TOLERANCE, Box, Evaluate, Point, State
from .namespace import Flag, Mask, Matrix, Scalar, Vector, cond, namespace, select, solve_block, while_loop

_LONGEST = 2.0  # step in any coordinate, unless the line search finds that more is needed
_MOST_TRIALS = 20  # in one line search


class Iteration(NamedTuple):
    """What an iteration knows before its line search."""

    curvature: Matrix
    steepest: Flag  # whether there was no estimate of the Hessian, so that `curvature` is a multiple of the identity
    direction: Vector
    promised: Scalar  # the decrease of the quadratic model along `direction`
    small_promises: Scalar  # how many iterations in a row have promised less than `TOLERANCE`
    converged: Flag

    @property
    def within_noise(self) -> Flag:
        """Whether the search has converged if no step lowers the objective."""
        return (self.promised >= 0) & (self.promised < NOISE)


class LineSearch(NamedTuple):
    x: Vector  # the next trial point
    length: Scalar  # of the step to it, as a multiple of the direction
    attempt: Scalar
    lowest: Scalar  # the value of the best acceptable point; infinite while there is none
    done: Flag


class _ActiveSet(NamedTuple):
    held: Mask
    direction: Vector
    changed: Flag


def newton_direction(x: Vector, gradient: Vector, curvature: Matrix, box: Box) -> Vector:
    """`-curvature^-1 gradient` over the coordinates that no bound holds.

    A coordinate that this would push through its bound is held too, and the system is solved again.
    """

    def solve(now: _ActiveSet) -> _ActiveSet:
        direction = -solve_block(~now.held, curvature, gradient)
        newly = box.blocked(x, direction) & ~now.held & (direction != 0)
        return _ActiveSet(now.held | newly, direction, newly.any())

    unsolved = _ActiveSet(box.blocked(x, -gradient), gradient, changed=True)
    return while_loop(lambda now: now.changed, solve, unsolved).direction


def begin_iteration(box: Box, point: Point, curvature: Matrix, steepest: Flag, small_promises: Scalar) -> Iteration:
    """The direction, and the test of convergence. With `steepest`, the `curvature` is not used."""
    xp = namespace(point.x)
    slope = xp.max(xp.abs(box.projected_gradient(point)), initial=0.0)
    # Steepest descent moves by at most one in any coordinate.
    matrix = cond(steepest, lambda: xp.eye(len(point.x)) * slope, lambda: curvature)
    direction = newton_direction(point.x, point.gradient, matrix, box)
    promised = -0.5 * point.gradient @ direction
    # An estimated curvature can be too large, so a small promise counts at once only if the gradient is small too.
    is_small = (promised >= 0) & (promised < TOLERANCE) & xp.logical_not(steepest)
    small_promises = select(is_small, small_promises + 1, 0)
    converged = (slope < 1e-9) | (small_promises > 3) | (is_small & (slope < 1e-2))
    return Iteration(matrix, steepest, direction, promised, small_promises, converged)


def _with_next_trial(search: LineSearch, box: Box, start: Point, direction: Vector) -> LineSearch:
    """Where a bound bends the step so that it leads uphill, it is quartered. Each such cut counts as an attempt."""
    xp = namespace(start.x)
    cuts = xp.arange(_MOST_TRIALS, dtype=np.int32)
    lengths = search.length * 0.25 ** np.arange(_MOST_TRIALS)
    xs = xp.clip(start.x[None] + lengths[:, None] * direction[None], box.lower[None], box.upper[None])
    usable = ((xs - start.x[None]) @ start.gradient < 0) & (search.attempt + cuts < _MOST_TRIALS)
    first = xp.argmax(usable)
    done = search.done | ~usable.any()
    x = select(done, start.x, xs[first].copy())
    return LineSearch(x, lengths[first], search.attempt + cuts[first], search.lowest, done)


def begin_line_search(box: Box, start: Point, iteration: Iteration) -> LineSearch:
    xp = namespace(start.x)
    length = xp.minimum(1.0, _LONGEST / xp.max(xp.abs(iteration.direction)))
    search = LineSearch(start.x, length, 0, np.inf, xp.logical_not(iteration.promised > 0))
    return _with_next_trial(search, box, start, iteration.direction)


def continue_line_search(
    search: LineSearch, box: Box, start: Point, direction: Vector, trial: Point
) -> tuple[LineSearch, Flag]:
    """The search after its `trial`, and whether that is now the best point that meets Armijo's condition."""
    xp = namespace(start.x)
    move = search.x - start.x
    slope = start.gradient @ move
    found = xp.isfinite(search.lowest)  # an acceptable point, after which a longer step was tried
    accepted = (trial.value <= xp.minimum(start.value + 1e-4 * slope, search.lowest)) & ~search.done

    still_steep = trial.gradient @ move < 0.8 * slope
    unbounded = start.x + search.length * direction
    clipped = xp.any((unbounded < box.lower) | (unbounded > box.upper))
    shortened = (search.attempt > 0) & ~found
    long_enough = xp.max(xp.abs(move)) > _LONGEST * xp.maximum(1.0, xp.max(xp.abs(search.x)) / 4)
    longer = search._replace(
        length=3 * search.length, lowest=trial.value, done=~still_steep | clipped | shortened | long_enough
    )
    # The minimum of the parabola through both values and the first slope, kept away from both ends.
    fraction = xp.clip(-0.5 * slope / (trial.value - start.value - slope), 0.1, 0.6)
    negligible = (-slope < 0.1 * TOLERANCE) & (search.attempt > 1)
    shorter = search._replace(length=search.length * fraction, done=search.done | found | negligible)

    search = select(accepted, longer, shorter)._replace(attempt=search.attempt + 1)
    return cond(search.done, lambda: search, lambda: _with_next_trial(search, box, start, direction)), accepted


def updated_curvature(iteration: Iteration, before: Point, after: Point) -> Matrix:
    """The BFGS update, damped to stay positive definite.

    It mends one direction at a time. So the whole curvature is scaled first: down if it was too large along the move,
    and up if it was so small that the full step overshot.
    """
    xp = namespace(before.x)
    move, change = after.x - before.x, after.gradient - before.gradient
    curvature = cond(
        iteration.steepest & (move @ change > 0),
        lambda: xp.eye(len(move)) * (move @ change) / (move @ move),
        lambda: iteration.curvature,
    )
    overshot = xp.max(xp.abs(move)) < 0.9 * xp.minimum(xp.max(xp.abs(iteration.direction)), _LONGEST)
    predicted = curvature @ move  # the change of the gradient, `B s`
    ratio = (move @ change) / (move @ predicted)
    scale = select(overshot, xp.clip(ratio, 1.0, 2.0), select(ratio < 0.7, xp.maximum(ratio, 0.5), 1.0))
    curvature, predicted, ratio = scale * curvature, scale * predicted, ratio / scale
    damped = select(ratio < 0.2, predicted + 0.8 / (1 - ratio) * (change - predicted), change)  # Powell's damping
    return curvature + xp.outer(damped, damped) / (move @ damped) - xp.outer(predicted, predicted) / (move @ predicted)


def step(evaluate: Evaluate, box: Box, state: State) -> State:
    """One iteration on the host. `state.memory` is its count of small promises."""
    point, after = state.point, None
    with np.errstate(all="ignore"):  # of values that are computed and not selected
        iteration = begin_iteration(box, point, state.curvature, state.curvature is None, state.memory or 0)
        if iteration.converged:
            return state._replace(converged=True)
        search = begin_line_search(box, point, iteration)
        while not search.done:
            trial = evaluate(search.x)
            search, accepted = continue_line_search(search, box, point, iteration.direction, trial)
            if accepted:
                after = trial
        if after is not None:
            return State(after, updated_curvature(iteration, point, after), iteration.small_promises)
    if iteration.within_noise:
        return state._replace(converged=True)
    if iteration.steepest:
        return state._replace(converged=False)
    return State(point, None)  # try again by steepest descent
