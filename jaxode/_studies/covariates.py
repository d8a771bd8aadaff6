"""`add_effect`, and the covariates of a study's subjects."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core.arguments import choice
from .._evaluation.subjects import prepared
from .._model.covariate_effects import (
    CovariateEffects,
    Form,
    MixtureWithEffects,
    Term,
    WithEffects,
    effects_of,
    level_name,
    without_covariate_effects,
)
from .._model.data import Data, covariate_columns, subject_of_rows
from .._model.model import Guarded
from .._model.omega import Omega
from .._model.parameters import labels_of, parameters
from .._model.population import Mixture, Population, Target, declared_individual, effect_count, first_covariates
from .._timeline.time_varying_model import RecordPopulation
from .records import first_observations

MOST_LEVELS = 12  # of a categorical covariate
_MOST_CODES = 5  # single digits that are taken for categories unasked
_MISSING = -99


def named(name: object, known: Sequence[str], noun: str) -> str:
    """The one of `known` that `name` is, in any case. `noun` says what they are."""
    if name in known:
        return str(name)
    by_upper = {each.upper(): each for each in known}
    if str(name).upper() in by_upper:
        return by_upper[str(name).upper()]
    close = difflib.get_close_matches(str(name).upper(), list(by_upper), 1)
    hint = f"Did you mean {by_upper[close[0]]!r}? " if close else ""
    raise ValueError(f"There is no {noun} {name!r}. {hint}There are: {', '.join(known[:60]) or 'none'}.")


def baseline_covariates(data: Data) -> dict[str, np.ndarray]:
    """Each subject's, at its first observation."""
    rows = first_observations(data)
    return {name: column[rows] for name, column in covariate_columns(data._records).items()}


def known_values(values: np.ndarray) -> np.ndarray:
    """With NaN for the usual code of a missing value."""
    return values if values.dtype == object else np.where(values == _MISSING, np.nan, values)


def is_categorical(values: np.ndarray) -> bool:
    """Whether they are text, at most two numbers, or a few digits such as 1, 2 and 3."""
    if values.dtype == object:
        return True
    levels = np.unique(values[~np.isnan(values)])
    return len(levels) <= 2 or (len(levels) <= _MOST_CODES and bool(np.isin(levels, range(10)).all()))


def typical_value(values: np.ndarray, categorical: bool) -> Any:
    """The most common level, or the median."""
    if not categorical:
        return float(np.nanmedian(values))
    levels, counts = np.unique([x for x in values.tolist() if x is not None and x == x], return_counts=True)
    return levels[np.argmax(counts)].item()


def individual_labels(target: Target, data: Data) -> list[str]:
    """Those of the parameters of a subject's model."""

    def look(target: Target) -> list[str]:
        model = declared_individual(target, jnp.zeros(effect_count(target)), first_covariates(data._records))
        if isinstance(model, Guarded):  # its leaves are the inputs of its programs, and have no names for users
            raise ValueError(
                "The experiments of a PEtab problem have no individual parameters or covariates. For the values that "
                "the model has in each, use `problem.curves(fit, of=ids)`."
            )
        return labels_of(parameters(model))

    if isinstance(target, RecordPopulation):
        return list(target.showing("parameters")[1])
    return eqx.filter_eval_shape(look, target)


def _parameter_named(name: str, target: Target, data: Data) -> tuple[str, bool]:
    """Its label, and whether it belongs to the population."""
    if isinstance(target, RecordPopulation):  # it checks the name itself
        return str(name).upper(), False
    own, base = individual_labels(target, data), without_covariate_effects(target)
    shared = labels_of([leaf for leaf in parameters(base) if not isinstance(leaf.owner, Omega)])
    label = named(name, list(dict.fromkeys(own + shared)), "parameter")
    return label, label not in own


