"""The stepwise search for effects of covariates (Jonsson and Karlsson, Pharm. Res. 15, 1463, 1998).

One model has all candidates, so one program serves every test. An effect is left out by holding it at zero.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._core.arguments import choice
from ..._core.progress import Progress
from ..._core.threads import in_threads
from ..._model.covariate_effects import CovariateEffects, Term, effect_settings
from ..._model.parameters import labels_of, parameters
from ..._model.values import with_values
from ..._population.estimator import METHODS
from ..._studies.covariates import term_of, with_terms
from ..fitting.objective import Objective
from ..fitting.options import MOST_ITERATIONS, FitOptions
from ..fitting.record import FitRecord
from ..fitting.run import Run
from ..fitting.search import Search, SearchResult
from ..fitting.setup import fitted_model, fitted_options, likelihood_method, objective_of
from ..optimisers import quasi_newton
from ..optimisers.descent import Box, Point

Candidates = Mapping[str, str | Sequence[str]] | Sequence[Sequence[str] | Mapping[str, Any]]
_COLUMNS = ["step", "direction", "parameter", "covariate", "form", "change", "df", "p", "converged", "chosen"]


class _Model(NamedTuple):
    included: frozenset[int]  # the numbers of its candidates
    point: Point


def _terms(fit: FitRecord, candidates: Candidates) -> list[Term]:
    if isinstance(candidates, Mapping):
        candidates = [
            (name, each) for name, own in candidates.items() for each in ([own] if isinstance(own, str) else own)
        ]
    terms = []
    for candidate in candidates:
        if isinstance(candidate, str) or (not isinstance(candidate, Mapping) and not 2 <= len(candidate) <= 3):
            raise TypeError(f'A candidate is a tuple like ("cl", "WT") or ("cl", "WT", "linear"), not {candidate!r}.')
        given: dict[Any, Any] = dict(
            candidate
            if isinstance(candidate, Mapping)
            else zip(("parameter", "covariate", "form"), candidate, strict=False)
        )
        additive = bool(given.pop("additive", False))
        term = term_of(fit.model, fit.data, **given)._replace(additive=additive)
        with_terms(fit.model, [term], [0.0] * len(term.labels))  # it refuses what cannot be added
        terms.append(term)
    if not terms:
        raise ValueError('There are no candidates. Give some, as in {"cl": ["WT", "SEX"]}.')
    return list(dict.fromkeys(terms))


class _Tests:
    """Fits of the model with some of the candidates, each from the estimates of the last that was chosen."""

    def __init__(self, objective: Objective, terms: list[Term], shown: Progress) -> None:
        self.objective, self.terms, self.shown = objective, terms, shown
        self.rows: list[list[Any]] = []
        self.step = 0
        coordinates = objective.coordinates
        ends = np.cumsum([np.size(leaf.value) for leaf in coordinates.leaves])
        end = next(
            end for end, leaf in zip(ends, coordinates.leaves, strict=True) if isinstance(leaf.owner, CovariateEffects)
        )
        owners = [number for number, term in enumerate(terms) for _ in term.labels]
        self.candidate = np.full(len(coordinates.free), -1)  # to which each element belongs
        self.candidate[end - len(owners) : end] = owners

    def fitted(self, included: frozenset[int], start: Point) -> SearchResult | None:
        """None if the objective fails without an effect that is taken out."""
        objective, candidate = self.objective, self.candidate[self.objective.coordinates.free]
        is_held = (candidate >= 0) & ~np.isin(candidate, list(included))
        box = Box(*(np.where(is_held, 0.0, bound) for bound in objective.coordinates.box()))
        branch = objective.branch(objective.workers.alone())
        branch.best = start._replace(value=np.inf)
        start = branch(box.clip(start.x))
        if not np.isfinite(start.value):
            return None
        search = Search(quasi_newton.step, MOST_ITERATIONS)
        result = search.run(branch, box, start)
        return result if result.converged else search.run(branch, box, result.point)

    def next_model(self, model: _Model, is_forward: bool, level: float) -> _Model | None:
        """After one step, or None if no test calls for one."""
        taken = {self.terms[number][:2] for number in model.included}
        outside = [number for number, term in enumerate(self.terms) if term[:2] not in taken]
        numbers, direction = (outside, "forward") if is_forward else (sorted(model.included), "backward")
        if not numbers:
            return None
        self.step += 1

        def one(number: int) -> SearchResult | None:
            self.shown.text = f"step {self.step}, {direction}: {numbers.index(number) + 1} of {len(numbers)}"
            return self.fitted(model.included ^ {number}, model.point)

        results = in_threads(one, numbers, self.objective.workers.parallel_jobs)
        changes = np.array([np.inf if x is None else 2 * (x.final.value - model.point.value) for x in results])
        df = np.array([len(self.terms[number].labels) for number in numbers])
        gains = np.maximum(-changes if is_forward else changes, 0.0)
        p = stats.chi2.sf(gains, df)
        best = np.lexsort((-gains, p))[0 if is_forward else -1]  # tiny p-values round to zero
        result = results[best] if (p[best] < level) == is_forward else None
        for i, (number, each) in enumerate(zip(numbers, results, strict=True)):
            outcome = [changes[i], df[i], p[i], bool(each and each.converged), result is not None and i == best]
            self.rows.append([self.step, direction, *self.terms[number][:3], *outcome])
        return result and _Model(model.included ^ {numbers[best]}, result.final)


def _final_fit(fit: FitRecord, options: FitOptions, tests: _Tests, model: _Model) -> FitRecord:
    """Of the model with the chosen effects alone. It is made with the others fixed, and so by the same program."""
    whole, is_chosen = tests.objective, np.isin(tests.candidate, list(model.included))
    is_kept = is_chosen | (tests.candidate < 0)
    coordinates = dataclasses.replace(
        whole.coordinates, values=model.point.values, free=whole.coordinates.free & is_kept
    )
    objective = Objective(whole.problem, coordinates, whole.priors, whole.workers)
    run = Run(objective, options, tests.shown, None)
    final = run.finish(lambda: run.minimise(None))

    values, terms = final.table.estimate.to_numpy(), [tests.terms[number] for number in sorted(model.included)]
    own = dict(zip(labels_of(parameters(fit.model)), values[tests.candidate < 0], strict=True))
    target = with_terms(with_values(fit.model, own), terms, values[is_chosen])
    settings = {name: value for name, value in final.settings.items() if name != "effects"} | effect_settings(target)
    settings |= {name: fit.settings[name] for name in ("model", "ofv_has_priors") if name in fit.settings}
    ofv = final.ofv
    if settings.get("ofv_has_priors"):
        ofv = fit.ofv + 2 * (final.nll - final.log_prior - fit.nll + fit.log_prior)
    return dataclasses.replace(final, model=target, table=final.table.loc[is_kept], ofv=ofv, settings=settings)


def stepwise(
    fit: FitRecord, candidates: Candidates, forward: float, backward: float, method: str | None, progress: bool
) -> tuple[FitRecord, pd.DataFrame]:
    if not (0 <= forward <= 1 and 0 <= backward <= 1):
        raise ValueError(f"`forward` and `backward` are p-values, such as 0.05 and 0.01, not {forward} and {backward}.")
    target, options = fitted_model(fit), fitted_options(fit)
    method = likelihood_method(options) if method is None else choice("method", method, METHODS)
    options = dataclasses.replace(options, method=method, starts=1, max_iterations=MOST_ITERATIONS, slopes=True)
    terms = _terms(fit, candidates)
    with Progress(progress) as shown:
        shown.text = "compiling"
        everything = with_terms(target, terms, [0.0 for term in terms for _ in term.labels])
        objective = objective_of(everything, fit.data, options, for_analysis=True)
        objective.modes, tests = fit._modes, _Tests(objective, terms, shown)
        start = objective(objective.coordinates.encode(objective.coordinates.values))
        base = tests.fitted(frozenset(), start) if np.isfinite(start.value) else None
        if base is None:
            raise objective.failure(start)
        model = _Model(frozenset(), base.final)
        for is_forward, level in [(True, forward), (False, backward)]:
            while following := tests.next_model(model, is_forward, level):
                model = following
        return _final_fit(fit, options, tests, model), pd.DataFrame(tests.rows, columns=_COLUMNS)
