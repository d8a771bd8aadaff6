"""The mass of a prior's distribution between two bounds, and draws from there, however far out they lie.

Both work with the logarithms of the two tail probabilities, which neither round to one nor underflow.
"""

import math

import numpy as np
from scipy import special

_SMALLEST = 1e-280  # below this, SciPy's incomplete gamma functions are about to underflow
_LAGUERRE = np.polynomial.laguerre.laggauss(32)


def _gamma_tails(a: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where P or Q underflows, its factor `x^a exp(-x) / Gamma(a)` is taken out (DLMF 8.5.1 and 8.2.2):

        P = factor * M(1, a + 1, x) / a,
        Q = factor / x * integral over t > 0 of (1 + t / x)^(a - 1) exp(-t).

    The integrand is nearly `exp(-rate t)` with `rate = 1 - (a - 1) / x`, which suits Gauss-Laguerre quadrature.
    """
    x = np.clip(x, 0.0, np.inf)
    below, above = special.gammainc(a, x), special.gammaincc(a, x)
    log_below, log_above = np.log(below), np.log(above)
    log_factor = a * np.log(x) - x - special.gammaln(a)
    far = (below < _SMALLEST) & (x > 0)
    log_below[far] = log_factor[far] + np.log(special.hyp1f1(1, a + 1, x[far]) / a)
    far = (above < _SMALLEST) & np.isfinite(x)
    (nodes, weights), end = _LAGUERRE, x[far, None]
    rate = 1 - (a - 1) / end
    integral = np.exp((a - 1) * np.log1p(nodes / rate / end) - nodes / rate + nodes) / rate @ weights
    log_above[far] = log_factor[far] + np.log(integral / x[far])
    return log_below, log_above


def _symmetric_tail(family: str, z: np.ndarray) -> np.ndarray:
    """log P(Z < z) of the standard distribution."""
    if family == "normal":
        return special.log_ndtr(z)
    if family == "laplace":
        return np.where(z < 0, z - math.log(2), np.log1p(-np.exp(-np.abs(z)) / 2))
    return np.log(np.arctan2(1, -z) / math.pi)  # Cauchy's


def _log_tails(family: str, arguments: tuple[float, ...], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log P(X < x) and log P(X > x). The `arguments` are those of SciPy's distribution."""
    if family == "chisquare":
        return _gamma_tails(arguments[0] / 2, x / 2)
    *shape, location, scale = arguments
    z = (x - location) / scale
    if shape:
        return _gamma_tails(shape[0], z)
    if family == "uniform":
        return np.log(np.clip(z, 0, 1)), np.log(np.clip(1 - z, 0, 1))
    return _symmetric_tail(family, z), _symmetric_tail(family, -z)


@np.errstate(all="ignore")
def log_mass(family: str, arguments: tuple[float, ...], ends: np.ndarray) -> float:
    """log P(ends[0] < X < ends[1]), as a difference within the smaller tail."""
    below, above = _log_tails(family, arguments, ends)
    larger, smaller = above if above[0] < below[1] else below[::-1]
    if larger == -math.inf:
        return -math.inf
    return float(larger + np.log(-np.expm1(smaller - larger)))


def _rank(x: np.ndarray) -> np.ndarray:
    """Integers in the order of these floats, with neighbouring floats one apart."""
    return np.sign(x).astype(np.int64) * np.abs(x).view(np.int64)


def _of_rank(rank: np.ndarray) -> np.ndarray:
    return np.sign(rank) * np.abs(rank).view(np.float64)


@np.errstate(all="ignore")
def quantiles(family: str, arguments: tuple[float, ...], ends: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those of the distribution truncated to `ends`: the roots of `F(x) = (1 - share) F(lower) + share F(upper)`.

    Bisection over the ranks of the floats takes 64 steps, whatever the magnitudes, and with infinite ends too.
    """
    below, above = (
        np.logaddexp(np.log1p(-shares) + lower, np.log(shares) + upper)
        for lower, upper in _log_tails(family, arguments, ends)
    )
    low, high = (np.full(len(shares), each) for each in _rank(ends))
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        has_below, has_above = _log_tails(family, arguments, _of_rank(middle))
        is_short = np.where(below < above, has_below < below, has_above > above)
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return _of_rank(high)
