"""Which parameters of a PEtab problem have their optimum in closed form, as the formulas show.

None of them enters the dynamics, an initial value or a condition. Beyond that:

- A scaling or an offset is in no noise formula, and each observable that has it is linear in it. On a log scale it must
  be a factor of the observable, and is then an offset of the logarithm.
- Those that share a measurement are solved for together. Such a group has at most two members, in which its observables
  are jointly linear. On a log scale, and under Laplace noise, it has one. No group mixes two scales or two families of
  noise.
- A noise level is in no observable, and is a factor of each noise formula that has it. A measurement has at most one.
  It covers all of a group's measurements or none, so that the group's optimum does not depend on it.

Where two parameters exclude each other, a scaling goes before an offset, that before a noise level, and otherwise the
order of the table decides.
"""

import functools
import weakref
from collections.abc import Set
from typing import Literal, NamedTuple

import numpy as np

from ..sbml.expressions import Expression, substituting, symbol
from .design import Design, placeholder_names

Kind = Literal["scaling", "offset", "noise"]
_PREFIX = ":parameter:"


class _Formulas(NamedTuple):
    """Those of some measurements, in terms of the states and the estimated parameters."""

    mean: Expression
    noise: Expression
    logarithmic: bool
    laplace: bool


class _Reading(NamedTuple):
    formulas: list[_Formulas]  # the distinct ones
    of_measurement: np.ndarray  # the index of each measurement's formulas
    dynamic: frozenset[str]  # the symbols on which the states or the conditions depend


class Group(NamedTuple):
    """Inner parameters that are solved for together, and the measurements that have any of them, both by index."""

    members: list[int]
    measurements: np.ndarray
    logarithmic: bool = False
    laplace: bool = False


class Groups(NamedTuple):
    linear: list[Group]  # of scalings and offsets
    noise: list[Group]  # with one noise level each
    kinds: dict[int, Kind]  # of all members


_READINGS: "weakref.WeakKeyDictionary[Design, _Reading]" = weakref.WeakKeyDictionary()


def _dynamic_symbols(design: Design) -> frozenset[str]:
    equations = design.network.equations
    parts = [part for state in equations.all_states for part in (equations.derivative(state), equations.initial(state))]
    parts += [place.delay for place in equations.past.places.values()]
    for event in equations.description.events:
        formulas = [event.trigger, event.delay, event.priority, *event.assignments.values()]
        parts += [equations.now(formula) for formula in formulas if formula is not None]
    for periods in design._tables.experiments.values():
        for value in (value for period in periods for value in period.changes.values()):
            parts += [equations.now(value), *(symbol(_PREFIX + name) for name in value.symbols)]
    return frozenset[str]().union(*(part.symbols for part in parts))


def _read(design: Design) -> _Reading:
    tables, equations = design._tables, design.network.equations

    @functools.cache
    def formulas(name: str, values: tuple[Expression, ...]) -> _Formulas:
        observable, given = tables.observables[name], dict(zip(placeholders, values, strict=True))
        filled = substituting(lambda each: given.get(each) or symbol(each))
        mean, noise = (filled(equations.now(each)) for each in (observable.value, observable.noise))
        return _Formulas(mean, noise, observable.scale != "lin", observable.laplace)

    placeholders = placeholder_names(design.widths)
    each = [formulas(row.observable, tuple(design.placeholder_values(row))) for row in tables.measurements]
    numbers = {distinct: i for i, distinct in enumerate(dict.fromkeys(each))}
    return _Reading(list(numbers), np.array([numbers[own] for own in each]), _dynamic_symbols(design))


