"""Stochastic approximation EM (Delyon, Lavielle and Moulines, 1999; Kuhn and Lavielle, 2004), for models of any form.

Each iteration draws the random effects by Markov chains, and moves the parameters by one scoring step on the complete
likelihood, with the gains of SAEM: 0.5 while exploring, then falling as `2 / k` so as to average. A general model has
no sufficient statistics, so this is the gradient form of the M step, and its fixed point is the maximum likelihood.

    theta <- theta - gain * I^-1 g,

where `g` is the sum of the subjects' sampled scores and `I` a running mean of their outer products. A prior adds its
gradient to the one, and its Hessian to the other.

Plain EM crawls where the data pin the effects down. So the complete data are taken to be the effects less their
first-order dependence on the parameters, `eta - eta_jacobian @ theta`: the parameterisation in which least is missing.
That Jacobian, the proposals and the scoring matrix come from a Laplace approximation, the surrogate. They set the
speed, not the answer.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._core.autodiff import Positions
from ..._evaluation.problem import Problem
from ..._evaluation.subjects import over_chunk
from ..._population.estimator import settings
from ..._population.sampling import Chains, Draws, chain_draws
from ..optimisers.descent import Box, Point
from ..optimisers.quasi_newton import newton_direction
from ..optimisers.saturation import escape_saturation
from .checkpoint import Resumed
from .objective import Objective
from .run import Run
from .search import SearchResult

_EXPLORING = 1 / 3  # of the iterations
_REFRESH = 5  # iterations between Laplace approximations while exploring
_DRAWS = 200  # in each iteration at least, over all subjects
_FEWEST_LATE = 20  # iterations to judge convergence by
_DRIFT = 0.3  # standard errors in a step: well above the noise of a mean of that many
_MOST_EXTENSION = 3  # a run of the default length goes on while it drifts, by thirds, to this many times that length
_CLEAR_GAIN = 0.5  # of the surrogate's objective, which is only near the likelihood
_TOO_FEW = f"SAEM needs {3 * _FEWEST_LATE} iterations to tell whether it has converged. Raise `max_iterations`."
_DRIFTING = "The estimates were still drifting. Raise `max_iterations`, or fit `model` again to go on."


@functools.cache
def _draws_by(by: Positions) -> Callable[..., Draws]:
    def draws(problem: Problem, length: int, numbers: Array, chains: Chains) -> Draws:
        return over_chunk(
            lambda number, own: chain_draws(problem.individual(number, length), by, own),
            problem.options,
            numbers,
            chains,
        )

    return draws


def _surrogate(objective: Objective) -> Objective:
    """The cheapest objective whose modes are those of the joint density."""
    method = "focei" if objective.is_gaussian else "laplace"
    estimator = dataclasses.replace(settings(method, {"mode_starts": objective.mode_starts}, None)[0], for_search=True)
    surrogate = Objective(
        objective.problem._replace(estimator=estimator), objective.coordinates, objective.priors, objective.workers
    )
    surrogate.modes = objective.modes
    return surrogate


class _Sampler:
    """The Markov chains of all subjects.

    `reference` is the latest evaluation of the surrogate. Each chain is kept as its offset from the mode that this
    predicts, so that it moves along with the parameters.
    """

    def __init__(self, surrogate: Objective, reference: Point, seed: list[int]) -> None:
        self.surrogate, self.reference = surrogate, reference
        self.random = np.random.default_rng(seed)
        self.draws = _draws_by(tuple(leaf.position for leaf in surrogate.coordinates.free_leaves))
        subjects, effects = reference.subject_terms.eta.shape
        self.offsets = np.zeros((subjects, math.ceil(_DRAWS / subjects), effects))

    def _predicted_modes(self, values: np.ndarray) -> np.ndarray:
        """The modes at these parameters, to first order from the reference point."""
        terms, columns = self.reference.subject_terms, self.surrogate.coordinates.in_free_leaves
        return terms.eta + terms.eta_jacobian @ (values - self.reference.values)[columns]

    def scores(self, x: np.ndarray) -> np.ndarray | None:
        """Each subject's score in the coordinates, and last the prior's. None if a solve fails."""
        surrogate, coordinates, subject_terms = self.surrogate, self.surrogate.coordinates, self.reference.subject_terms
        values, columns = coordinates.decode(x), coordinates.in_free_leaves
        centre = self._predicted_modes(values)
        arrays: list[Any] = [centre[:, None] + self.offsets, centre, subject_terms.covariance]
        chains = Chains(*arrays, key=self.random.integers(2**32, size=(len(centre), 2), dtype=np.uint32))  # pyright: ignore
        draws = surrogate.over_subjects(self.draws, values, chains, required=True)
        if draws.report.status.any():
            return None
        self.offsets = draws.eta - centre[:, None]
        gradients = np.zeros((len(centre) + 1, len(values)))
        gradients[:-1, columns] = np.mean(draws.by_parameters + draws.by_effects @ subject_terms.eta_jacobian, axis=1)
        gradients[-1] = surrogate.priors(values)[1]
        return coordinates.chain_rule(x, gradients)

    def point_at(self, x: np.ndarray) -> Point:
        """The estimates `x`, with the latest modes. They have no objective: the surrogate's is another method's."""
        values = self.surrogate.coordinates.decode(x)
        unknown = np.full(len(self.reference.scores), np.nan)
        subject_terms = self.reference.subject_terms._replace(value=unknown, regularisation=np.zeros_like(unknown))
        penalty = self.surrogate.priors(values)[0]
        return self.reference._replace(
            x=x, value=np.nan, values=values, subject_terms=subject_terms, penalty=penalty, cold=False
        )

    def escape_saturation(self, x: np.ndarray, box: Box) -> tuple[np.ndarray, float]:
        """Estimates to go on from, and the surrogate's gain there. A variance near zero has only noise for a score."""
        self.refresh(x)
        lower = escape_saturation(self.surrogate, box, self.reference, self.surrogate.coordinates.saturating)
        gain = self.reference.value - lower.value
        moved = np.where(lower.x != self.reference.x, lower.x, x)
        self.refresh(moved)
        return moved, gain

    def refresh(self, x: np.ndarray) -> None:
        """Make `x` the reference point, unless the surrogate fails there. The chains stay where they are."""
        point = self.reference
        if not np.array_equal(x, point.x):
            point = self.surrogate(x)
        if np.isfinite(point.value):
            self.offsets += (self._predicted_modes(point.values) - point.subject_terms.eta)[:, None]
            self.reference = self.surrogate.best = point


