"""The numbers of a visual predictive check. The prediction correction is that of Bergstrand et al. (2011)."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ..._core.arguments import choice, count
from ..._core.progress import Progress
from ..._model.covariate_effects import level_name
from ..._studies.covariates import MOST_LEVELS, named
from ..._studies.records import on_host, periods_of
from .residuals import Diagnostics
from .strata import By, strata_of
from .survival import FollowUp, follow_ups, kaplan_meier

PERCENTILES = {"5th percentile": 5, "median": 50, "95th percentile": 95}
BELOW, ABOVE = "below the limit", "above the limit"
_BEYOND = 1e300  # stands for a censored value; a percentile that it enters is unknown
_SURVIVAL_TIMES = 101
CorrectionKind = Literal["ratio", "difference"]
Correction = bool | CorrectionKind
Kind = Literal["percentiles", "categories", "survival"]


class Request(NamedTuple):
    """The arguments of `Fit.predictive_check`."""

    simulations: int
    bins: int | Sequence[float]
    prediction_corrected: Correction
    by: By | None
    against: str
    kind: Kind | None
    lloq: float | None
    key: PRNGKeyArray | int
    progress: bool


class Check(NamedTuple):
    """Of one endpoint in one stratum."""

    endpoint: Any  # None if there is only one
    stratum: str
    kind: Kind
    table: pd.DataFrame
    x: np.ndarray  # of each observation
    values: np.ndarray  # after any correction
    failed: float  # the share of the simulated values that are missing


def _bins(time: np.ndarray, bins: int | Sequence[float]) -> np.ndarray:
    """Each time's bin. A number asks for clusters, by Ward's rule on the root of time, since samples thin out."""
    if not isinstance(bins, int):
        return np.searchsorted(np.asarray(bins), time, "right")
    if len(np.unique(time)) <= 2 * bins:
        return np.unique(time, return_inverse=True)[1]
    root = np.sqrt((time - time.min()) / np.ptp(time))
    # Start from a fine grid, and join the two neighbours that add least to the sum of squares, until `bins` remain.
    number = np.unique(np.round(max(500, 4 * bins) * root), return_inverse=True)[1]
    while number.max() >= bins:
        counts = np.bincount(number)
        cost = np.diff(np.bincount(number, root) / counts) ** 2 / (1 / counts[:-1] + 1 / counts[1:])
        sparse = np.minimum(counts[:-1], counts[1:]) < len(time) / (5 * bins)  # too few for percentiles: joined first
        number -= number > np.lexsort((cost, ~sparse))[0]
    return number


def _corrected(values: np.ndarray, typical: np.ndarray, kind: CorrectionKind) -> np.ndarray:
    """The values of one bin, moved to its median PRED. The last axis is that of the rows."""
    if kind == "difference":
        return values + np.median(typical) - typical
    usable = typical > 1e-9 * np.max(typical)  # before a first dose there is nothing to scale
    return values * np.divide(np.median(typical), typical, out=np.ones(len(typical)), where=usable)


def _kind_of(correction: Correction, diagnostics: Diagnostics, rows: np.ndarray) -> CorrectionKind | None:
    """A ratio has no meaning for logarithms, nor for any other value that changes its sign."""
    if not correction:
        return None
    if isinstance(correction, str):
        return correction
    typical = diagnostics.table.PRED.to_numpy()[rows]
    signed = np.min(typical) < -1e-6 * np.max(np.abs(typical))
    if signed or np.mean(diagnostics.logarithmic[rows]) > 0.5:
        return "difference"
    return "ratio"


def _time_after_dose(diagnostics: Diagnostics) -> np.ndarray:
    """Before a subject's first dose it is zero."""
    data = diagnostics.problem.data
    records, periods, rows = on_host(data), periods_of(data), diagnostics.rows
    if records.dosing is None:
        raise ValueError('These data have no doses, and so no time after dose. Use against="TIME".')
    last = np.maximum.accumulate(np.where(records.dosing.given, np.arange(len(records.time)), -1))[rows]
    return np.where(last >= periods.first[periods.of_rows[rows]], records.time[rows] - records.time[last], 0.0)


