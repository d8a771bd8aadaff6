"""Effects of covariates on individual parameters.

With the covariate `x`, its reference value `r` and the coefficient `b`, an effect multiplies its parameter by

    power: (x / r)^b,    linear: 1 + b (x - r),    exponential: exp(b (x - r)),    categorical: exp(b[x]), b[r] = 0.

Each is 1 at `b = 0`, so a model without an effect is one with its coefficient held at zero.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.trees import select_leaves
from .covariates import Category
from .model import Model
from .omega import Omega
from .parameters import param, parameters
from .population import Mixture, Population, Target, omega_of

Form = Literal["power", "linear", "exponential", "categorical"]


def level_name(level: float | str) -> str:
    return level if isinstance(level, str) else f"{level:.12g}"


class Term(NamedTuple):
    """One effect, without the values of its coefficients."""

    parameter: str
    covariate: str
    form: Form
    reference: float | str
    levels: tuple[float | str, ...] = ()  # of a categorical one, all but the reference
    bounds: tuple[float | None, float | None] = (None, None)
    fixed: bool = False
    additive: bool = False  # whether the parameter is a logarithm, to which that of the factor is added
    on_population: bool = False  # whether the parameter is the population's, since the individual model has none such

    @property
    def labels(self) -> list[str]:
        name = f"{self.parameter}~{self.covariate}"
        return [f"{name}[{level_name(level)}]" for level in self.levels] or [name]

    def log_factor(self, x: Any, coefficients: Array) -> Array:
        if self.form == "categorical":
            equals = x.is_level if isinstance(x, Category) else lambda level: x == level
            parts = [jnp.where(equals(level), b, 0.0) for level, b in zip(self.levels, coefficients, strict=True)]
            return sum(parts[1:], parts[0])
        if self.form == "power":
            return coefficients[0] * jnp.log(x / self.reference)
        change = coefficients[0] * (x - self.reference)
        return jnp.log1p(change) if self.form == "linear" else change

    def undefined(self, column: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, str]:
        """At which values of the covariate it has no meaning, and the remedy."""
        if self.form == "categorical":
            known = (self.reference, *self.levels)
            listed = ", ".join(map(level_name, known))
            return np.array([x not in known for x in column.tolist()]), f"Its levels: {listed}."
        if column.dtype == object:
            return np.ones(len(column), bool), "It needs numbers."
        if self.form == "power":
            return column <= 0, 'It needs positive values; "exponential" takes any.'
        negative = (self.form == "linear") & (coefficients[0] * (column - self.reference) <= -1)
        return negative, 'Its factor is not positive there; that of "exponential" always is.'


class CovariateEffects(eqx.Module):
    coefficients: Float[Array, " coefficients"] = param()
    terms: tuple[Term, ...] = eqx.field(static=True, kw_only=True)

    def _elements(self, _: str) -> list[tuple[str, bool]]:
        return [(label, term.fixed) for term in self.terms for label in term.labels]

    def _bounds(self, _: str) -> tuple[np.ndarray, np.ndarray]:
        bounds = np.array([term.bounds for term in self.terms for _ in term.labels], float)
        return np.nan_to_num(bounds[:, 0], nan=-np.inf), np.nan_to_num(bounds[:, 1], nan=np.inf)

    def by_term(self) -> Iterator[tuple[Term, Array]]:
        start = 0
        for term in self.terms:
            yield term, self.coefficients[start : start + len(term.labels)]
            start += len(term.labels)

    def log_factor(self, parameter: str, additive: bool, cov: Mapping[str, Any]) -> Array:
        """That of all effects of one kind on the parameter."""
        own = [pair for pair in self.by_term() if (pair[0].parameter, pair[0].additive) == (parameter, additive)]
        return sum((term.log_factor(cov[term.covariate], b) for term, b in own), jnp.zeros(()))

    def applied(self, owner: Any, cov: Mapping[str, Any], *, on_population: bool) -> Any:
        """The individual model or the population, with the effects on its parameters."""
        names = {term.parameter for term in self.terms if term.on_population == on_population}
        leaves = [leaf for leaf in parameters(owner) if any(label in names for label, _ in leaf.elements())]
        values = []
        for leaf in leaves:
            value = leaf.value
            for place, (label, _) in enumerate(leaf.elements()):
                if label in names:
                    changed = value * jnp.exp(self.log_factor(label, False, cov)) + self.log_factor(label, True, cov)
                    value = jnp.where(np.arange(value.size).reshape(value.shape) == place, changed, value)
            values.append(value.astype(leaf.value.dtype))
        return select_leaves(owner, [leaf.position for leaf in leaves])[1](values)


class WithEffects(Population):
    """A model or a population in Python, with effects of covariates. It has the attributes of its `base` too."""

    base: Target = eqx.field(metadata={"unnamed": True})
    covariate_effects: CovariateEffects

    @property
    def omega(self) -> Omega | None:
        return omega_of(self.base)

    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array], *subpopulation: Array) -> Model:
        model = self.covariate_effects.applied(self.base, cov, on_population=True)
        if isinstance(model, Population):
            model = model.individual(eta, cov, *subpopulation)
        return self.covariate_effects.applied(model, cov, on_population=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "base" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.base, name)


class MixtureWithEffects(WithEffects, Mixture):  # pyright: ignore[reportIncompatibleMethodOverride]
    def proportions(self, cov: Mapping[str, Array]) -> Any:
        return self.covariate_effects.applied(self.base, cov, on_population=True).proportions(cov)


def effects_of(target: Target) -> CovariateEffects | None:
    effects = getattr(target, "covariate_effects", None)
    return effects if isinstance(effects, CovariateEffects) else None


def effect_settings(target: Target) -> dict[str, Any]:
    """What `Fit.settings` holds of its effects, in JSON's types."""
    effects = effects_of(target)
    return {} if effects is None else {"effects": json.loads(json.dumps([term._asdict() for term in effects.terms]))}


def terms_in(settings: Mapping[str, Any]) -> tuple[Term, ...]:
    """Undo `effect_settings`."""
    terms = [Term(**fields) for fields in settings.get("effects", ())]
    return tuple(term._replace(levels=tuple(term.levels), bounds=(term.bounds[0], term.bounds[1])) for term in terms)


def without_covariate_effects(target: Target) -> Target:
    """Of a target in Python. A control stream stays as it is."""
    return target.base if isinstance(target, WithEffects) else target
