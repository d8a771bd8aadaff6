"""Leaving a false minimum, where a logarithm or a partial correlation has run so far out that its slope vanishes.

Out there the objective is `c + g exp(x)` in the coordinate `x`, whose slope is tiny whatever the sign of `g` is.
Further out still, that slope is rounding, and has to be measured nearer to zero.

So a coordinate is searched in two stages. If its slope is too small to trust, bisection first finds a point between it
and zero at which it just begins to matter. From there it goes downhill for as long as the slope steepens, which near a
true minimum it does not. As in `quasi_newton.py`, the parts name a trial point and are told its result.
"""

from typing import NamedTuple

import numpy as np

from .descent import NOISE, Box, Evaluate, Point
from .namespace import Flag, Mask, Scalar, Vector, cond, namespace, select

_FLAT = 0.05  # the summed size of the subjects' slopes, below which a coordinate is looked at
_SIGNIFICANT = 1e-5  # a slope whose sign can be trusted
_STRIDE, _MOST_STRIDES = 1.0, 40  # on the log scale, a factor of e in each and of 2e17 in all


class CoordinateSearch(NamedTuple):
    """The search along one coordinate. Its caller keeps `here`, the point that it has reached."""

    coordinate: Scalar
    bracketing: Flag  # whether it is in the first stage
    flat: Scalar  # the distances towards zero that bracket the point at which the coordinate begins to matter
    steep: Scalar
    move: Scalar  # from `here` to the next trial point
    first_value: Scalar  # of the objective, where the stage began
    strides: Scalar
    done: Flag

    def trial_x(self, box: Box, here: Point) -> Vector:
        xp = namespace(here.x)
        return box.clip(xp.where(xp.arange(len(here.x)) == self.coordinate, here.x + self.move, here.x))


def flat_coordinates(point: Point, saturating: Mask) -> Mask:
    """Those of the `saturating` coordinates that are worth a search."""
    return saturating & (abs(point.scores).sum(axis=0) < _FLAT)


def _begin_descent(here: Point, coordinate: Scalar) -> CoordinateSearch:
    move = -namespace(here.x).sign(here.gradient[coordinate]) * _STRIDE
    return CoordinateSearch(coordinate, False, 0.0, np.inf, move, here.value, 0, False)


def begin_coordinate_search(start: Point, coordinate: Scalar) -> CoordinateSearch:
    xp, x = namespace(start.x), start.x[coordinate]
    descent = _begin_descent(start, coordinate)
    bracketing = descent._replace(bracketing=True, move=-xp.sign(x) * xp.minimum(_STRIDE, abs(x)))
    return select((abs(start.gradient[coordinate]) <= _SIGNIFICANT) & (x != 0), bracketing, descent)


def _bracket(search: CoordinateSearch, here: Point, trial: Point) -> tuple[CoordinateSearch, Point]:
    xp, x = namespace(here.x), here.x[search.coordinate]
    rises = xp.logical_not(trial.value < here.value + NOISE)
    has_slope = abs(trial.gradient[search.coordinate]) > _SIGNIFICANT
    matters = ~rises & (has_slope | (trial.value < here.value - NOISE))
    distance = abs(search.move)
    flat, steep = select(rises, (search.flat, distance), (distance, search.steep))
    distance = select(xp.isfinite(steep), (flat + steep) / 2, xp.minimum(3 * distance, abs(x)))
    narrowed = search._replace(flat=flat, steep=steep, move=-xp.sign(x) * distance)
    goes_on = ~matters & (flat < abs(x)) & (steep - flat > _STRIDE)
    here = select(matters, trial, here)
    return select(goes_on, narrowed, _begin_descent(here, search.coordinate)), here


def _descend(search: CoordinateSearch, here: Point, trial: Point) -> tuple[CoordinateSearch, Point]:
    steepens = search.move * (trial.gradient - here.gradient)[search.coordinate] < 0
    goes_on = steepens & (trial.value < search.first_value + NOISE)
    strides = search.strides + 1
    search = search._replace(strides=strides, done=~goes_on | (strides == _MOST_STRIDES))
    return search, select(goes_on | (trial.value < here.value), trial, here)


def continue_coordinate_search(search: CoordinateSearch, here: Point, trial: Point) -> tuple[CoordinateSearch, Point]:
    """The search after its `trial`, and the point that it has then reached."""
    return cond(search.bracketing, lambda: _bracket(search, here, trial), lambda: _descend(search, here, trial))


def is_clearly_lower(point: Point, other: Point) -> Flag:
    return point.value < other.value - NOISE


def escape_saturation(evaluate: Evaluate, box: Box, point: Point, saturating: np.ndarray) -> Point:
    """A clearly lower point, if one of the `saturating` coordinates leads to any; otherwise `point`."""
    for coordinate in np.flatnonzero(flat_coordinates(point, saturating)).tolist():
        search, here = begin_coordinate_search(point, coordinate), point
        while not search.done:
            x = search.trial_x(box, here)
            trial = here if x[coordinate] == here.x[coordinate] else evaluate(x)
            search, here = continue_coordinate_search(search, here, trial)
        if is_clearly_lower(here, point):
            return here
    return point
