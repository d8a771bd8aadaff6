"""Ready-made models: the usual pharmacokinetic ones, and those of the papers that jaxode implements."""

from ._almquist import almquist, almquist_design
from ._hybrid import KaschekPKPD, Switching
from ._melicher import HIV, Linear
from ._pharmacokinetics import (
    OneCompartment,
    OneCompartmentOral,
    ThreeCompartment,
    ThreeCompartmentOral,
    TwoCompartment,
    TwoCompartmentOral,
)
from ._rackauckas import PKPD, LotkaVolterra
from ._stiff import POLLU, Brusselator, Robertson, RobertsonDAE

__all__ = [
    "HIV",
    "PKPD",
    "POLLU",
    "Brusselator",
    "KaschekPKPD",
    "Linear",
    "LotkaVolterra",
    "OneCompartment",
    "OneCompartmentOral",
    "Robertson",
    "RobertsonDAE",
    "Switching",
    "ThreeCompartment",
    "ThreeCompartmentOral",
    "TwoCompartment",
    "TwoCompartmentOral",
    "almquist",
    "almquist_design",
]
