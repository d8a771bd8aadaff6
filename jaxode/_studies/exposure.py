"""The area, the extremes and the time above a level of a curve that is known only at times of our choice.

The curve is smooth between the stops of a solve. On each such panel it is replaced by its interpolant in Chebyshev
points, and a panel is split until the interpolant's last coefficients are negligible (Trefethen, Approximation Theory
and Approximation Practice, 2013). Splitting also closes in on the kinks and jumps of triggers. With the coefficients
`c`, the area over a panel of length `h` is Clenshaw and Curtis's

    h * (sum over even k of c[k] / (1 - k^2)).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE = 24  # enough for 1e-9 over 24 time constants, such as a day at an absorption rate of 1 / h
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_WEIGHTS = np.array([0.0 if k % 2 else 1 / (1 - k**2) for k in range(_DEGREE + 1)])
_GRID = -np.cos(np.pi * np.arange(3 * _DEGREE + 1) / (3 * _DEGREE))  # on which extremes and crossings are bracketed
_PIECES = 4  # into which a panel is split
_SHORTEST = 1e-10  # panel, relative to the interval or to the time itself
_MOST_PANELS = 100_000  # of one curve
_BISECTIONS = 45

# The values of the curves with these numbers, at these times.
Curves = Callable[[np.ndarray, np.ndarray], np.ndarray]


class _Panels(NamedTuple):
    curve: np.ndarray
    start: np.ndarray
    end: np.ndarray
    values: np.ndarray  # at the `_NODES`
    is_smooth: np.ndarray  # if not, it holds a jump and is too short to matter


class Unresolved(Exception):
    """Its argument is the number of a curve that needs too many panels."""


def _values_on(curves: Curves, curve: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The ends lie a few roundings inside, and so on the panel's own side of a dose."""
    margin = 8 * np.finfo(float).eps
    times = start[:, None] + (end - start)[:, None] * (_NODES + 1) / 2
    times = np.clip(
        times, (start + margin * np.abs(start))[:, None], (end - margin * (np.abs(end) + end - start))[:, None]
    )
    return curves(np.repeat(curve, len(_NODES)), times.ravel()).reshape(times.shape)


def _resolved(curves: Curves, edges: np.ndarray, level: float | None, tolerance: float) -> _Panels:
    """`edges` has a row for each curve, which rises from its start to its end."""
    shortest = _SHORTEST * np.maximum(edges[:, -1] - edges[:, 0], 1e-3 * np.abs(edges).max(axis=1))
    # Stops that differ by rounding would leave a panel with no inside.
    curve, place = np.nonzero(np.diff(edges, axis=1) > 32 * np.finfo(float).eps * np.abs(edges[:, 1:]))
    start, end = edges[curve, place], edges[curve, place + 1]
    size, done = np.zeros(len(edges)), []
    while len(curve):
        values = _values_on(curves, curve, start, end)
        highest, lowest = np.abs(values).max(axis=1), np.abs(values).min(axis=1)
        np.fmax.at(size, curve, highest)
        scale = size[curve]
        if level is not None:  # a crossing far below the peak needs the digits of the level
            is_near = (lowest <= 2 * abs(level)) & (highest >= abs(level) / 2)
            scale = np.where(is_near, np.clip(abs(level), 1e-6 * scale, scale), scale)
        is_smooth = ~(np.abs(values @ _TO_COEFFICIENTS[:, -3:]).max(axis=1) > tolerance * scale)
        kept = is_smooth | (end - start < shortest[curve])
        done.append(_Panels(curve[kept], start[kept], end[kept], values[kept], is_smooth[kept]))
        cuts = np.linspace(start[~kept], end[~kept], _PIECES + 1, axis=1)
        curve, start, end = np.repeat(curve[~kept], _PIECES), cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        if len(curve) and np.bincount(curve).max() > _MOST_PANELS:
            raise Unresolved(np.bincount(curve).argmax())
    panels = _Panels(*map(np.concatenate, zip(*done, strict=True)))
    order = np.lexsort((panels.start, panels.curve))
    return _Panels(*(column[order] for column in panels))


