"""Where the chains start: dispersed around the modes of the density, with a normal approximation at each.

From a fit there is one search for a mode, which begins at the estimates. Otherwise each chain has its own, the first
from the target's values and the others from random points around them. A chain keeps its mode unless, by Laplace's
approximation, that has next to no mass. So R-hat can show several modes, and no chain is lost in a negligible one.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from blackjax.mcmc.hmc import HMCState

from ..._core.progress import Progress
from ..._core.status import SolveError, Status
from ..._core.threads import in_threads
from ..optimisers import quasi_newton
from ..optimisers.descent import Box, Point, State
from .chains import Plan
from .density import Density
from .measure import has_improper_prior, listed
from .nuts import ChainState, evaluator, initial_state
from .transform import Transform

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray, int]]

_MOST_ITERATIONS = 300  # of a search; the warm-up goes on from wherever it ends
_RANDOM_RANGE = 2.0  # to either side in each coordinate, as in Stan
_NEGLIGIBLE_MASS = 0.01  # of a mode, beside that of the largest
_RUN_OFF = 30.0  # a change of a logarithm, by which a parameter without a prior counts as having gone to its limit
_FIRST_SD = 0.01  # of a coordinate about which nothing is known
_MOST_PASSES = 12
_CURVATURES = 0.1, 100.0  # to which a pass is limited, since a secant says little about much shorter or longer moves
_DISPERSION = 2.0  # of the starts, in standard deviations
_MOST_HALVINGS = 30


class Approximation(NamedTuple):
    """A normal density with the covariance `factor factor'`."""

    centre: np.ndarray
    factor: np.ndarray
    log_density: float  # of the posterior at the centre

    @property
    def log_mass(self) -> float:
        return self.log_density + np.linalg.slogdet(self.factor)[1]


def _mode(evaluate: Evaluate, z: np.ndarray, curvature: np.ndarray | None) -> Point:
    """By the BFGS of `fit`."""

    def point(z: np.ndarray) -> Point:
        value, gradient, _ = evaluate(z)
        return Point(z, -value, -gradient, np.zeros((0, len(z))), z, None, 0.0, True)

    everywhere, state = Box(np.full(len(z), -np.inf), np.full(len(z), np.inf)), State(point(z), curvature)
    for _ in range(_MOST_ITERATIONS):
        try:
            state = quasi_newton.step(point, everywhere, state)
        except np.linalg.LinAlgError:  # the density has no curvature in some direction
            break
        if state.converged is not None:
            break
    return state.point


def _secant(evaluate: Evaluate, mode: Point, move: np.ndarray) -> np.ndarray:
    """The Hessian of minus the log density times `move`, from the gradients on those sides where solves succeed."""
    for length in 0.5 ** np.arange(_MOST_HALVINGS):
        ends = {side: evaluate(mode.x + side * move) for side in (length, -length)}
        slopes = [(-gradient - mode.gradient) / side for side, (value, gradient, _) in ends.items() if value > -np.inf]
        if slopes:
            return np.mean(slopes, axis=0)
    return np.zeros(len(move))


def _approximation(evaluate: Evaluate, mode: Point, factor: np.ndarray) -> Approximation:
    """Rescale `factor` until the Hessian over one standard deviation along each of its columns is about the identity.

    With that Hessian `V diag(c) V'`, the next factor is `factor V diag(c)^(-1/2)`. Differences over so long a move
    need no knowledge of the parameters' scales, and also serve on a kink.
    """
    for _ in range(_MOST_PASSES):
        hessian = np.array([_secant(evaluate, mode, move) for move in factor.T]) @ factor
        if not np.isfinite(hessian).all():
            factor = factor / np.sqrt(_CURVATURES[1])
            continue
        curvatures, directions = np.linalg.eigh(hessian / 2 + hessian.T / 2)
        curvatures = np.clip(np.abs(curvatures), *_CURVATURES)
        factor = factor @ directions / np.sqrt(curvatures)
        if np.all((curvatures > 0.5) & (curvatures < 2)):
            break
    return Approximation(np.asarray(mode.x), factor, -float(mode.value))


def _fitted_factor(transform: Transform, z: np.ndarray, covariance: pd.DataFrame) -> np.ndarray:
    """A factor of the fit's covariance in `z`. Next to a bound that says nothing, so one is the most that it allows."""
    coordinates = transform.coordinates
    natural = covariance.reindex(index=coordinates.names, columns=coordinates.names).to_numpy(float)
    jacobian = np.asarray(jax.jit(jax.jacfwd(lambda z: transform(z)[0]))(z))[coordinates.free]
    inverse, unknown = np.linalg.pinv(jacobian, rtol=0.0), ~(np.diag(natural) > 0)
    matrix = inverse @ np.nan_to_num(natural) @ inverse.T
    sd = np.sqrt(np.diag(matrix))
    unknown |= ~(np.isfinite(sd) & (sd > 0))
    correlation = np.where(unknown[:, None] | unknown[None], np.eye(len(z)), matrix / np.outer(sd, sd))
    variances, directions = np.linalg.eigh(correlation)
    sd = np.where(unknown, _FIRST_SD, np.where(transform.is_bounded, np.minimum(sd, 1.0), sd))
    return sd[:, None] * directions * np.sqrt(np.maximum(variances, 1e-10))


