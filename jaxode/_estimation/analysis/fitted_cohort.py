"""The subjects of a fit as a `Cohort`."""

from typing import Any

from ..._flows.options import SolveOptions
from ..._model.data import Data, id_in_arm
from ..._model.records import ARM
from ..._studies.cohort import Cohort
from ..fitting.record import FitRecord
from ..fitting.setup import fitted_model, fitted_solve_options


def fitted_cohort(fit: FitRecord, data: Data | None, progress: bool, given: SolveOptions) -> Cohort:
    data = fit.data if data is None else data
    if not isinstance(data, Data):
        raise TypeError(f"Expected `jaxode.Data`, not {type(data).__name__}. Use `study` or `read_data`.")
    etas = None
    if len(fit.etas.columns):
        arms = dict(data._records.features.categories).get(ARM, ())
        places = {id_in_arm(each, arm): i for arm in arms for i, each in enumerate(fit.etas.index)}
        places |= {each: i for i, each in enumerate(fit.etas.index)}
        for unknown in [each for each in data.ids if each not in places][:1]:
            raise ValueError(
                f"The fit has no subject {unknown}. Give `study` the fit's data as its `covariates`, or draw new "
                "subjects with `Cohort(fit.model, data, key=0)`."
            )
        etas = fit.etas.iloc[[places[each] for each in data.ids]].set_axis(data.ids)
    # A cohort has its own tolerance for each table.
    options: Any = {name: value for name, value in fitted_solve_options(fit).items() if name != "rtol"} | given
    return Cohort(fitted_model(fit), data, etas=etas, progress=progress, **options)
