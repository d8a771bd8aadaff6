"""A `Posterior` from the records of the chains."""

import numpy as np
import pandas as pd

from ..._model.data import counted
from .chains import Plan
from .diagnostics import notes_on_convergence, notes_on_trajectories, table_of
from .nuts import Record
from .result import Posterior


def _of_one_length(chains: dict[int, Record]) -> tuple[list[int], Record]:
    """The numbers of the chains, and their records side by side. Interrupted ones are cut where most draws remain."""
    lengths = {number: len(chain.status) for number, chain in chains.items()}
    length = max(lengths.values(), key=lambda cut: cut * sum(each >= cut for each in lengths.values()))
    numbers = [number for number in chains if lengths[number] >= length]
    columns = zip(*(chains[number] for number in numbers), strict=True)
    return numbers, Record(*(np.stack([each[:length] for each in column]) for column in columns))


def assemble(names: list[str], chains: dict[int, Record], plan: Plan, notes_on_priors: list[str]) -> Posterior:
    numbers, records = _of_one_length(chains)
    length = records.status.shape[1]
    index = pd.MultiIndex.from_product([numbers, range(length)], names=["chain", "draw"])
    table = table_of(records.values, names)
    doubts = notes_on_convergence(table, len(numbers), length)
    if len(index) < plan.chains * plan.draws:
        doubts.insert(0, f"Sampling was interrupted after {counted(length, 'draw')} in each chain.")
    statistics = {name: column for name, column in records._asdict().items() if name not in ("values", "status")}
    return Posterior(
        draws=pd.DataFrame(records.values.reshape(-1, len(names)), index=index, columns=names),
        table=table,
        converged=not doubts,
        divergences=int(records.diverging.sum()),
        failed_solves=int(np.count_nonzero(records.status)),
        notes=[*doubts, *notes_on_trajectories(records), *notes_on_priors],
        _statistics=statistics | {"failed_solve": records.status != 0},
    )
