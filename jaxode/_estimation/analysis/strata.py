"""Groups of subjects or of observations, by their covariates."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core.arguments import count
from ..._model.covariate_effects import level_name
from ..._studies.covariates import MOST_LEVELS, named

# One covariate or several. A dict gives each its cuts, a number of equal groups, or for text the levels to keep.
By = str | Sequence[str] | Mapping[str, Any]


def _by_level(name: str, values: np.ndarray, kept: Sequence[Any] | None) -> pd.Categorical:
    levels = np.unique(values).tolist()
    if kept is not None:
        for level in [level for level in kept if level not in levels][:1]:
            raise ValueError(
                f"The stratum {name} = {level} is empty. {name} has: {', '.join(map(level_name, levels))}."
            )
    labels = {level: f"{name} = {level_name(level)}" for level in (levels if kept is None else kept)}
    return pd.Categorical([labels.get(value) for value in values.tolist()], list(labels.values()))


def _by_cuts(name: str, values: np.ndarray, cuts: Any) -> pd.Categorical:
    if isinstance(cuts, int):
        shares = np.arange(1, count(f"by[{name!r}]", cuts, 2)) / cuts
        cuts = np.quantile(values, shares, method="inverted_cdf")
        cuts = np.unique(cuts[cuts < values.max()] if cuts[0] < values.max() else values[values < values.max()].max())
    cuts = np.unique(np.asarray(cuts, float))
    inner = [f"{low:g} < {name} <= {high:g}" for low, high in itertools.pairwise(cuts)]
    labels, codes = [f"{name} <= {cuts[0]:g}", *inner, f"{name} > {cuts[-1]:g}"], np.searchsorted(cuts, values)
    for empty in np.setdiff1d(range(len(labels)), codes)[:1]:
        raise ValueError(
            f"The stratum {labels[empty]} is empty: {name} runs from {values.min():g} to {values.max():g}. "
            "Give other cuts."
        )
    return pd.Categorical.from_codes(codes, pd.Index(labels))  # pyright: ignore[reportArgumentType]


def strata_of(by: By | None, covariates: Mapping[str, np.ndarray], ids: Sequence[Any]) -> dict[str, np.ndarray]:
    """By its label, the rows of each stratum. By default, a covariate with many values is cut at its median."""
    if isinstance(by, str):
        by = [by]
    if not by:
        return {"": np.arange(len(ids))}
    columns = {}
    for given, cuts in by.items() if isinstance(by, Mapping) else dict.fromkeys(by).items():
        name = named(given, list(covariates), "covariate")
        values = covariates[name]
        for row in np.flatnonzero(pd.isna(values))[:1]:
            raise ValueError(f"Subject {ids[row]} has no {name}, and so no stratum. Fill it in.")
        if cuts is not None and not np.size(cuts):
            raise ValueError(f"`by` gives {name} an empty list. Give its cuts or levels, or None.")
        if values.dtype == object or len(np.unique(values)) <= (MOST_LEVELS if cuts is None else 1):
            columns[name] = _by_level(
                name, values, None if cuts is None or isinstance(cuts, int) else np.ravel(cuts).tolist()
            )
        else:
            columns[name] = _by_cuts(name, values, 2 if cuts is None else cuts)
    frame = pd.DataFrame(columns).dropna()
    return {", ".join(labels): rows.index.to_numpy() for labels, rows in frame.groupby(list(columns), observed=True)}  # pyright: ignore
