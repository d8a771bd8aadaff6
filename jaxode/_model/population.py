"""Populations: a model for each subject, from random effects and covariates."""

import abc
import difflib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.closures import with_closures
from .._core.hints import users_code
from .._core.trees import is_traced, select_leaves
from .covariates import Category
from .last import with_room_for_states
from .model import Model
from .omega import Omega, effect_labels, effects_by_name
from .parameters import Declaration, parameters
from .records import HIDDEN, SUBPOPULATION, Features, Records, with_covariate


class Population(eqx.Module):
    """Subjects whose models differ by covariates and by normal random effects.

    A subclass declares its fixed effects with `param`, and its random effects in a field `omega: Omega`. Without
    that field it is a model with covariates.
    """

    @abc.abstractmethod
    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array]) -> Model:
        """The model of a subject with random effects `eta` and covariates `cov`, both by name.

        The covariates are those of the record in force, so they may change with time.
        """


class Mixture(Population):
    """A population of several subpopulations, where it is not known to which one a subject belongs.

    Example:
        >>> class Metabolisers(jo.Mixture):
        ...     cl: jax.Array = jo.param([1.0, 4.0], lower=0)
        ...     poor: jax.Array = jo.param(0.3, lower=0, upper=1)
        ...     omega: jo.Omega = jo.Omega(cl=0.1)
        ...
        ...     def proportions(self, cov):
        ...         return [self.poor, 1 - self.poor]
        ...
        ...     def individual(self, eta, cov, subpopulation):
        ...         return jo.models.OneCompartment(cl=self.cl[subpopulation] * jnp.exp(eta["cl"]))
    """

    @abc.abstractmethod
    def proportions(self, cov: Mapping[str, Array]) -> Any:
        """The probability of each subpopulation, given the covariates of a subject's first record. They sum to 1."""

    @abc.abstractmethod
    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array], subpopulation: Array) -> Model:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The model of a subject in `subpopulation`, a traced integer from 0: index with it, or use `jnp.where`."""


Target = Model | Population


@jax.tree_util.register_pytree_node_class
class Lookup(Mapping[str, Array]):
    """Values by name that remember which were asked for, and explain a name that they lack."""

    def __init__(self, values: Mapping[str, Array], complaint: str, *, any_case: bool = False) -> None:
        self._values, self._complaint, self._any_case = values, complaint, any_case
        self.used: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        key = name
        if self._any_case and name not in self._values:
            wanted = str(name).strip().upper()
            key = next((each for each in self._values if each.upper() == wanted), name)
        if key not in self._values:
            if str(name).startswith(HIDDEN):
                raise _UnknownName("This model was read from files, and works only with the data that came with it.")
            shown = [each for each in self._values if not each.startswith(HIDDEN)]
            close = difflib.get_close_matches(str(name), shown, 1)
            known = ", ".join(map(repr, shown)) or "none"
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise _UnknownName(self._complaint.format(name=name, known=known) + hint)
        self.used.add(key)
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def tree_flatten(self) -> tuple[list[Array], tuple[tuple[str, ...], str, bool]]:
        """Only a function that closes over it makes this happen, and that may ask for any name later on."""
        self.used.update(self._values)
        return list(self._values.values()), (tuple(self._values), self._complaint, self._any_case)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], str, bool], values: Sequence[Array]) -> "Lookup":
        names, complaint, any_case = static
        return cls(dict(zip(names, values, strict=True)), complaint, any_case=any_case)


class _UnknownName(KeyError, ValueError):
    def __str__(self) -> str:
        return self.args[0]


def omega_of(target: Target) -> Omega | None:
    """The random effects of a population, if it has any."""
    if not isinstance(target, Population):
        return None
    omega = getattr(target, "omega", None)
    if omega is not None and not isinstance(omega, Omega):
        raise TypeError(f"`{type(target).__name__}.omega` must be a `jaxode.Omega`, such as `Omega(cl=0.1)`.")
    return omega


def effect_count(target: Target) -> int:
    omega = omega_of(target)
    if omega is None:
        return 0
    return len(effect_labels(omega))


def covariate_lookup(values: Mapping[str, Any], features: Features) -> Lookup:
    values = {**values, **{name: Category(name, levels, values[name]) for name, levels in features.categories}}
    complaint = "The model uses the covariate {name!r}, but the data have no such column. Their covariates: {known}."
    return Lookup(values, complaint, any_case=True)


def first_covariates(records: Records) -> Lookup:
    return covariate_lookup({name: column[0] for name, column in records.covariates.items()}, records.features)


def proportions_of(target: Target, covariates: Lookup) -> Float[Array, " subpopulations"]:
    assert isinstance(target, Mixture)
    with users_code():
        proportions = jnp.asarray(target.proportions(covariates), float)
    if proportions.ndim != 1 or not proportions.size:
        raise ValueError(f"`{type(target).__name__}.proportions` must return one number for each subpopulation.")
    return proportions


def subpopulation_of(target: Target, covariates: Lookup) -> Array:
    """The one that the subject has been put in, or else the largest."""
    proportions = proportions_of(target, covariates)
    if SUBPOPULATION in list(covariates):
        return jnp.asarray(covariates[SUBPOPULATION]).astype(jnp.int32)
    return jnp.argmax(proportions).astype(jnp.int32)


def in_subpopulation(records: Records, number: ArrayLike) -> Records:
    return with_covariate(records, SUBPOPULATION, number)


def is_marginal(target: Target) -> bool:
    """Whether its likelihood is an integral over random effects, or a sum over subpopulations."""
    return effect_count(target) > 0 or isinstance(target, Mixture)


def declared_individual(target: Target, eta: Float[Array, " effects"], covariates: Lookup) -> Model:
    """The model of one subject, as the user's code gives it."""
    if isinstance(target, Model):
        return target
    omega = omega_of(target)
    effects = effects_by_name(omega, eta) if omega else {}
    complaint = "`individual` uses the random effect {name!r}, which `omega` does not name. It names: {known}."
    with users_code():
        if isinstance(target, Mixture):
            model = target.individual(Lookup(effects, complaint), covariates, subpopulation_of(target, covariates))
        else:
            model = target.individual(Lookup(effects, complaint), covariates)
    if not isinstance(model, Model):
        raise TypeError(f"`{type(target).__name__}.individual` must return a `jaxode.Model`, not {model!r}.")
    return model