def _prior_information(surrogate: Objective, x: np.ndarray) -> np.ndarray:
    """The positive part of the Hessian of minus the log of the prior density, in the coordinates."""
    if not surrogate.priors.names:
        return np.zeros((len(x),) * 2)

    def gradient(x: np.ndarray) -> np.ndarray:
        return surrogate.coordinates.chain_rule(x, surrogate.priors(surrogate.coordinates.decode(x))[1])

    here = gradient(x)
    matrix = np.nan_to_num([(gradient(x + move) - here) / 1e-5 for move in 1e-5 * np.eye(len(x))])
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.maximum(values, 0.0) @ vectors.T


def _is_drifting(steps: list[np.ndarray]) -> bool:
    """At a maximum, the steps of the last third average to nothing."""
    late = steps[len(steps) - len(steps) // 3 :]
    return bool(late) and np.max(np.abs(np.mean(late, axis=0)), initial=0.0) > _DRIFT


def _iterate(
    run: Run, sampler: _Sampler, x: np.ndarray, may_extend: bool
) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray]]:
    """The history, the scoring matrix, and the steps that the scores asked for, in standard errors."""
    box, surrogate, total = run.box, sampler.surrogate, run.options.max_iterations
    exploring = round(total * _EXPLORING)
    history = [np.r_[np.nan, np.nan, x]]
    steps = []
    last_solved = x  # the latest estimates at which no solve failed
    curvature = np.eye(len(x))
    score_product = np.zeros((len(x), len(x)))  # a running mean
    of_prior = _prior_information(surrogate, x)
    for iteration in range(_MOST_EXTENSION * total if may_extend else total):
        if iteration >= total and iteration % exploring == 0 and not _is_drifting(steps):
            break
        refresh_interval = _REFRESH if iteration <= exploring else 5 * _REFRESH
        if iteration < 20 or iteration % refresh_interval == 0:
            sampler.refresh(x)
            of_prior = _prior_information(surrogate, x)
        if iteration <= exploring and (exploring - iteration) % (2 * _REFRESH) == 0:
            x = sampler.escape_saturation(x, box)[0]
        gradients = sampler.scores(x)
        if gradients is None:
            x = (x + last_solved) / 2
            continue
        # The scores' outer product is the information, plus the sampling noise, which damps the step as it should.
        scores, gradient = gradients[:-1], gradients.sum(axis=0)
        # The mean of that product follows the parameters quickly while exploring, and is less noisy afterwards.
        if iteration < exploring:
            gain, newest_weight = 0.5, 0.3
        else:
            gain, newest_weight = min(0.5, 2 / (iteration - exploring + 1)), 0.05
        if not steps:
            newest_weight = 1.0
        score_product += (scores.T @ scores - score_product) * newest_weight
        # With few subjects that product is nearly singular, so more of its diagonal is added.
        ridge = np.diag(score_product) * np.clip(len(x) / len(gradients), 0.01, 1) ** 2 + 1e-6
        curvature = of_prior + score_product + np.diag(ridge)
        direction = newton_direction(x, gradient, curvature, box)
        history[-1][1] = np.max(np.abs(gradient), initial=0.0)
        last_solved = x
        # A direction longer than one in any coordinate is cut to that.
        x = box.clip(x + gain * direction / np.max(np.abs(direction), initial=1.0))
        history.append(np.r_[np.nan, np.nan, x])
        steps.append(direction @ np.linalg.cholesky(curvature))
        run.update(0, SearchResult(sampler.point_at(x), False, "The search was cut short.", None, history))
    history[-1][2:] = x
    return history, curvature, steps