def _series(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    return chebyshev.chebval(x, coefficients.T, tensor=False)


def _crossing(coefficients: np.ndarray, level: float, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Where each series passes the level, between a point `below` it and one `above`."""
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        is_above = _series(coefficients, middle) > level
        below, above = np.where(is_above, below, middle), np.where(is_above, middle, above)
    return (below + above) / 2


def _peaks(panels: _Panels, coefficients: np.ndarray, on_grid: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The place and the value of each panel's maximum or, with the `sign` -1, minimum."""
    best = np.argmax(sign * on_grid, axis=1)
    x, value = _GRID[best], on_grid[np.arange(len(best)), best]
    left, right = _GRID[np.maximum(best - 1, 0)], _GRID[np.minimum(best + 1, len(_GRID) - 1)]
    slopes = sign * chebyshev.chebder(coefficients, axis=1)
    turns = panels.is_smooth & (_series(slopes, left) > 0) & (_series(slopes, right) < 0)
    x[turns] = _crossing(slopes[turns], 0.0, right[turns], left[turns])
    value[turns] = _series(coefficients[turns], x[turns])
    # On a level stretch, the interpolant's own error makes no peak.
    node = np.argmax(sign * panels.values, axis=1)
    at_node, error = panels.values[np.arange(len(node)), node], np.abs(coefficients[:, -3:]).sum(axis=1)
    is_higher = sign * (value - at_node) > np.where(np.abs(at_node) > 1e3 * error, 0.0, 10 * error)
    return np.where(is_higher, x, _NODES[node]), np.where(is_higher, value, at_node)


def _fraction_above(coefficients: np.ndarray, x: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """Of each panel, from its `values` at places `x` that include its extremes."""
    order = np.argsort(x, axis=1)
    x, is_above = np.take_along_axis(x, order, 1), np.take_along_axis(values, order, 1) > level
    lengths = np.diff(x, axis=1) * (is_above[:, 1:] & is_above[:, :-1])
    panel, place = np.nonzero(is_above[:, 1:] != is_above[:, :-1])
    rises = is_above[panel, place + 1]
    above, below = x[panel, place + rises], x[panel, place + ~rises]
    lengths[panel, place] = np.abs(above - _crossing(coefficients[panel], level, below, above))
    return lengths.sum(axis=1) / 2


def exposure_of(curves: Curves, edges: np.ndarray, level: float | None, tolerance: float) -> dict[str, np.ndarray]:
    """The columns of `Cohort.exposure`, with a row for each row of `edges`."""
    panels = _resolved(curves, edges, level, tolerance)
    coefficients, length = panels.values @ _TO_COEFFICIENTS, panels.end - panels.start
    on_grid = coefficients @ chebyshev.chebvander(_GRID, _DEGREE).T
    on_grid[:, ::3] = panels.values
    on_grid[~panels.is_smooth] = np.repeat(panels.values[~panels.is_smooth], 3, axis=1)[:, : len(_GRID)]
    (top, highest), (bottom, lowest) = (_peaks(panels, coefficients, on_grid, sign) for sign in (1, -1))
    first = np.searchsorted(panels.curve, np.arange(len(edges)))
    peak = np.maximum.reduceat(highest, first)
    is_peak = highest >= (peak - 1e-12 * np.abs(peak))[panels.curve]
    columns = {
        "AUC": np.add.reduceat(length * (coefficients @ _WEIGHTS), first),
        "CMAX": peak,
        "TMAX": np.minimum.reduceat(np.where(is_peak, panels.start + length * (top + 1) / 2, np.inf), first),
        "CMIN": np.minimum.reduceat(lowest, first),
        "TROUGH": panels.values[np.append(first[1:], len(length)) - 1, -1],
    }
    if level is not None:
        x = np.column_stack([np.broadcast_to(_GRID, on_grid.shape), top, bottom])
        fractions = _fraction_above(coefficients, x, np.column_stack([on_grid, highest, lowest]), level)
        columns["TIME_ABOVE"] = np.add.reduceat(length * fractions, first)
    return {name: np.where(np.isfinite(columns["AUC"]), column, np.nan) for name, column in columns.items()}
