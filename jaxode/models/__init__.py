"""Ready-made models: the usual pharmacokinetic ones, and those of the papers that jaxode implements."""

from ._almquist import almquist, almquist_design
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

__all__ = [
    "HIV",
    "PKPD",
    "Linear",
    "LotkaVolterra",
    "OneCompartment",
    "OneCompartmentOral",
    "ThreeCompartment",
    "ThreeCompartmentOral",
    "TwoCompartment",
    "TwoCompartmentOral",
    "almquist",
    "almquist_design",
]
