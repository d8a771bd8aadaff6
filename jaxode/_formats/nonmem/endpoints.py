"""What a control stream observes, and by which data items its records say so."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._model.covariate_effects import level_name
from ..._model.records import Features
from . import graph
from .compartments import Compartments
from .graph import ZERO, Expression
from .program import Program

_MOST_VALUES = 50  # of an item that says what is observed


class Endpoints(NamedTuple):
    """Those of a run's own data, by which other records get their items."""

    labels: tuple[float, ...]
    items: tuple[tuple[str, tuple[float, ...]], ...]  # each with its value for each label

    def values(self, item: str, features: Features, compartments: Compartments | None) -> list[float]:
        """For each code of `Records.endpoint`. Records that name no endpoint have the first."""
        table = dict(self.items)
        is_declared = features.endpoint_column == "DVID" and not features.inferred_endpoints
        keys = self.labels if is_declared else table.get(features.endpoint_column.replace("CMT", "OBSERVED"), ())
        if not features.endpoints or (len(set(table[item])) == 1 and not is_declared):
            return [table[item][0]] * max(len(features.endpoints) + len(features.unobserved_endpoints), 1)
        found = []
        for label in features.endpoints:
            number, own = label, keys
            if isinstance(label, str) and compartments and label.upper() in compartments.names:
                number, own = compartments.names.index(label.upper()) + 1, table["OBSERVED"]
            if number not in own:
                raise ValueError(
                    f"The run's data have no endpoint {label!r}, only {', '.join(map(level_name, self.labels))}. Name "
                    "those, or give each sample the items that the code reads, such as CMT."
                )
            found.append(table[item][own.index(number)])
        return found + found[:1] * len(features.unobserved_endpoints)


def _without_errors(formula: Expression) -> Expression:
    """Without the products that have EPS or zero as a factor."""
    vanishing = {ZERO}
    for part in graph.in_order([formula]):
        is_error = part.operation == "symbol" and part.value.startswith("eps:")
        if is_error or (part.operation == "mul" and not vanishing.isdisjoint(part.arguments)):
            vanishing.add(part)
    return graph.replaced([formula], lambda part: ZERO if part in vanishing else None)[0]


def _alternates(column: np.ndarray, subject: np.ndarray, time: np.ndarray) -> bool:
    """Whether some subject comes back to a value, or has two at one time."""
    changes, is_within = np.diff(column) != 0, np.diff(subject) == 0
    comes_back = np.sum(changes | ~is_within) + 1 > len(np.unique(np.column_stack([subject, column]), axis=0))
    return bool(comes_back or np.any(changes & is_within & (np.diff(time) == 0)))


def _amounts(formula: Expression) -> frozenset[str]:
    """Those that it reads outside its conditions."""
    parts = graph.in_order([formula], lambda part: part.operation in graph.RELATIONS)
    return frozenset(part.value for part in parts if part.operation == "symbol" and part.value.startswith("amount:"))


def _form(formula: Expression) -> tuple[str, ...]:
    """Its operations and symbols, without the values of numbers and without which ETA each is."""
    parts = [part for part in graph.in_order([formula]) if part.operation != "number"]
    return tuple(sorted(x.value if x.operation == "symbol" and x.value[:4] != "eta:" else x.operation for x in parts))


def selecting_item(
    program: Program, columns: Mapping[str, np.ndarray], subject: np.ndarray, time: np.ndarray
) -> str | None:
    """An item such as FLAG, among the `columns` of the observations, by which the code chooses what it predicts.

    Under its values Y reads other amounts. Or it has another form under each, and they alternate and are no mere mark
    of censoring.
    """
    of_pk = {each: graph.symbol(f"pk:{i}") for i, each in enumerate(program.parameters) if len(each.symbols) > 1}
    y = _without_errors(graph.replaced([program.observation.y], of_pk.get)[0])
    for name, column in columns.items():
        key, values = f"item:{name}", np.unique(column)
        if key not in y.symbols or not 1 < len(values) <= _MOST_VALUES:
            continue
        formulas = [_without_errors(graph.substituted([y], {key: graph.number(value)})[0]) for value in values]
        amounts = set(map(_amounts, formulas))
        may_censor = key in program.observation.flag.symbols and len(values) == 2
        has_forms = len(set(map(_form, formulas))) == len(values)
        if len(amounts) > 1 or (has_forms and not may_censor and _alternates(column, subject, time)):
            return name
    return None


def endpoints_in(labels: np.ndarray, columns: Mapping[str, np.ndarray], subject: np.ndarray) -> Endpoints:
    """From the observations' `labels` and items. An item belongs to the endpoint if it changes with that alone."""
    if not len(labels):
        return Endpoints((), ())
    first = np.sort(np.unique(labels, return_index=True)[1])
    entry = np.argmax(labels[:, None] == labels[first], axis=1)
    items = []
    for name, column in columns.items():
        changes = np.any((np.diff(column) != 0) & (np.diff(subject) == 0))
        if name in ("OBSERVED", "CMT") or (
            (changes or name == "DVID") and np.array_equal(column, column[first][entry])
        ):
            items.append((name, tuple(column[first].tolist())))
    return Endpoints(tuple(labels[first].tolist()), tuple(items))
