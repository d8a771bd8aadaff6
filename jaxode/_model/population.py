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
from .model import Model
from .omega import Omega, effect_labels, effects_by_name
from .parameters import Declaration, parameters
from .records import Features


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
            close = difflib.get_close_matches(str(name), list(self._values), 1)
            known = ", ".join(map(repr, self._values)) or "none"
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


def individual(target: Target, eta: Float[Array, " effects"], covariates: Lookup) -> Model:
    """The model of one subject."""
    if isinstance(target, Model):
        return target._lowered()
    omega = omega_of(target)
    effects = effects_by_name(omega, eta) if omega else {}
    complaint = "`individual` uses the random effect {name!r}, which `omega` does not name. It names: {known}."
    with users_code():
        model = target.individual(Lookup(effects, complaint), covariates)
    if not isinstance(model, Model):
        raise TypeError(f"`{type(target).__name__}.individual` must return a `jaxode.Model`, not {model!r}.")
    return with_closures(model)._lowered()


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