def _degrees(expression: Expression, names: Set[str]) -> set[int]:
    """The degrees of its terms as a polynomial in the `names`. Whatever is not linear in them counts as degree 2."""

    @functools.cache
    def degrees(part: Expression) -> set[int]:
        if names.isdisjoint(part.symbols):
            return {0}
        if part.operation == "symbol":
            return {1}
        found = [degrees(argument) for argument in part.arguments]
        if part.operation == "add":
            return set().union(*found)
        if part.operation == "mul":
            return functools.reduce(lambda left, right: {min(a + b, 2) for a in left for b in right}, found)
        if part.operation == "div" and found[1] == {0}:
            return found[0]
        if part.operation == "if" and found[0] == {0}:
            return found[1] | found[2]
        return {2}

    return degrees(expression)


def _is_offset(expression: Expression, name: str, variables: Set[str]) -> bool:
    """Whether the terms that have this symbol are constant in time."""
    if name not in expression.symbols or expression.operation not in ("add", "mul", "div"):
        return variables.isdisjoint(expression.symbols)
    parts = [part for part in expression.arguments if name in part.symbols or expression.operation != "add"]
    return all(_is_offset(part, name, variables) for part in parts)


def _has_closed_form(formulas: list[_Formulas], names: set[str], nonnegative: bool) -> bool:
    """Whether these scalings and offsets, on the measurements with these formulas, can be a group."""
    if len({(each.logarithmic, each.laplace) for each in formulas}) > 1:
        return False
    if formulas[0].logarithmic:
        return len(names) == 1 and nonnegative and all(_degrees(each.mean, names) == {1} for each in formulas)
    most = 1 if formulas[0].laplace else 2
    return len(names) <= most and all(_degrees(each.mean, names) <= {0, 1} for each in formulas)


def groups_of(design: Design, allowed: np.ndarray, lower: np.ndarray) -> Groups:
    """The inner parameters among those that are `allowed`, given the `lower` bounds of all."""
    if design not in _READINGS:
        _READINGS[design] = _read(design)
    formulas, of_measurement, dynamic = _READINGS[design]
    names = [_PREFIX + each.name for each in design.parameters]
    candidates = [i for i in np.flatnonzero(allowed).tolist() if names[i] not in dynamic]
    # For each candidate, the indices of the formulas that have it.
    in_mean = {i: {k for k, each in enumerate(formulas) if names[i] in each.mean.symbols} for i in candidates}
    in_noise = {i: {k for k, each in enumerate(formulas) if names[i] in each.noise.symbols} for i in candidates}
    variables = set(design.network.variables)

    def kind_of(i: int) -> Kind:
        return "offset" if all(_is_offset(formulas[k].mean, names[i], variables) for k in in_mean[i]) else "scaling"

    linear: dict[tuple[int, ...], set[int]] = {}  # the formulas of each group, by its members
    for i in sorted((i for i in candidates if in_mean[i] and not in_noise[i]), key=lambda i: kind_of(i) == "offset"):
        joined = [members for members, used in linear.items() if used & in_mean[i]]
        members = (*(member for group in joined for member in group), i)
        used = in_mean[i].union(*(linear[group] for group in joined))
        if _has_closed_form([formulas[k] for k in used], {names[member] for member in members}, lower[i] >= 0):
            linear = {group: own for group, own in linear.items() if group not in joined} | {members: used}

    noise: dict[int, set[int]] = {}
    for i in (i for i in candidates if in_noise[i] and not in_mean[i] and lower[i] >= 0):
        used = in_noise[i]
        is_factor = all(_degrees(formulas[k].noise, {names[i]}) == {1} for k in used)
        splits_a_group = any(own & used and own - used for own in linear.values())
        if is_factor and not splits_a_group and not any(own & used for own in noise.values()):
            noise[i] = used

    def measurements(used: set[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(of_measurement, list(used)))

    kinds: dict[int, Kind] = {i: kind_of(i) for members in linear for i in members}
    return Groups(
        [Group(list(members), measurements(used), *formulas[min(used)][2:]) for members, used in linear.items()],
        [Group([i], measurements(used)) for i, used in noise.items()],
        dict(sorted((kinds | dict.fromkeys(noise, "noise")).items())),  # pyright: ignore[reportArgumentType]
    )
