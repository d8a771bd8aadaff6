"""Draws of the parameters that reflect their uncertainty: from the covariance, or by sampling importance resampling.

Both draw in the coordinates of the search, so that variances stay positive and `Omega` positive definite.

In the second (Dosne et al., J. Pharmacokinet. Pharmacodyn. 43, 583, 2016), a draw `x` from the proposal `q` has
the weight

    likelihood(x) * prior(x) * |d parameters / dx| / q(x),

where the Jacobian makes a parameter without a prior flat on its natural scale. Each round fits a t distribution to the
weighted draws so far, and `q` is the mixture of all rounds' (Cornuet et al., Scand. J. Stat. 39, 798, 2012).
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy import special, stats

from ..._core.arguments import choice, count
from ..._core.progress import Progress
from ..._core.threads import in_threads
from ..._population.estimator import key_data
from ..fitting.assemble import estimates_frame
from ..fitting.coordinates import Coordinates, coordinates_of
from ..fitting.record import FitRecord
from ..fitting.setup import fitted_model, fitted_objective
from ..optimisers.descent import Box, Point, score_curvature

_DF = 8  # of the proposals, whose tails must cover the likelihood's
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 10
_FEWEST_IN_ROUND = 300
_MOST_REDRAWS = 1000  # of all draws that lie outside the bounds


def _covariance(fit: FitRecord, coordinates: Coordinates, x: np.ndarray) -> np.ndarray:
    """That of the coordinates. It is NaN for a parameter that has no standard error."""
    natural = fit.covariance.loc[coordinates.names, coordinates.names].to_numpy(float)
    inverse, unknown = np.linalg.pinv(coordinates.jacobian(x), rtol=0.0), np.isnan(np.diag(natural))
    return np.where(unknown[:, None] | unknown[None], np.nan, inverse @ np.nan_to_num(natural) @ inverse.T)


def _inside(box: Box, xs: np.ndarray) -> np.ndarray:
    return np.all((xs >= box.lower) & (xs <= box.upper), axis=1)


def _from_covariance(fit: FitRecord, coordinates: Coordinates, samples: int, random: np.random.Generator) -> np.ndarray:
    x, box = coordinates.encode(coordinates.values), Box(*coordinates.box())
    covariance = _covariance(fit, coordinates, x)
    unknown = np.isnan(np.diag(covariance))
    if unknown.all():
        raise ValueError(
            'This fit has no standard errors. Fit it with `covariance`, or use method="sir" or `bootstrap`.'
        )
    if unknown.any():
        names = ", ".join(np.array(coordinates.names)[unknown])
        warnings.warn(f"Without a standard error, these stay at their estimates: {names}.", stacklevel=5)
    sd = np.where(unknown, 0.0, np.sqrt(np.diag(covariance)))
    correlation = np.nan_to_num(covariance / np.outer(sd, sd).clip(min=1e-300))
    kept = np.zeros((0, len(x)))
    for _ in range(_MOST_REDRAWS):
        draws = x + sd * random.multivariate_normal(0 * x, correlation, samples, method="eigh", check_valid="ignore")
        kept = np.concatenate([kept, draws[_inside(box, draws)]])
        if len(kept) >= samples:
            return kept[:samples]
    raise ValueError(
        "Hardly any draw lies within the bounds, so the covariance describes this fit badly. Use `bootstrap`."
    )


def _first_covariance(fit: FitRecord, coordinates: Coordinates, best: Point) -> np.ndarray:
    """The fit's. Where that has none, the inverse curvature of the scores, but a variance of at most one."""
    covariance = _covariance(fit, coordinates, best.x)
    curvature = score_curvature(best, np.ones(len(best.scores)))
    variances = np.full(len(best.x), 0.1) if curvature is None else 1 / np.maximum(np.diag(curvature), 1.0)
    return np.nan_to_num(covariance) + np.diag(np.isnan(np.diag(covariance)) * variances)


