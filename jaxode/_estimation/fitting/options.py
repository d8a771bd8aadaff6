"""The arguments of `fit`, checked and complete, and their form in `Fit.settings`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from jaxtyping import ArrayLike

from ..._population.estimator import LikelihoodOptions, Method, key_data
from .coordinates import Bounds

if TYPE_CHECKING:
    import jax
    import optax

FitMethod = Method | Literal["saem"]
CovarianceKind = Literal["sandwich", "hessian", "score"]

MOST_ITERATIONS = 1000
NO_OBSERVATIONS = "The data hold no observations. Check DV, EVID and MDV; `print(data)` says what was read."


class Prior(Protocol):
    def log_prob(self, value: ArrayLike, /) -> Any: ...


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """`fit` describes each."""

    method: str
    fixed: Sequence[str]
    bounds: Bounds
    priors: Mapping[str, Prior]
    likelihood: LikelihoodOptions
    optimizer: "str | optax.GradientTransformation" = "bfgs"
    max_iterations: int = MOST_ITERATIONS
    starts: int = 1
    covariance: CovarianceKind | Literal["auto"] | None = "auto"
    exact_hessian: bool = False
    threads: int | None = None
    devices: "Sequence[jax.Device] | None" = None  # pyright: ignore[reportInvalidTypeForm]
    hierarchical: bool = False
    slopes: bool = True  # if not, the objective is only evaluated, by a far smaller program

    @property
    def seed(self) -> list[int]:
        return key_data(self.likelihood.get("key", 0)).tolist()

    @property
    def plain(self) -> dict[str, Any]:
        """The options of the likelihood that a file can hold."""
        return {name: np.asarray(value).tolist() for name, value in self._given.items() if _is_plain(value)}

    @property
    def objects(self) -> dict[str, Any]:
        """The others, such as a solver."""
        return {name: value for name, value in self._given.items() if not _is_plain(value)}

    @property
    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in self.likelihood.items() if name != "key" and value is not None}

    def settings(self, model: str, covariance: CovarianceKind | None) -> dict[str, Any]:
        """`Fit.settings`, for the name of the model and the kind of covariance that was used."""
        bounds = {name: [_finite_or_none(bound) for bound in pair] for name, pair in self.bounds.items()}
        return {
            "model": model,
            "method": self.method,
            "optimizer": self.optimizer if isinstance(self.optimizer, str) else "optax",
            "max_iterations": self.max_iterations,
            "starts": self.starts,
            "hierarchical": self.hierarchical,
            "covariance": covariance,
            "exact_hessian": self.exact_hessian,
            "bounds": bounds,
            "priors": list(self.priors),
            "key": self.seed,
            "options": self.plain,
            "objects": list(self.objects),
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "FitOptions":
        """Those that decide the objective of a saved fit, but for `fixed`, which is in its table."""
        unsaved = list(settings["objects"])
        if settings["priors"]:
            unsaved.append("priors")
        if unsaved:
            raise ValueError(
                f"The file does not hold this fit's {' and '.join(unsaved)}. Give them to `fit` again, with the loaded "
                "`model` as the start."
            )
        likelihood = settings["options"] | {"key": np.array(settings["key"], np.uint32)}
        return cls(settings["method"], (), settings["bounds"], {}, likelihood)


def _finite_or_none(bound: Any) -> float | None:
    if bound is None or not np.isfinite(bound):
        return None
    return float(bound)


def _is_plain(value: object) -> bool:
    return isinstance(value, str | int | float | list | tuple) or hasattr(value, "dtype")
