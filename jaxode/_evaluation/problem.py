"""A model or a population with its data and options, checked and complete."""

from typing import NamedTuple

from jaxtyping import Array

from .._core.closures import with_closures
from .._flows.arguments import resolve
from .._flows.options import Options, SolveOptions
from .._model.data import Data, subject_at
from .._model.population import Target
from .._model.precision import is_single
from .._population.estimator import Estimator, LikelihoodOptions, settings
from .._population.joint import Individual
from .subjects import numbers, prepared


class Problem(NamedTuple):
    target: Target  # first, so that its leaves keep their positions
    data: Data
    estimator: Estimator
    options: Options
    subjects: Array | None = None  # the numbers of those that count, if not all

    @property
    def numbers(self) -> Array:
        return numbers(self.data) if self.subjects is None else self.subjects

    def individual(self, number: Array | int, length: int | None = None) -> Individual:
        return Individual(self.target, subject_at(self.data, number, length), self.options)


def problem_of(target: Target, data: Data, method: str, options: LikelihoodOptions) -> Problem:
    """With the target as it is, and in the default precision."""
    return Problem(prepared(target, data), data, *settings(method, options, target))


def problem_to_run(target: Target, data: Data, method: str, options: LikelihoodOptions) -> Problem:
    """For `entry.run`: in the target's own precision, and with the traced values in its functions as leaves."""
    target = prepared(with_closures(target), data)
    return Problem(target, data, *settings(method, options, target, single=is_single(target)))


def problem_without_likelihood(target: Target, data: Data, options: SolveOptions) -> Problem:
    """Likewise for what integrates over no random effects, and so takes the solve options alone."""
    target = prepared(with_closures(target), data)
    return Problem(target, data, settings("focei", {}, None)[0], resolve(options, target, single=is_single(target)))