class _Proposal:
    """A t distribution. It is kept in units of its scale, as parameters may differ by many orders of magnitude."""

    def __init__(self, centre: np.ndarray, covariance: np.ndarray) -> None:
        self.centre, self.covariance, self.sd = centre, covariance, np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(self.sd, self.sd) + 1e-6 * np.eye(len(centre))
        self.standard: Any = stats.multivariate_t(shape=correlation, df=_DF)  # pyright: ignore[reportArgumentType]

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        return self.centre + self.sd * self.standard.rvs(size, random_state=random).reshape(size, -1)

    def log_density(self, xs: np.ndarray) -> np.ndarray:
        return self.standard.logpdf((xs - self.centre) / self.sd) - np.log(self.sd).sum()

    def adapted(self, xs: np.ndarray, weights: np.ndarray) -> "_Proposal":
        """To the weighted draws. This one counts as twice as many draws as there are parameters, so few do no harm."""
        trust = 1 / (1 + 2 * len(self.centre) * np.sum(weights**2))
        centre = trust * weights @ xs + (1 - trust) * self.centre
        covariance = (weights[:, None] * (xs - centre)).T @ (xs - centre)
        return _Proposal(centre, trust * covariance + (1 - trust) * self.covariance)


def _resampled(
    log_target: Callable[[np.ndarray], np.ndarray], first: _Proposal, samples: int, random: np.random.Generator
) -> np.ndarray:
    """Rounds go on until the draws are worth `samples` independent ones."""
    proposals, xs, targets = [first], np.zeros((0, len(first.centre))), np.zeros(0)
    while True:
        draws = proposals[-1].draw(max(samples, _FEWEST_IN_ROUND), random)
        xs, targets = np.concatenate([xs, draws]), np.append(targets, log_target(draws))
        if not np.isfinite(targets).any():
            raise ValueError("The objective fails at every draw. Use `bootstrap`.")
        mixture: Any = special.logsumexp([proposal.log_density(xs) for proposal in proposals], axis=0)
        weights = special.softmax(targets - mixture)
        effective = 1 / np.sum(weights**2)
        if len(proposals) >= _MOST_ROUNDS or (len(proposals) >= _FEWEST_ROUNDS and effective >= samples):
            break
        proposals.append(proposals[-1].adapted(xs, weights))
    if effective < samples / 2:
        warnings.warn(
            f"The {samples} samples are worth only {effective:.0f} independent ones. The likelihood is far from "
            "normal, or does not bound a parameter: look at `profile`.",
            stacklevel=6,
        )
    # Systematic resampling adds the least noise.
    chosen = np.searchsorted(np.cumsum(weights), (random.uniform() + np.arange(samples)) / samples)
    return xs[random.permutation(np.minimum(chosen, len(xs) - 1))]


def _by_importance(
    fit: FitRecord, samples: int, random: np.random.Generator, shown: Progress
) -> tuple[Coordinates, np.ndarray]:
    objective = fitted_objective(fit)
    coordinates, workers, box = objective.coordinates, objective.workers, Box(*objective.coordinates.box())
    shown.text = "compiling"
    best, done = objective(coordinates.encode(coordinates.values)), []

    def at(x: np.ndarray) -> float:
        done.append(None)
        shown.text = f"{len(done)} evaluations"
        if not _inside(box, x[None])[0]:
            return -np.inf
        return np.linalg.slogdet(coordinates.jacobian(x))[1] - objective.branch(workers.alone())(x).value

    def log_target(xs: np.ndarray) -> np.ndarray:
        return np.nan_to_num(in_threads(at, xs, workers.parallel_jobs), nan=-np.inf, neginf=-np.inf)

    return coordinates, _resampled(
        log_target, _Proposal(best.x, _first_covariance(fit, coordinates, best)), samples, random
    )


def sample_estimates(
    fit: FitRecord, samples: int, method: str, key: PRNGKeyArray | int, progress: bool
) -> pd.DataFrame:
    samples, random = count("samples", samples), np.random.default_rng(key_data(key).tolist())
    if fit.table.fixed.all():
        raise ValueError("This fit estimates nothing, so its parameters have no uncertainty.")
    if choice("method", method, ("covariance", "sir")) == "covariance":
        fixed = fit.table.index[fit.table.fixed].tolist()
        coordinates = coordinates_of(fitted_model(fit), fixed, fit.settings["bounds"])
        xs = _from_covariance(fit, coordinates, samples, random)
    else:
        with Progress(progress) as shown:
            coordinates, xs = _by_importance(fit, samples, random, shown)
    return estimates_frame(coordinates, {}, xs, pd.RangeIndex(samples, name="sample"))