def _run_off(density: Density, first: np.ndarray, z: np.ndarray) -> list[str]:
    """The parameters with improper priors that a search from `first` has taken to infinity, or a logarithm has."""
    transform, coordinates = density.transform, density.transform.coordinates
    on_log_scale = np.asarray(density.measure.on_log_scale)[coordinates.free]
    change = np.where(on_log_scale, np.abs(z - first), z - np.maximum(first, 0.0))
    change = np.where(transform.is_bounded, change, np.log1p(np.abs(z - first)))
    improper = has_improper_prior(density.measure, coordinates)[coordinates.free]
    return np.array(coordinates.names)[improper & (change > _RUN_OFF)].tolist()


def _halved(evaluate: Evaluate, centre: np.ndarray, move: np.ndarray, least: float) -> float:
    """The first of 1, 1/2, 1/4, ... times `move` at which the log density is above `least`; otherwise zero."""
    lengths = 0.5 ** np.arange(_MOST_HALVINGS)
    return next((length for length in lengths if evaluate(centre + length * move)[0] > least), 0.0)


def _dispersed(evaluate: Evaluate, around: Approximation, random: np.random.Generator) -> ChainState:
    """A start is drawn in where the log density falls by over four times what the approximation says."""
    centre, factor, log_density = around
    u = _DISPERSION * random.normal(size=len(centre))
    u *= _halved(evaluate, centre, factor @ u, log_density - 2 * float(u @ u))
    value, gradient, _ = evaluate(centre + factor @ u)
    key = random.integers(2**32, size=2, dtype=np.uint32)
    return initial_state(centre, factor, HMCState(u, value, gradient @ factor), key)


def starts_of(density: Density, covariance: pd.DataFrame | None, plan: Plan, shown: Progress) -> list[ChainState]:
    """`covariance` is that of a fit, at whose estimates the target is."""
    compiled, stop, first = evaluator(density), threading.Event(), density.transform.start()
    value, _, status = compiled(first)
    if not value > -np.inf:
        cause = Status(status).message if status else "The density or its gradient is not finite."
        raise SolveError(f"Sampling cannot begin at the starting values. {cause}")
    shown.text = "searching for modes"
    randoms = [np.random.default_rng([*plan.seed, chain]) for chain in range(plan.chains)]

    def evaluate(z: np.ndarray) -> tuple[float, np.ndarray, int]:
        if stop.is_set():
            raise KeyboardInterrupt
        return compiled(z)

    @np.errstate(all="ignore")
    def search(chain: int) -> Approximation | None:
        z, factor, curvature = first, _FIRST_SD * np.eye(len(first)), None
        if covariance is not None:
            factor = _fitted_factor(density.transform, first, covariance)
            inverse = np.linalg.inv(factor)
            curvature = inverse.T @ inverse
        elif chain:
            move = randoms[chain].uniform(-_RANDOM_RANGE, _RANDOM_RANGE, len(first))
            z = first + move * _halved(evaluate, first, move, -np.inf)
        mode = _mode(evaluate, z, curvature)
        run_off = _run_off(density, first, np.asarray(mode.x))
        if run_off and not chain:
            raise ValueError(
                f"The posterior is improper: the data do not bound {listed(run_off)}. Give `priors` or `bounds`, or "
                "name them in `fixed`."
            )
        return None if run_off else _approximation(evaluate, mode, factor)

    try:
        searches = in_threads(search, range(plan.chains if covariance is None else 1), plan.threads)
    finally:
        stop.set()
    found = sorted((each for each in searches if each), key=lambda each: -each.log_mass)
    kept = [each for each in found if each.log_mass >= found[0].log_mass + np.log(_NEGLIGIBLE_MASS)]
    return [_dispersed(compiled, kept[chain % len(kept)], random) for chain, random in enumerate(randoms)]
