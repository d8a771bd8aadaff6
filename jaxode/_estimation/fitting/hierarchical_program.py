"""The one compiled program of a hierarchical fit, which makes a number of turns of the BFGS search.

A small network is solved in less time than Python takes for one iteration of a search, and only compiled code lets
threads use several cores. So the host asks for many turns at once. For a single evaluation, with or without the inner
optimum, it asks for the first turn of a new search, and so nothing else is compiled.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.garbage import without_garbage_collection
from ..._core.trees import select, write
from ..._evaluation.hierarchical import Hierarchy
from ..._population.term import SubjectTerm
from ..optimisers.descent import Box, Point
from .coordinates import Coordinates
from .objective import point_from
from .search import history_row
from .traced_objective import TracedObjective
from .traced_search import Phase, SearchState, TracedSearch

MOST_TURNS = 128  # in one call


class _TracedOuterObjective(NamedTuple):
    """As `TracedObjective`, of the outer coordinates. The subjects' terms have their gradients by all parameters."""

    plain: TracedObjective
    hierarchy: Hierarchy
    given: Array | None = None  # the parameters at which to evaluate, or NaN for those of the coordinates

    has_modes = has_several_modes = False  # pyright: ignore[reportGeneralTypeIssues]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)

    def unevaluated(self, x: Array) -> Point:
        point = self.plain.unevaluated(x)
        gradients = jnp.zeros((len(point.scores), len(point.values)))
        return point._replace(subject_terms=point.subject_terms._replace(gradient=gradients))

    def __call__(self, x: Array, reference: Point, **_: Array) -> Point:
        assert self.given is not None
        coordinates = self.plain.coordinates
        found = self.hierarchy.with_gradients(jnp.where(jnp.isnan(self.given), coordinates.decode(x), self.given))
        assert found.gradients is not None
        terms: SubjectTerm = reference.subject_terms._replace(value=found.nll, report=found.report)
        prior = jax.value_and_grad(self.plain.penalty.__call__)(found.values)
        outer = terms._replace(gradient=found.gradients[:, coordinates.in_free_leaves])
        point = point_from(outer, self.plain.weights, prior, coordinates, x, found.values, cold=True)
        return point._replace(subject_terms=terms._replace(gradient=found.gradients))


class Turns(NamedTuple):
    """The result of one call."""

    state: SearchState
    rows: np.ndarray  # after each turn, the iterate's row of the history and then all parameters
    packed: np.ndarray  # the state, for the next call


class _Request(NamedTuple):
    turns: Any
    max_iterations: Any
    is_new: Any  # whether the search begins, at `x`
    solves: Any
    x: Any
    given: Any


def _packed(tree: PyTree, xp: Any) -> Any:
    """All leaves in one vector. Each array that enters or leaves a program costs as much as a step of the solver."""
    return xp.concatenate([xp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)])


def _unpacked(vector: Any, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts, start = [], 0
    for leaf in leaves:
        end = start + math.prod(leaf.shape)
        parts.append(vector[start:end].reshape(leaf.shape).astype(leaf.dtype)[()])
        start = end
    return structure.unflatten(parts)


class _Static:
    """What is no array in the objective, with a hash that is worked out once."""

    def __init__(self, objective: _TracedOuterObjective) -> None:
        leaves, self._structure = jax.tree.flatten(objective)
        self._others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self._hash = hash((self._structure, self._others))

    def with_arrays(self, arrays: list[Array]) -> _TracedOuterObjective:
        rest = iter(arrays)
        return self._structure.unflatten([next(rest) if leaf is None else leaf for leaf in self._others])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static):
            return False
        return self is other or (self._structure, self._others) == (other._structure, other._others)


def _blank_state(objective: Any) -> SearchState:
    return TracedSearch(objective, jnp.int32(0)).begin(jnp.zeros(len(objective.coordinates.names)))


@functools.partial(jax.jit, static_argnums=0)
def _turns(static: _Static, arrays: list[Array], request: Array, state: Array) -> Array:
    objective: Any = static.with_arrays(arrays)
    blank, count, flag = _blank_state(objective), jnp.int32(0), jnp.asarray(False)
    asked: _Request = _unpacked(request, _Request(count, count, flag, flag, blank.x, blank.point.values))
    objective = objective._replace(hierarchy=objective.hierarchy._replace(solves=asked.solves), given=asked.given)
    search = TracedSearch(objective, asked.max_iterations)
    box: Box = objective.box

    def row(state: SearchState) -> Array:
        return jnp.concatenate([history_row(state.point, box), state.point.values])

    def goes_on(carry: tuple[Array, SearchState, Array]) -> Array:
        return (carry[0] < asked.turns) & (carry[1].phase != Phase.DONE.value)

    def turn(carry: tuple[Array, SearchState, Array]) -> tuple[Array, SearchState, Array]:
        made, state, rows = carry
        state = search.turn(state)
        return made + 1, state, write(rows, made, row(state))

    first = select(asked.is_new, search.begin(asked.x), _unpacked(state, blank))
    return _packed(lax.while_loop(goes_on, turn, (count, first, jnp.zeros((MOST_TURNS, len(row(blank)))))), jnp)


@functools.lru_cache(maxsize=16)
def _state_shapes(static: _Static, arrays: tuple[jax.ShapeDtypeStruct, ...]) -> SearchState:
    return jax.eval_shape(lambda arrays: _blank_state(static.with_arrays(arrays)), list(arrays))


class Program:
    """The program for one objective, whose arrays are placed on the `device` once."""

    def __init__(self, plain: TracedObjective, hierarchy: Hierarchy, device: Any) -> None:
        objective = _TracedOuterObjective(plain, hierarchy)
        self._static = _Static(objective)
        self._arrays = jax.device_put([leaf for leaf in jax.tree.leaves(objective) if eqx.is_array(leaf)], device)
        self._like = _state_shapes(self._static, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._arrays))
        self._blank = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(self._like)))
        coordinates: Coordinates = plain.coordinates
        self._no_x, self._not_given = np.zeros(len(coordinates.names)), np.full(len(coordinates.free), np.nan)

    def _call(self, request: _Request, state: np.ndarray) -> Turns:
        with without_garbage_collection():
            results = np.asarray(_turns(self._static, self._arrays, _packed(request, np), state), float)
        packed, rows = results[1 : 1 + len(state)], results[1 + len(state) :].reshape(MOST_TURNS, -1)
        return Turns(_unpacked(packed, self._like), rows[: int(results[0])], packed)

    def evaluate(self, values: np.ndarray, *, solves: bool) -> tuple[np.ndarray, SubjectTerm]:
        """The parameters, with the inner ones at their optimum if it `solves` for them, and the subjects' terms."""
        point = self._call(_Request(1, 0, True, solves, self._no_x, values), self._blank).state.point
        return np.asarray(point.values, float), point.subject_terms

    def search(self, x: np.ndarray, earlier: Turns | None, turns: int, max_iterations: int) -> Turns:
        """At most so many `turns` of the search from `x`, after the `earlier` ones."""
        limit = min(max_iterations, np.iinfo(np.int32).max // 2)
        request = _Request(turns, limit, earlier is None, True, x, self._not_given)
        return self._call(request, self._blank if earlier is None else earlier.packed)
