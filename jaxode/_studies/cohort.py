"""`Cohort`. The modules behind its methods load pandas, so they are imported on use."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.isolation import on_the_host
from .._core.progress import Progress
from .._core.trees import is_traced
from .._evaluation.problem import problem_without_likelihood
from .._evaluation.subjects import prepared
from .._flows.options import SolveOptions
from .._model.data import Data, counted, subject_count
from .._model.population import Target
from .._model.values import with_values
from .._population.estimator import key_data
from .steady_state import at_steady_state

if TYPE_CHECKING:
    import pandas as pd

    from .members import Members

Since = Literal["first dose", "last dose"]
_EXPOSURE_RTOL = 1e-10  # Tmax has about three digits fewer than the curve


class Cohort:
    """The subjects of a data set or of a design, each with its own random effects. Its methods give data frames.

    Each table has ID, and ARM if the data have one. With neither `etas` nor `key`, the subjects are typical.

    Args:
        target: A model or a population.
        data: The records, such as those of `study`.
        etas: Each subject's random effects, as for `predict`. `Fit.cohort` gives those of a fit.
        key: A seed or a PRNG key. The observations are then drawn, as by `simulate`, and so are effects that `etas`
            does not give.
        estimates: Rows of parameters, from `Fit.sample_estimates` or `Fit.bootstrap`. Each row gives a study of its
            own, with new draws, and the tables get its label in a column `sample`.
        progress: Whether to show progress on standard error.
        options: The solve options. With `throw=False`, a subject that fails has NaN.

    Example:
        >>> design = jo.study(jo.Dose("central", 0, 100, interval=24, steady_state=1))
        >>> print(jo.Cohort(jo.models.OneCompartment(cl=4.0), design).exposure(0, 24).AUC.round(6).tolist())
        [25.0]
    """

    def __init__(
        self,
        target: Target,
        data: Data,
        *,
        etas: Any = None,
        key: PRNGKeyArray | int | None = None,
        estimates: "pd.DataFrame | None" = None,
        progress: bool = True,
        **options: Unpack[SolveOptions],
    ) -> None:
        if is_traced((target, data)):
            raise TypeError("A `Cohort` works on the host. Inside `jit` or `vmap`, use `simulate` or `predict`.")
        if estimates is not None and not (hasattr(estimates, "iterrows") and len(estimates)):
            raise TypeError("`estimates` is a data frame with a row for each set. For one set, use `with_values`.")
        problem_without_likelihood(target, data, options)
        self._target, self._data, self._options = prepared(target, data), data, options
        self._etas, self._estimates, self._progress = etas, estimates, progress
        self._longest = data._longest  # part of what decides the draws, which other records must not change
        self._key = None if key is None else jax.random.wrap_key_data(key_data(key))

    def __repr__(self) -> str:
        kind = "given" if self._etas is not None else "zero" if self._key is None else "drawn"
        samples = "" if self._estimates is None else f", under {counted(len(self._estimates), 'set')} of parameters"
        return f"Cohort: {counted(subject_count(self._data), 'subject')} with {kind} random effects{samples}"

    def _table(self, name: str, make: "Callable[[Members], pd.DataFrame]", **defaults: Any) -> "pd.DataFrame":
        import pandas as pd

        from .members import members_of

        options: Any = defaults | self._options
        with on_the_host(), Progress(self._progress) as shown:
            shown.text = name
            if self._estimates is None:
                return make(
                    members_of(
                        problem_without_likelihood(self._target, self._data, options),
                        self._etas,
                        self._key,
                        self._longest,
                    )
                )
            frames = []
            for number, (label, row) in enumerate(self._estimates.iterrows()):
                shown.text = f"{name}, sample {number + 1} of {len(self._estimates)}"
                problem = problem_without_likelihood(with_values(self._target, row), self._data, options)
                key = None if self._key is None else jax.random.fold_in(self._key, number)
                frames.append(make(members_of(problem, self._etas, key, self._longest)))
                frames[-1].insert(0, "sample", [label] * len(frames[-1]))  # pyright: ignore[reportArgumentType]
            return pd.concat(frames, ignore_index=True)

    def parameters(self, *, by_record: bool = False) -> "pd.DataFrame":
        """Each subject's parameters, its random effects as `eta[name]`, and its covariates.

        They are those at its first observation. Where they change with time, `by_record` gives them on every record.
        """
        from .members import parameter_table

        return self._table("parameters", lambda members: parameter_table(members, by_record))

    def observations(self) -> "pd.DataFrame":
        """For each observation: TIME, the true value IPRED, DV, and the covariates. With a `key`, DV is drawn."""
        from .members import observation_table

        return self._table("observations", observation_table)

    def curves(
        self,
        times: ArrayLike | Sequence[float] | None = None,
        *,
        since: Since | None = None,
        endpoint: str | int | Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """The prediction IPRED and the states at any `times`; at that of a dose, just after it.

        By default the times are a fine grid over each subject's records. `since` and `endpoint` are as for `exposure`.
        """
        from .time_courses import curve_table

        return self._table("curves", lambda members: curve_table(members, times, since, endpoint))

    def exposure(
        self,
        start: float | None = None,
        end: float | None = None,
        *,
        above: float | None = None,
        of: str | Callable[[Any, Any, Any], Any] | None = None,
        since: Since | None = None,
        endpoint: str | int | Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """AUC, CMAX, TMAX, CMIN, and TROUGH, which is the value at `end` before any dose there.

        Args:
            start: By default, each subject's own.
            end: By default, each subject's last record. It may be infinite.
            above: A level. It adds the column TIME_ABOVE.
            of: In place of the prediction: a state, a variable of a control stream, or a function `(model, t, y)`.
            since: `"first dose"` or `"last dose"`, to count all times from each subject's own.
            endpoint: One of several, by default all. For a control stream it may also be values of data items, as in
                `{"FLAG": 2}`.
        """
        from .time_courses import exposure_table

        if above is not None and np.ndim(above):
            raise TypeError("`above` is one level. Call `exposure` once for each.")
        level = None if above is None else float(above)
        return self._table(
            "exposure",
            lambda members: exposure_table(members, start, end, since, level, of, endpoint),
            rtol=_EXPOSURE_RTOL,
        )

    def at_steady_state(self, interval: float) -> "Cohort":
        """The same subjects, who take their last dose every `interval`, for ever. One of those is at time zero."""
        if not 0 < interval < np.inf:
            raise ValueError(f"`interval` must be a positive time, not {interval!r}.")
        cohort = copy.copy(self)
        cohort._data = at_steady_state(
            problem_without_likelihood(self._target, self._data, self._options), float(interval)
        )
        return cohort
