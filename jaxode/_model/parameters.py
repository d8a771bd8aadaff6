"""Declaring parameters, and finding them again in a model."""

import dataclasses
import difflib
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._core.closures import CAPTURED
from .._core.trees import is_traced

T = TypeVar("T")
_KEY = "jaxode"


class Declaration(NamedTuple):
    lower: Any = -math.inf
    upper: Any = math.inf
    fixed: bool = False


def require_real(value: PyTree, source: str) -> None:
    """Casting to a float would drop an imaginary part in silence."""
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{source} a complex number, but jaxode's states and parameters are real. Keep the real and the imaginary "
            "part as two numbers; `rhs` may combine them and take them apart again."
        )


def as_float(value: Any) -> Array:
    """`value` as an array of the default float type."""
    if isinstance(value, dataclasses.Field):
        raise TypeError(
            "`param` declares a field in a class body. Give the constructor a plain value; to fix or bound a "
            "parameter in one fit, use `fit(..., fixed=[name], bounds={name: (lower, upper)})`."
        )
    require_real(value, "A parameter was given")
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value, dtype=float)
    return jnp.asarray(np.asarray(value, dtype=jnp.result_type(float)))


def _as_parameter(value: Any) -> Array:
    """As `as_float`, but a JAX array of float32 stays one."""
    if isinstance(value, jax.Array) and value.dtype == jnp.float32 and not jax.typeof(value).weak_type:
        return value
    return as_float(value)


def param(
    default: Any = dataclasses.MISSING,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    fixed: bool = False,
) -> Any:
    """Declare a field of a `Model` or a `Population` as a parameter.

    Values are on the natural scale, and become float arrays; a JAX array of float32 stays one. Bounds and `fixed`
    concern `fit` and `vary` only: `jax.grad` gives the true derivative by a fixed parameter too.

    Args:
        default: A number or an array. Without it, the constructor needs a value.
        lower: The smallest value allowed.
        upper: The largest value allowed.
        fixed: Whether `fit` leaves the value as it is.

    Returns:
        A dataclass field, or within `Omega` a variance with its declaration.
    """
    declaration = Declaration(fixed=fixed)
    if lower is not None:
        declaration = declaration._replace(lower=lower)
    if upper is not None:
        declaration = declaration._replace(upper=upper)
    if not np.all(np.less(declaration.lower, declaration.upper)):
        raise ValueError(f"A parameter's lower bound ({lower}) must lie below its upper bound ({upper}).")
    if default is dataclasses.MISSING or isinstance(default, int | float):
        initial: dict[str, Any] = {"default": default}
    else:  # a dataclass refuses a default that is not hashable
        initial = {"default_factory": lambda: default}
    return eqx.field(converter=_as_parameter, metadata={_KEY: declaration}, **initial)


def unpack(value: Any) -> tuple[Any, Declaration]:
    """The value and the declaration of something that is either a `param(...)` or a plain value."""
    if not isinstance(value, dataclasses.Field):
        return value, Declaration()
    if value.default_factory is dataclasses.MISSING:
        return value.default, value.metadata[_KEY]
    return value.default_factory(), value.metadata[_KEY]


class Leaf(NamedTuple):
    """A parameter: a float array somewhere in a model."""

    name: str
    position: int  # among the leaves of the flattened model
    value: Any
    declaration: Declaration
    owner: Any  # the module or container that holds it

    def elements(self) -> list[tuple[str, bool]]:
        """A label for each element, and whether it is fixed."""
        if hasattr(self.owner, "_elements"):
            return self.owner._elements(self.name)
        shape = np.shape(self.value)
        labels = [self.name]
        if shape:
            labels = [f"{self.name}[{','.join(map(str, i))}]" for i in np.ndindex(shape)]
        return list(zip(labels, np.broadcast_to(self.declaration.fixed, shape).ravel().tolist(), strict=True))

    def linear(self) -> np.ndarray:
        """Whether each element must be estimated on its own scale, even if it is positive."""
        linear = False
        if hasattr(self.owner, "_linear"):
            linear = self.owner._linear(self.name)
        return np.broadcast_to(linear, np.size(self.value))

    def draw_start(self, random: np.random.Generator) -> np.ndarray:
        """A random starting value of each element for a fit; NaN where the model has no distribution for that."""
        drawn = np.nan
        if hasattr(self.owner, "_draw_start"):
            drawn = self.owner._draw_start(self.name, random)
        return np.broadcast_to(drawn, np.size(self.value))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bound of each element."""
        lower, upper, _ = self.declaration
        if hasattr(self.owner, "_bounds"):
            lower, upper = self.owner._bounds(self.name)
        shape = np.shape(self.value)
        return np.broadcast_to(lower, shape).ravel(), np.broadcast_to(upper, shape).ravel()


def _walk(tree: PyTree) -> Iterator[tuple[str | None, Any, Declaration | None, Any]]:
    """For each leaf: its dotted name, its value, the declaration of its field, and the object that holds it.

    A value that a function closes over has no name.
    """
    for path, value in jax.tree.leaves_with_path(tree):
        node: Any = tree
        owner, name, declaration, captured = tree, "", None, False
        for key in path:
            owner = node
            if isinstance(key, jax.tree_util.GetAttrKey):
                field = getattr(node, "__dataclass_fields__", {}).get(key.name)
                metadata = field.metadata if field else {}
                node, declaration = getattr(node, key.name), metadata.get(_KEY)
                captured |= CAPTURED in metadata
                if not metadata.get("unnamed"):
                    name += f".{key.name}"
            elif isinstance(key, jax.tree_util.SequenceKey):
                node, name = node[key.idx], f"{name}[{key.idx}]"
            else:
                node = node[key.key] if isinstance(key, jax.tree_util.DictKey) else ()
                name += f".{key.key}"
        yield None if captured else name.lstrip("."), value, declaration, owner


def parameters(tree: PyTree) -> list[Leaf]:
    """All float arrays of a model, with their names and what `param` declared of them."""
    return [
        Leaf(name, position, value, declaration or Declaration(), owner)
        for position, (name, value, declaration, owner) in enumerate(_walk(tree))
        if name is not None and eqx.is_inexact_array(value)
    ]


def parameter_positions(tree: PyTree) -> tuple[int, ...]:
    return tuple(leaf.position for leaf in parameters(tree))


def labels_of(leaves: list[Leaf]) -> list[str]:
    return [label for leaf in leaves for label, _ in leaf.elements()]


def elements_named(name: str, leaves: list[Leaf], labels: list[str]) -> np.ndarray:
    """Which elements a name means: one element, a whole parameter, or all parameters of a module."""
    swapped = re.sub(r"\[(\D[^,]*),(.+)\]$", r"[\2,\1]", name)  # a covariance, with its effects in either order
    if name not in labels and swapped in labels:
        name = swapped
    owners = np.repeat([leaf.name for leaf in leaves], [np.size(leaf.value) for leaf in leaves])
    found = np.array(
        [
            name in (label, owner) or owner.startswith((f"{name}.", f"{name}["))
            for label, owner in zip(labels, owners, strict=True)
        ]
    )
    if not found.any():
        close = difflib.get_close_matches(name, labels, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The parameters: {', '.join(labels[:40])}."
        raise ValueError(f"There is no parameter {name!r}. {hint}")
    return found


def with_array_parameters(tree: T) -> T:
    """Restore arrays in `param` fields where `eqx.tree_at`, which skips the constructor, has put Python numbers."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(leaf, int | float) for leaf in leaves):
        return tree
    return structure.unflatten([_as_parameter(x) if declaration else x for _, x, declaration, _ in _walk(tree)])
