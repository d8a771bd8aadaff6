"""The functions that a model holds, as pytrees whose leaves are the traced values that they close over."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from .captured import Snapshot, function_of, is_library, is_library_function, own_attributes, snapshot_of

T = TypeVar("T")

CAPTURED = "captured"  # in the metadata of a field whose arrays are no parameters of the model
_FUNCTIONS = (types.FunctionType, types.MethodType, functools.partial)


class Closure(eqx.Module):
    """A function that is equal to any other with the same code and the same constants."""

    _values: list[Array] = eqx.field(metadata={CAPTURED: True})
    _snapshot: Snapshot = eqx.field(static=True)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._snapshot.build(self._values)(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "__name__":
            raise AttributeError(name)
        return getattr(self._snapshot.build(self._values), name)


def _converted(value: Any) -> Any:
    """A `Closure` in place of a user's function. Any other callable stays, unless it holds traced values."""
    if not callable(value) or isinstance(value, type) or is_library_function(value):
        return value
    snapshot, tracers = snapshot_of(value)
    if tracers or isinstance(value, _FUNCTIONS):
        return Closure(tracers, snapshot)
    return value


def _hidden_functions(node: object) -> tuple[dict[str, Closure], dict[str, Closure]]:
    """Those of a module that are no leaves: in static fields, and methods that close over traced values."""
    cls = type(node)
    if not isinstance(node, eqx.Module) or is_library(cls.__module__):
        return {}, {}
    static = {each.name: getattr(node, each.name) for each in dataclasses.fields(node) if each.metadata.get("static")}
    fields = {name: _converted(value) for name, value in static.items() if not isinstance(value, eqx.Module)}
    methods = {}
    if "<locals>" in cls.__qualname__:  # only a class that is defined within a function has closures
        methods = {name: _converted(function_of(value)) for name, value in own_attributes(cls).items()}
    return (
        {name: value for name, value in fields.items() if isinstance(value, Closure)},
        {name: value for name, value in methods.items() if isinstance(value, Closure) and value._values},
    )


def _forwarding(name: str, original: object) -> Callable[..., Any] | property:
    """What stands in a subclass for the attribute `original`, and calls the instance's `Closure` of it."""

    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(original, staticmethod):
            return self._methods[name](*arguments, **keywords)
        return self._methods[name](type(self) if isinstance(original, classmethod) else self, *arguments, **keywords)

    return property(method) if isinstance(original, property) else method


@functools.lru_cache(maxsize=64)
def _subclass(cls: type, fields: tuple[str, ...], methods: tuple[str, ...]) -> type:
    """One in which these static `fields` are leaves, and so are the closures of these `methods`."""
    attributes, names = own_attributes(cls), (*fields, "_methods")
    body: dict[str, Any] = {name: _forwarding(name, attributes[name]) for name in methods}
    body |= {name: eqx.field(default=None, kw_only=True) for name in names}
    body |= {"__annotations__": dict.fromkeys(names, Any), "__module__": __name__}
    return type(cls)(cls.__name__, (cls,), body)


def with_closures(tree: T) -> T:
    """The same model, population or events, with a `Closure` for each function in it. For use within a call only."""
    hidden: dict[int, tuple[dict[str, Closure], dict[str, Closure]]] = {}

    def hides_functions(node: object) -> bool:
        hidden[id(node)] = _hidden_functions(node)
        return any(hidden[id(node)])

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, eqx.Module):
            return _converted(leaf)
        fields, methods = hidden[id(leaf)]
        module = object.__new__(_subclass(type(leaf), tuple(fields), tuple(methods)))
        for each in dataclasses.fields(leaf):
            value = getattr(leaf, each.name)
            vars(module)[each.name] = value if each.metadata.get("static") else with_closures(value)
        vars(module).update(fields, _methods=methods)
        return module

    leaves, structure = jax.tree.flatten(tree, is_leaf=hides_functions)
    converted = [convert(leaf) for leaf in leaves]
    if all(new is old for new, old in zip(converted, leaves, strict=True)):
        return tree
    return structure.unflatten(converted)
