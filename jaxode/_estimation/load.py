"""`load_fit`."""

import dataclasses
import os
from pathlib import Path

import jax
import numpy as np

from .._core.archive import read_archive
from .._model.covariate_effects import effect_settings, terms_in
from .._model.parameters import labels_of, parameters, with_array_parameters
from .._model.population import Target
from .._studies.covariates import with_terms
from .fitting.coordinates import coordinates_of
from .fitting.storage import fit_from
from .result import Fit


def _with_saved_effects(model: Target, fit: Fit, path: str | os.PathLike[str]) -> Target:
    saved, own = terms_in(fit.settings), terms_in(effect_settings(model))
    for term in own:
        if term[:5] not in [each[:5] for each in saved]:
            raise ValueError(
                f"{path} has no {term.form} effect of {term.covariate} on {term.parameter} with the reference "
                f"{term.reference}. Give the model without its effects: the file has them."
            )
    missing = [term for term in saved if term[:5] not in [each[:5] for each in own]]
    return with_terms(model, missing, [0.0 for term in missing for _ in term.labels])


def load_fit(path: str | os.PathLike[str], model: Target | None = None) -> Fit:
    """Read a fit that `Fit.save` or a checkpoint wrote. Nothing in the file is run.

    Args:
        path: The file.
        model: The model or population that was fitted, at any values. The file supplies the effects of `add_effect`.
            Without a model, all tables and the data load, but `Fit.model` is None.

    Returns:
        The `Fit`, with its data.
    """
    fit = Fit(**vars(fit_from(Path(path), *read_archive(Path(path)))))
    if model is None:
        return fit
    model = _with_saved_effects(with_array_parameters(model), fit, path)
    labels, saved = labels_of(parameters(model)), fit.table.index.tolist()
    if sorted(labels) != sorted(saved):
        differing = ", ".join(sorted(set(labels) ^ set(saved))[:10])
        raise ValueError(
            f"{path} is a fit of {fit.settings['model']}, whose parameters differ in {differing}. Give that model."
        )
    restored = coordinates_of(model, labels, {}).target(fit.table.estimate[labels].to_numpy())
    restored = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, restored)
    return dataclasses.replace(fit, model=restored)
