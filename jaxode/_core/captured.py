"""All that a Python function reads besides its arguments, as a value that can be compared and restored.

`jit` tells functions apart by identity. A lambda that is written inline is then new at each call, and a traced value
in its closure is invisible to derivative rules. `snapshot_of` follows a function's closure, defaults and globals, and
from there containers, objects, classes and other functions. It gives

- the traced values that it met;
- a key, which is equal for two functions only if they have the same code and read equal values;
- a way to build the function again, on other traced values and with everything else as it was.

Where it meets something whose content it cannot compare, the key also holds the identity of the function.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Packages whose functions and classes are taken to stay as they are.
_LIBRARIES = {"jax", "jaxlib", "jaxode", "numpy", "scipy", "equinox", "diffrax", "lineax", "optimistix", "jaxtyping"}
_LIBRARIES |= sys.stdlib_module_names - {"__main__"}

# Modules whose functions give something else from one call to the next.
_CHANGING = {"numpy.random", "random", "time", "datetime", "os"}

_SCALARS = (bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype, enum.Enum, types.NoneType)
_WRAPPERS = (
    types.SimpleNamespace,
    jax.custom_jvp,
    jax.custom_vjp,
)  # their attributes are all they hold
_MUTATORS = {"append", "extend", "insert", "update", "setdefault", "pop", "clear"}
_MOST_VALUES, _MOST_DEPTH = 5000, 40  # of what is followed from one function
_MOST_COMPARED = 10_000  # elements of a JAX array. It cannot change, so a larger one is known by its identity

Build = Callable[[Sequence[Array]], Any]


class Identity:
    """A key that is equal only for the same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


@dataclasses.dataclass(frozen=True)
class Snapshot:
    key: Hashable
    build: Build = dataclasses.field(compare=False, repr=False)  # from the traced values
    traced: bool = False  # whether it holds any


class _Names(NamedTuple):
    """What the bytecode of a function, and of those defined within it, refers to."""

    read: tuple[str, ...]  # globals
    attributes: frozenset[str]
    assigned: frozenset[str]  # globals and variables of a closure
    mutates: bool  # whether it may change a container or an object
    is_dynamic: bool  # whether it may read what it does not name


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> _Names:
    def instructions(code: types.CodeType) -> list[dis.Instruction]:
        inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
        return [*dis.get_instructions(code), *(instruction for each in inner for instruction in instructions(each))]

    everything = instructions(code)

    def operands(*operations: str) -> frozenset[str]:
        return frozenset(str(each.argval) for each in everything if each.opname in operations)

    read, attributes = operands("LOAD_GLOBAL", "LOAD_NAME"), operands("LOAD_ATTR", "LOAD_METHOD")
    return _Names(
        tuple(sorted(read)),
        attributes,
        operands("STORE_GLOBAL") | (operands("STORE_DEREF") & set(code.co_freevars)),
        bool(operands("STORE_SUBSCR", "STORE_ATTR") or attributes & _MUTATORS),
        bool(operands("IMPORT_NAME") or read & {"globals", "vars", "getattr", "eval", "exec", "open"}),
    )


def is_library(module: object) -> bool:
    """Of a module's name."""
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def is_library_function(value: object) -> bool:
    """Whether a library defines it once and for all, as it does `jnp.tanh`."""
    if isinstance(value, np.ufunc):
        return True
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not is_library(module) or module in _CHANGING:
        return False
    return isinstance(name, str) and getattr(sys.modules.get(str(module)), name, None) is value


def own_attributes(cls: type) -> dict[str, Any]:
    """The methods and constants that the user's code has given a class and its bases."""
    found = {}
    for base in reversed(cls.__mro__):
        if is_library(base.__module__):
            found = {name: value for name, value in found.items() if name not in vars(base)}
        else:
            found |= vars(base)
    generated = (types.MemberDescriptorType, types.GetSetDescriptorType)
    skipped = {"_abc_impl", *getattr(cls, "__dataclass_fields__", ()), *getattr(cls, "_fields", ())}
    return {
        name: value
        for name, value in found.items()
        if (not name.startswith("__") or name in ("__call__", "__getitem__"))
        and name not in skipped
        and not isinstance(value, generated)
    }


def function_of(attribute: object) -> object:
    """The function behind a method or a property of a class."""
    if isinstance(attribute, property):
        return attribute.fget
    if type(attribute).__module__.startswith("equinox"):  # it wraps the methods of a module
        return getattr(attribute, "method", attribute)
    return getattr(attribute, "__func__", attribute)


def _constant(key: Hashable, value: object) -> Snapshot:
    return Snapshot(key, lambda _: value)