def term_of(
    target: Target, data: Data, parameter: str, covariate: str, form: Form | None = None, reference: Any = None
) -> Term:
    """With the defaults of `add_effect` filled in."""
    parameter, on_population = _parameter_named(parameter, target, data)
    columns = covariate_columns(data._records)
    covariate = named(covariate, list(columns), "covariate")
    column = known_values(columns[covariate])
    for row in [i for i, x in enumerate(column.tolist()) if x is None or x != x][:1]:
        subject = data.ids[subject_of_rows(data)[row]]
        raise ValueError(f"The covariate {covariate} is missing, or {_MISSING}, for subject {subject}. Fill it in.")
    if form is None and is_categorical(column):
        form = "categorical"
    elif form is None:
        form = "power" if column.min() > 0 else "exponential"
    choice("form", form, get_args(Form))
    if form != "categorical" and column.dtype == object:
        raise ValueError(f'The covariate {covariate} is text, so its effect must be "categorical", not "{form}".')
    if reference is None:
        reference = typical_value(baseline_covariates(data)[covariate], form == "categorical")
    term = Term(parameter, covariate, form, reference, on_population=on_population)
    if form == "categorical":
        return _with_levels(term, np.unique(column).tolist())
    if isinstance(reference, str) or not np.isfinite(reference) or (form == "power" and reference <= 0):
        raise ValueError(f"The reference of {covariate} must be a number, positive for a power, not {reference!r}.")
    # These keep a linear factor positive on all records.
    reach = column.max() - reference, column.min() - reference
    lower = float(-0.999 / reach[0]) if form == "linear" and reach[0] > 0 else None
    upper = float(-0.999 / reach[1]) if form == "linear" and reach[1] < 0 else None
    return term._replace(reference=float(reference), bounds=(lower, upper))


def _with_levels(term: Term, levels: list[Any]) -> Term:
    listed = ", ".join(map(level_name, levels[:MOST_LEVELS]))
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise ValueError(
            f"A categorical effect needs 2 to {MOST_LEVELS} levels, and {term.covariate} has {len(levels)}: {listed}."
        )
    if term.reference not in levels:
        raise ValueError(f"{term.covariate} is never {term.reference!r}. Take the reference from its levels: {listed}.")
    reference = levels[levels.index(term.reference)]
    return term._replace(reference=reference, levels=tuple(level for level in levels if level != reference))


def with_terms(target: Target, terms: Sequence[Term], coefficients: Sequence[float] | np.ndarray) -> Any:
    """With these effects after those that it has."""
    earlier = effects_of(target)
    if not terms:
        return target
    if earlier is not None:
        for term in terms:
            if any(term[:2] == each[:2] for each in earlier.terms):
                raise ValueError(f"The model has an effect of {term.covariate} on {term.parameter} already.")
        terms, coefficients = [*earlier.terms, *terms], np.append(earlier.coefficients, coefficients)
    effects = CovariateEffects(jnp.asarray(coefficients, float), terms=tuple(terms))
    if isinstance(target, RecordPopulation):
        return target.with_covariate_effects(effects)
    kind = MixtureWithEffects if isinstance(target, Mixture) else WithEffects
    return kind(without_covariate_effects(target), effects)


def add_effect(
    target: Target,
    data: Data,
    parameter: str,
    covariate: str,
    form: Form | None = None,
    *,
    reference: float | str | None = None,
    value: float | Mapping[Any, float] = 0.0,
    fixed: bool = False,
    additive: bool = False,
) -> Population:
    """Let a covariate `x` multiply an individual parameter, with a new coefficient `b` that is labelled like `cl~WT`.

    Args:
        target: A model or a population, also from `vary` or `read_nonmem`.
        data: The records, which give the covariate's levels, range and typical value.
        parameter: One of a subject's model, or else of the population. In a control stream, a variable such as CL.
        covariate: A column of the data. It may change with time.
        form: `"power"` is `(x / reference)**b`, `"linear"` is `1 + b * (x - reference)`, `"exponential"` is
            `exp(b * (x - reference))`, and `"categorical"` is `exp(b)` with a `b` for each level but the reference. The
            default is categorical for text, two values or up to five digits; power for positive values; and
            otherwise exponential.
        reference: Where the factor is 1. By default, the subjects' median or most common level.
        value: The starting value of `b`, or a dict of it by level.
        fixed: Whether `fit` leaves `b` at that value.
        additive: For a parameter that is a logarithm or a logit: add the logarithm of the factor to it.

    Returns:
        A `Population` with the parameters of `target` and the new ones.

    Example:
        >>> population, data = jo.vary(jo.models.OneCompartmentOral(), cl=0.1), jo.datasets.theophylline()
        >>> print(jo.parameter_names(jo.add_effect(population, data, "cl", "WT", reference=70, value=0.75))[-1])
        cl~WT
    """
    target = prepared(target, data)
    term = term_of(target, data, parameter, covariate, form, reference)
    term = term._replace(fixed=bool(fixed), additive=bool(additive))
    if isinstance(value, Mapping):
        levels = list(map(level_name, term.levels))
        given = {named(level_name(level), levels, "level beside the reference called"): x for level, x in value.items()}
        values = [given.get(level, 0.0) for level in levels or [""]]
    else:
        values = [float(value)] * len(term.labels)
    return prepared(with_terms(target, [term], values), data)  # pyright: ignore[reportReturnType]