def saem(run: Run, resumed: Resumed | None, may_extend: bool) -> None:
    """Iterate, judge convergence, and evaluate the likelihood at the estimates by importance sampling."""
    objective = run.objective
    if resumed is None:
        objective.modes = None
        x = objective.coordinates.start(run.options.max_iterations)
    else:
        objective.modes = resumed.etas
        x = resumed.x
    surrogate = _surrogate(objective)
    run.progress.text = "compiling"
    start = surrogate(x)
    if not np.isfinite(start.value):
        raise surrogate.failure(start)
    run.objectives.append(surrogate)
    sampler = _Sampler(surrogate, start, run.options.seed)
    history, curvature, steps = _iterate(run, sampler, x, may_extend)

    x = history[-1][2:]
    if len(steps) // 3 < _FEWEST_LATE:
        message = _TOO_FEW
    elif _is_drifting(steps) or sampler.escape_saturation(x, run.box)[1] > _CLEAR_GAIN:
        message = _DRIFTING
    else:
        message = "Converged."

    run.progress.text = "importance sampling"
    objective.modes = sampler.reference.subject_terms.eta
    end = cold = objective(x, search="cold")
    if not np.isfinite(cold.value):
        end = objective(x)
    if np.isfinite(end.value):
        history[-1][:2] = end.value, np.max(np.abs(end.gradient), initial=0.0)
    else:
        end = sampler.point_at(x)
    run.update(0, SearchResult(end, message == "Converged.", message, curvature, history, cold), last=True)