class _Reader:
    """One pass over all that a function reads."""

    def __init__(self, shares: bool) -> None:
        self.shares = shares  # whether containers and objects must keep their identity, since some code writes to them
        self.tracers: list[Array] = []
        self.classes: list[type] = []
        self._depth = 0
        self.mutates = False
        self.complete = True  # whether the key tells all
        self._seen: dict[int, tuple[object, Snapshot]] = {}
        self._modules: set[tuple[types.ModuleType, frozenset[str]]] = set()

    def read(self, value: Any, attributes: frozenset[str] = frozenset()) -> Snapshot:
        """`attributes` are those that the code at hand may take from a module."""
        if isinstance(value, _SCALARS):
            return _constant((type(value), repr(value)), value)  # unlike `==`, this tells 0.0 from -0.0
        if isinstance(value, types.ModuleType):
            return self._module(value, attributes)
        if id(value) not in self._seen:
            if len(self._seen) > _MOST_VALUES or self._depth > _MOST_DEPTH:
                return self._unknown(value)
            # What refers to itself, as a recursive function does, finds this in the meantime.
            self._seen[id(value)] = value, _constant(("cycle", len(self._seen)), value)
            self._depth += 1
            self._seen[id(value)] = value, self._compound(value, attributes)
            self._depth -= 1
        return self._seen[id(value)][1]

    def _unknown(self, value: object) -> Snapshot:
        self.complete = False
        return _constant(Identity(value), value)

    def _compound(self, value: Any, attributes: frozenset[str]) -> Snapshot:
        if isinstance(value, jax.Array | np.ndarray):
            return self._array(value)
        if callable(value) and is_library_function(value):
            return _constant(Identity(value), value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.MethodType):
            return self._joined("method", [value.__func__, value.__self__], lambda parts: types.MethodType(*parts))
        if isinstance(value, functools.partial) and type(value) is functools.partial:
            parts = [value.func, value.args, value.keywords]
            return self._joined("partial", parts, lambda parts: functools.partial(parts[0], *parts[1], **parts[2]))
        if isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__"):  # a jitted function
            inner = self.read(value.__wrapped__)  # pyright: ignore[reportAttributeAccessIssue]
            return inner if inner.traced else _constant((Identity(value), inner.key), value)
        return self._container(value, attributes)

    def _array(self, value: Any) -> Snapshot:
        if isinstance(value, jax.core.Tracer):
            self.tracers.append(value)  # pyright: ignore[reportArgumentType]
            number = len(self.tracers) - 1
            return Snapshot(("traced", number), lambda values: values[number], traced=True)
        if isinstance(value, jax.Array):
            is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
            if value.size > _MOST_COMPARED or is_key or value.is_deleted() or not value.is_fully_addressable:
                return _constant(Identity(value), value)
            return _constant((jax.typeof(value), np.asarray(value).tobytes()), value)
        if value.dtype.hasobject or type(value) is not np.ndarray:
            return self._unknown(value)
        key = value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if self.shares:
            return _constant((key, Identity(value)), value)
        return _constant(key, value.copy())

    def _joined(
        self,
        kind: Hashable,
        values: Sequence[Any],
        assemble: Callable[[list[Any]], Any],
        attributes: frozenset[str] = frozenset(),
    ) -> Snapshot:
        parts = [self.read(value, attributes) for value in values]
        key, builds = (kind, *(part.key for part in parts)), [part.build for part in parts]
        traced = any(part.traced for part in parts)
        return Snapshot(key, lambda values: assemble([build(values) for build in builds]), traced)

    def _keys(self, named: Mapping[str, Any], attributes: frozenset[str] = frozenset()) -> Hashable:
        """Of values that are compared, but stay where they are."""
        parts = {name: self.read(value, attributes) for name, value in named.items()}
        self.complete &= not any(part.traced for part in parts.values())
        return tuple((name, part.key) for name, part in parts.items())

    def _module(self, module: types.ModuleType, attributes: frozenset[str]) -> Snapshot:
        if (module, attributes) in self._modules:
            return _constant(Identity(module), module)
        self._modules.add((module, attributes))
        content = vars(module)
        named = {name: content[name] for name in sorted(attributes) if name in content}
        self.complete &= module.__name__ not in _CHANGING
        if is_library(module.__name__) or "site-packages" in str(content.get("__file__")):
            named = {name: x for name, x in named.items() if not callable(x)}
        else:
            named |= {name: x for name, x in content.items() if isinstance(x, _SCALARS) and not name.startswith("__")}
        return _constant((Identity(module), self._keys(named, attributes)), module)

    def _class(self, cls: type) -> Snapshot:
        """One whose methods close over traced values is built as a subclass."""
        attributes = own_attributes(cls)
        self.classes.append(cls)

        def subclass(functions: list[Any]) -> type:
            body: dict[str, Any] = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
            for (name, old), new in zip(attributes.items(), functions, strict=True):
                body[name] = type(old)(new) if isinstance(old, property | staticmethod | classmethod) else new
            return type(cls)(cls.__name__, (cls,), body)

        found = self._joined((Identity(cls), *attributes), list(map(function_of, attributes.values())), subclass)
        return found if found.traced else _constant(found.key, cls)

    def _container(self, value: Any, attributes: frozenset[str]) -> Snapshot:
        """A pytree node, or an object with its attributes."""
        cls = type(value)
        if cls is dict:  # a pytree would lose the order of its keys
            names = tuple(value)
            kind = cls, tuple(self.read(name).key for name in names)
            found = self._joined(kind, list(value.values()), lambda x: dict(zip(names, x, strict=True)), attributes)
        elif jax.tree_util.is_tree_node(cls):
            children, structure = jax.tree.flatten(value, is_leaf=lambda child: child is not value)
            found = self._joined((structure, self.read(cls).key), children, structure.unflatten, attributes)
        elif cls in _WRAPPERS or _is_plain_object(value):
            kind = self.read(cls).key, *vars(value)
            assemble = functools.partial(_object_of, cls, tuple(vars(value)))
            found = self._joined(kind, list(vars(value).values()), assemble, attributes)
        else:
            return self._unknown(value)
        is_mutable = cls in (list, dict) or not (jax.tree_util.is_tree_node(cls) or callable(value))
        if self.shares and is_mutable and not found.traced:
            return self._unknown(value)
        return found

    def _function(self, function: types.FunctionType) -> Snapshot:
        code, scope, names = function.__code__, function.__globals__, _names_in(function.__code__)
        read = []
        if not is_library(scope.get("__name__")):
            read = [name for name in names.read if name in scope and name not in names.assigned]
            self.mutates |= names.mutates
            self.complete &= not (names.is_dynamic or names.assigned)
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        free = [name for name, cell in cells.items() if name not in (*names.assigned, "__class__") and _is_filled(cell)]
        shared_cells = {name: cell for name, cell in cells.items() if name not in free}
        owner = Identity(cells["__class__"].cell_contents) if "__class__" in cells else None  # for `super()`
        shares_scope = not read or not names.assigned <= cells.keys()
        name, qualified_name = function.__name__, function.__qualname__

        def assemble(parts: list[Any]) -> types.FunctionType:
            defaults, keyword_defaults, own, *values = parts
            own_cells = shared_cells | dict(zip(free, map(types.CellType, values), strict=False))
            own_scope = scope if shares_scope else scope | dict(zip(read, values[len(free) :], strict=True))
            built = types.FunctionType(code, own_scope, name, defaults, tuple(map(own_cells.get, code.co_freevars)))  # pyright: ignore
            built.__kwdefaults__, built.__qualname__ = dict(keyword_defaults), qualified_name
            vars(built).update(own)
            return built

        values = [function.__defaults__, tuple((function.__kwdefaults__ or {}).items()), tuple(vars(function).items())]
        values += [cells[name].cell_contents for name in free] + [scope[name] for name in read]
        return self._joined((code, owner, *free, *read), values, assemble, names.attributes)


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _is_plain_object(value: object) -> bool:
    """Whether its `__dict__` holds all of its state, which a base class from a library might keep elsewhere."""
    bases = [base for base in type(value).__mro__[:-1] if base.__module__ not in ("abc", "typing")]
    is_special = any(is_library(base.__module__) or {"__slots__", "__new__"} & vars(base).keys() for base in bases)
    return hasattr(value, "__dict__") and not is_special


def _object_of(cls: Any, names: Sequence[str], values: Sequence[Any]) -> object:
    built = types.SimpleNamespace() if cls is types.SimpleNamespace else object.__new__(cls)
    vars(built).update(zip(names, values, strict=True))
    return built


def _read(function: object) -> tuple[Snapshot, _Reader]:
    reader = _Reader(shares=False)
    snapshot = reader.read(function)
    if reader.mutates:
        reader = _Reader(shares=True)
        snapshot = reader.read(function)
    return snapshot, reader


def state_of(code: object) -> tuple[int, list[type]]:
    """A number that changes with what a function or a class reads, and the classes among that."""
    snapshot, reader = _read(code)
    return hash(snapshot.key), reader.classes


def snapshot_of(function: object) -> tuple[Snapshot, list[Array]]:
    """The snapshot of a callable, and the traced values from which `build` makes it again."""
    snapshot, reader = _read(function)
    if not reader.complete:
        snapshot = dataclasses.replace(snapshot, key=(snapshot.key, Identity(function)))
    return snapshot, reader.tracers