def _abscissa(diagnostics: Diagnostics, against: str) -> tuple[str, np.ndarray]:
    """Its name, and its value at each observation. A column TAD of the data is taken as it is."""
    columns = diagnostics.covariates | {name: diagnostics.table[name].to_numpy() for name in ("TIME", "PRED")}
    name = named(against, list(dict.fromkeys(["TIME", "TAD", "PRED", *columns])), "time or covariate")
    values = columns[name] if name in columns else _time_after_dose(diagnostics)
    if values.dtype == object:
        raise ValueError(f"{name} is text, so it has no axis. Use by={name!r}.")
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise ValueError(f"Subject {diagnostics.table.ID[row]} has an observation without {name}. Fill it in.")
    return name, values


def _kind_of_endpoint(diagnostics: Diagnostics, rows: np.ndarray, request: Request) -> Kind:
    values, is_stated = diagnostics.table.DV.to_numpy()[rows], diagnostics.undrawn[rows].all()
    if request.kind is not None:
        return request.kind
    if diagnostics.are_events(rows):
        return "survival"
    is_whole = (diagnostics.discrete[rows].all() or is_stated) and not np.any(values % 1)
    return "categories" if is_whole and len(np.unique(values)) <= MOST_LEVELS else "percentiles"


def _summary(statistic: str, values: np.ndarray) -> dict[str, Any]:
    """From its value in the data, and then in each simulation, on the last axis."""
    # One more draw falls between these order statistics with a probability of 95 %, whatever their number.
    lower, median, upper = np.nanpercentile(values[..., 1:], (2.5, 50, 97.5), axis=-1, method="weibull")
    columns = {"observed": values[..., 0], "lower": lower, "median": median, "upper": upper}
    return {"statistic": statistic} | {
        name: np.where(np.abs(x) < _BEYOND**0.5, x, np.nan)[()] for name, x in columns.items()
    }