def individual(target: Target, eta: Float[Array, " effects"], covariates: Lookup) -> Model:
    """The model of one subject, as a solve runs it."""
    model = declared_individual(target, eta, covariates)
    return with_room_for_states((model if model is target else with_closures(model))._lowered())


class Varied(Population):
    """What `vary` returns. `model` is the typical subject, whose parameters are attributes here too."""

    model: Model = eqx.field(metadata={"unnamed": True})
    omega: Omega

    def individual(self, eta: Mapping[str, Array], cov: Mapping[str, Array]) -> Model:
        varied = [leaf for leaf in parameters(self.model) if leaf.name in eta]
        rebuild = select_leaves(self.model, [leaf.position for leaf in varied])[1]
        return rebuild([_shifted(leaf.value, leaf.declaration, eta[leaf.name]) for leaf in varied])

    def __getattr__(self, name: str) -> Any:
        if name in getattr(vars(self).get("model"), "__dataclass_fields__", ()):
            return getattr(self.model, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")


def _shifted(value: Array, declaration: Declaration, eta: Array) -> Array:
    """A typical value with its random effect, which is additive on the logit, the log or the natural scale."""
    lower, upper, _ = declaration
    match bool(np.isfinite(lower)), bool(np.isfinite(upper)):
        case True, True:
            return lower + (upper - lower) * jax.nn.sigmoid(jnp.log((value - lower) / (upper - value)) + eta)
        case True, False:
            return lower + (value - lower) * jnp.exp(eta)
        case _:
            return value + eta


def vary(model: Model, omega: Omega | None = None, /, **variances: ArrayLike) -> Population:
    """Let some parameters of a model vary between subjects.

    A parameter with only a lower bound is log-normal above it, one between two bounds is logit-normal, and any
    other is normal. The result has the attributes `model`, `omega` and the model's parameters.

    Args:
        model: The typical subject.
        omega: In place of `variances`, an `Omega` that names parameters, to have correlations.
        variances: The variance of each parameter's random effect.

    Returns:
        A `Population` with the model's parameters and an `omega`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"`vary` takes an instance of a `jaxode.Model`, not {model!r}.")
    if omega is not None and variances:
        raise ValueError("Give `vary` either an `Omega` or variances by name, not both.")
    omega = omega or Omega(**variances)
    if len(effect_labels(omega)) != len(omega.names):
        raise ValueError(
            "`vary` has no occasions. Write a `Population` whose `individual` picks the occasion's effect."
        )
    scalars = {leaf.name: leaf for leaf in parameters(model) if not jnp.shape(leaf.value)}
    for name in effects_by_name(omega, np.zeros(len(effect_labels(omega)))):
        if name not in scalars:
            raise ValueError(
                f"{type(model).__name__} has no scalar parameter {name!r} to vary. It has: {', '.join(scalars)}."
            )
        value, (lower, upper, _) = scalars[name].value, scalars[name].declaration
        if not is_traced(value) and np.isfinite(lower) and not lower < value < upper:
            raise ValueError(f"{name} = {value:g} cannot vary: start it strictly between {lower:g} and {upper:g}.")
    return Varied(model, omega)
