"""The flow that each value of `derivative` names."""

import math

from .adjoint import ContinuousAdjoint
from .backsolve import Backsolve
from .flow import Flow
from .forward import DiffraxForward
from .linear import Linear
from .options import Options
from .reverse import DiffraxReverse
from .tangent import Sensitivity, Tangent
from .tape import DiscreteAdjoint

# With more parameters than this, the tape is the faster. `benchmarks/` measures where the two cross.
_MOST_TANGENTS = 6
_MOST_TANGENTS_IF_LINEAR = 24  # its reverse mode takes an exponential for each interval, and not one for all


class _Automatic(DiscreteAdjoint):
    def builds_jacobian(self, parameters: int) -> bool:
        return parameters <= _MOST_TANGENTS


FLOWS: dict[str, Flow] = {
    "auto": _Automatic(),
    "tangent": Tangent(),
    "tape": DiscreteAdjoint(),
    "sensitivity": Sensitivity(),
    "adjoint": ContinuousAdjoint(),
    "forward": DiffraxForward(),
    "reverse": DiffraxReverse(),
    "backsolve": Backsolve(),
}


def flow_of(options: Options) -> Flow:
    """For the exact flow of a linear model, `derivative` only chooses between forward and reverse mode."""
    flow = FLOWS[options.derivative]
    if not options.linear:
        return flow
    if options.derivative == "auto":
        return Linear(_MOST_TANGENTS_IF_LINEAR)
    return Linear(math.inf if flow.builds_jacobian(1) else 0)