def _share(happens: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.nanmean(np.where(np.isnan(values), np.nan, happens), axis=1)


def _censoring(diagnostics: Diagnostics, lloq: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each observation's side as in CENS, and its lower and upper limit."""
    table, (lower, upper) = diagnostics.table, diagnostics.limits
    side = table.CENS.to_numpy() if "CENS" in table else np.zeros(len(table), int)
    if lloq is None:
        return side, lower, upper
    return np.where(diagnostics.undrawn | (table.DV.to_numpy() < lloq), 1, side), np.maximum(lower, lloq), upper


def _binned(
    diagnostics: Diagnostics,
    rows: np.ndarray,
    endpoint_rows: np.ndarray,
    x: np.ndarray,
    draws: np.ndarray,
    request: Request,
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table for these `rows`, which are some of an endpoint's, and their observed values as a figure shows them."""
    observed, typical = (diagnostics.table[name].to_numpy() for name in ("DV", "PRED"))
    side, lower, upper = _censoring(diagnostics, request.lloq)
    correction = _kind_of(request.prediction_corrected, diagnostics, endpoint_rows)
    shown, bins, found = np.where(side > 0, lower, observed), _bins(x[rows], request.bins), []
    for number, each in enumerate(np.unique(bins)):
        own = rows[bins == each]
        values = np.vstack([shown[own], draws[:, own]])
        if request.kind == "categories":
            levels = np.unique(observed[endpoint_rows])
            statistics = {f"DV = {level_name(level)}": _share(values == level, values) for level in levels}
        else:
            beyond = {BELOW: (1, values[1:] < lower[own]), ABOVE: (-1, values[1:] > upper[own])}
            shares = {
                name: _share(np.vstack([side[own] == sign, simulated]), values)
                for name, (sign, simulated) in beyond.items()
                if np.any(side[endpoint_rows] == sign) or (sign > 0 and request.lloq is not None)
            }
            sides = np.vstack([side[own], 1 * beyond[BELOW][1] - beyond[ABOVE][1]])
            values[1:] = np.clip(values[1:], lower[own], upper[own])
            if correction is not None:  # a corrected limit means nothing, so a censored value keeps only its rank
                values = np.where(sides == 0, _corrected(values, typical[own], correction), -sides * _BEYOND)
            shown[own] = np.where(np.abs(values[0]) < _BEYOND, values[0], np.nan)
            statistics = dict(
                zip(PERCENTILES, np.nanpercentile(values, list(PERCENTILES.values()), axis=1), strict=True)
            )
            statistics |= shares
        place = {"bin": number, "x": np.median(x[own]), "from": x[own].min(), "to": x[own].max(), "count": len(own)}
        found += [place | _summary(name, each) for name, each in statistics.items()]
    return pd.DataFrame(found).astype({"observed": float}), shown[rows]


def _survival_table(observed: FollowUp, simulated: FollowUp, subjects: np.ndarray) -> pd.DataFrame:
    """`count` is the number at risk."""
    time = observed.time[subjects]
    at = np.linspace(0, time.max(), _SURVIVAL_TIMES)
    studies = [observed, *(FollowUp(*each) for each in zip(*simulated, strict=True))]
    curves = np.column_stack([kaplan_meier(FollowUp(*(column[subjects] for column in each)), at) for each in studies])
    place = {"bin": np.arange(len(at)), "x": at, "from": at, "to": at, "count": np.sum(time[:, None] >= at, axis=0)}
    return pd.DataFrame(place | _summary("survival", curves))


def _require_draws(draws: Callable[[], np.ndarray], diagnostics: Diagnostics, rows: np.ndarray) -> None:
    """A likelihood that a control stream states cannot be drawn from."""
    stated = rows[diagnostics.undrawn[rows]]
    try:
        is_drawn = not np.isnan(draws()[:, stated]).all(axis=0).any()
    except TypeError:
        if not len(stated):
            raise
        is_drawn = False
    if not is_drawn:
        raise TypeError(
            "Y is a likelihood, so a predictive check needs code that draws DV, under IF (ICALL.EQ.4). For censored "
            'values, set F_FLAG only where ICALL.NE.4, and give `lloq`. For events in time, give kind="survival".'
        )


def _checks(diagnostics: Diagnostics, request: Request, shown: Progress) -> Iterator[Check]:
    table, (name, x) = diagnostics.labelled_table, _abscissa(diagnostics, request.against)
    strata = strata_of(request.by, diagnostics.covariates, table.ID.tolist())
    endpoints = table.groupby("ENDPOINT", sort=False).indices if "ENDPOINT" in table else {None: np.arange(len(table))}
    draws = functools.cache(lambda: diagnostics.simulations(request.simulations, request.key, shown))
    for endpoint, rows in endpoints.items():
        kind = _kind_of_endpoint(diagnostics, rows, request)
        if kind == "survival":
            if name != "TIME" and len(endpoints) == 1:
                raise ValueError(f"A Kaplan-Meier curve runs over TIME, not over {name}. Use `by` for a covariate.")
            first, observed, simulated = follow_ups(diagnostics, rows, request.simulations, request.key, shown)
            for stratum, members in strata.items():
                if len(subjects := np.flatnonzero(np.isin(first, members))):
                    yield Check(
                        endpoint, stratum, kind, _survival_table(observed, simulated, subjects), x[:0], x[:0], 0.0
                    )
            continue
        _require_draws(draws, diagnostics, rows)
        for stratum, members in strata.items():
            if len(own := np.intersect1d(rows, members)):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", RuntimeWarning)  # of bins in which all failed, which is reported
                    found, values = _binned(diagnostics, own, rows, x, draws(), request._replace(kind=kind))
                yield Check(endpoint, stratum, kind, found, x[own], values, np.isnan(draws()[:, own]).mean())


def checks_of(diagnostics: Diagnostics, request: Request) -> list[Check]:
    if isinstance(request.prediction_corrected, str):
        choice("prediction_corrected", request.prediction_corrected, get_args(CorrectionKind))
    if request.kind is not None:
        choice("kind", request.kind, get_args(Kind))
    count("simulations", request.simulations, 2)
    bins = count("bins", request.bins) if np.ndim(request.bins) == 0 else np.sort(request.bins).tolist()
    with Progress(request.progress) as shown:
        shown.text = "compiling"
        return list(_checks(diagnostics, request._replace(bins=bins), shown))


def table_of(checks: list[Check]) -> pd.DataFrame:
    frames = []
    for check in checks:
        labels = {"ENDPOINT": check.endpoint, "stratum": check.stratum or None}
        labels = {name: label for name, label in labels.items() if label is not None}
        frames.append(check.table.assign(**labels)[[*labels, *check.table.columns]])
    return pd.concat(frames, ignore_index=True)
