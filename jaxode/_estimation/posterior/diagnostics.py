"""The summary of the draws, and what they say about convergence.

R-hat and the effective sample sizes are blackjax's: rank-normalised and over split chains, after Vehtari, Gelman,
Simpson, Carpenter and Bürkner (Bayesian Anal. 16, 667, 2021). The limits here are those that they recommend.
"""

import jax
import numpy as np
import pandas as pd
from blackjax import diagnostics
from jaxtyping import Array, Float

from ..._core.status import Status
from ..._model.data import counted
from .measure import listed
from .nuts import MAX_TREE_DEPTH, Record

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 100  # for each chain
_FEWEST_DRAWS = 8  # in a chain, for each half to have two pairs of autocorrelations
_MOST_AT_FULL_DEPTH = 0.01  # the share of trajectories that may be cut short without a note


@jax.jit
def _convergence(values: Float[Array, "chains draws names"]) -> list[Array]:
    return [jax.vmap(each, 2)(values) for each in (diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail)]


@np.errstate(all="ignore")
def table_of(values: Float[np.ndarray, "chains draws names"], names: list[str]) -> pd.DataFrame:
    pooled = pd.DataFrame(values.reshape(-1, len(names)), columns=names)
    lower, median, upper = pooled.quantile([0.025, 0.5, 0.975]).to_numpy()
    r_hat = ess_bulk = ess_tail = np.nan
    if values.shape[1] >= _FEWEST_DRAWS:
        r_hat, ess_bulk, ess_tail = jax.device_get(_convergence(values))
    columns = {"mean": pooled.mean(), "sd": pooled.std(), "lower": lower, "median": median, "upper": upper}
    table = pd.DataFrame(columns | {"r_hat": r_hat, "ess_bulk": ess_bulk, "ess_tail": ess_tail})
    return table.rename_axis("parameter")


def notes_on_convergence(table: pd.DataFrame, chains: int, draws: int) -> list[str]:
    """There are none if the chains have converged."""
    if draws < _FEWEST_DRAWS:
        return ["There are too few draws to tell whether the chains have converged. Raise `draws`."]
    notes, names = [], np.array(table.index)
    r_hat, ess = table["r_hat"].to_numpy(), table[["ess_bulk", "ess_tail"]].to_numpy().min(axis=1)
    if (disagree := ~(r_hat <= _LARGEST_R_HAT)).any():
        notes.append(
            f"The chains disagree about {listed(names[disagree].tolist())}: R-hat reaches {r_hat.max():.4f}, and "
            f"should be at most {_LARGEST_R_HAT}. Raise `warmup` and `draws`. If that does not help, the posterior may "
            "have several modes, or be improper: compare the chains, and narrow `priors` or `bounds`."
        )
    if (scarce := ~(ess >= _LEAST_ESS * chains)).any():
        notes.append(
            f"The draws of {listed(names[scarce].tolist())} are worth as few as {ess.min():.0f} independent ones, "
            f"where {_LEAST_ESS * chains} are needed to trust the quantiles and R-hat. Raise `draws`."
        )
    return notes


def notes_on_trajectories(records: Record) -> list[str]:
    notes, total = [], counted(records.status.size, "iteration")
    if records.diverging.any():
        notes.append(
            f"{records.diverging.sum():,} of {total} diverged, so the draws may miss a narrow part of the posterior. "
            "Raise `target_acceptance` to 0.95 or more, or give narrower `priors`."
        )
    if records.status.any():
        commonest = Status(int(np.bincount(records.status[records.status > 0]).argmax()))
        notes.append(
            f"In {np.count_nonzero(records.status):,} of {total} a solve failed, and that point was rejected. The "
            f"draws leave out all parameters at which solves fail. The commonest cause: {commonest.message}"
        )
    if np.mean(cut_short := records.n_steps >= 2**MAX_TREE_DEPTH - 1) > _MOST_AT_FULL_DEPTH:
        notes.append(
            f"{cut_short.sum():,} of {total} took the most steps allowed. That is slow, and a sign of parameters which "
            "the data determine only in combination. Fix some, or give narrower `priors`."
        )
    return notes
