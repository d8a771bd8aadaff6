"""Covariates that are text."""

import warnings
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.tree_util.register_pytree_node_class
class Category:
    """The value of a text covariate. It can be compared with text: `cov["SEX"] == "F"`."""

    def __init__(self, name: str, levels: tuple[str, ...], code: Array) -> None:
        self._name, self._levels, self._code = name, levels, code

    def tree_flatten(self) -> tuple[tuple[Array], tuple[str, tuple[str, ...]]]:
        return (self._code,), (self._name, self._levels)

    @classmethod
    def tree_unflatten(cls, static: tuple[str, tuple[str, ...]], leaves: tuple[Array]) -> "Category":
        return cls(*static, *leaves)

    def __eq__(self, other: object) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        if not isinstance(other, str):
            self._refuse()
        if other not in self._levels:
            warnings.warn(f"The covariate {self._name} is never {other!r}. Its values: {self._listed()}.", stacklevel=2)
            return jnp.zeros_like(self._code, bool)
        return self._code == self._levels.index(other)

    def __ne__(self, other: object) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def is_level(self, level: object) -> Array:
        """As `==`, for a level that these data need not have."""
        return self._code == (self._levels.index(level) if level in self._levels else -1)

    def _listed(self) -> str:
        listed = ", ".join(map(repr, self._levels[:6]))
        return f"{listed}, ..." if len(self._levels) > 6 else listed

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            f"The covariate {self._name} is text ({self._listed()}), so it can only be compared with text, as in "
            f"`jnp.where(cov[{self._name!r}] == {self._levels[0]!r}, a, b)`. If it should be a number, mend the cells "
            "that are not."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __pow__ = __rpow__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = __bool__ = __float__ = __hash__ = _refuse

    def __repr__(self) -> str:
        return f"<the text covariate {self._name}: {self._listed()}>"
