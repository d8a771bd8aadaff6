"""Data sets that ship with jaxode."""

from importlib import resources

from .._formats.tables.read import read_data
from .._model.data import Data

__all__ = ["theophylline"]


def theophylline() -> Data:
    """Serum theophylline in 12 subjects, at 11 times each after one oral dose.

    TIME is in hours, AMT in mg (the dose per kg times the weight), DV in mg/L and the covariate WT in kg.

    The study is Robert Upton's, reported by Boeckmann, Sheiner and Beal, *NONMEM Users Guide: Part V* (1994). The
    values are those of `Theoph` in R's `datasets` package.
    """
    with resources.files(__name__).joinpath("theophylline.csv").open("rb") as file:
        return read_data(file)
