"""What the timeline asks of a way to cross one smooth interval.

A new one is a subclass in a file of its own. `methods.py` gives it a name, which `SolveOptions` lists for editors.
"""

import abc
from typing import ClassVar

from jaxtyping import Array, PyTree

from .field import Interval, Vector
from .options import Options
from .pullback import Adjoint, BackwardInterval
from .stepping import Progress, StepLog, StopConditions, Tape


class Flow(abc.ABC):
    """The solution over an interval, with its derivatives.

    Forward mode is JAX's own, through `integrate`. For reverse mode the timeline either builds the whole Jacobian in
    forward mode, or logs its intervals and calls `pull_back` on each, last to first.
    """

    serves_delays: ClassVar[bool] = False
    controls_tangents: ClassVar[bool] = False  # whether step control must see every tangent
    needs_interpolant: ClassVar[bool] = False  # whether `pull_back` evaluates the solution within steps

    @abc.abstractmethod
    def integrate(
        self,
        interval: Interval,
        start: Progress,
        goal: Array,
        options: Options,
        step_log: StepLog,
        stop_conditions: StopConditions,
    ) -> tuple[Progress, StopConditions, StepLog]:
        """Go from `start` to the fraction `goal` of the interval, or until one of the `stop_conditions` holds.

        Accepted steps are added to the `step_log`: the flow's own tape, a delay's history, or None.

        By the fraction `s`, the state has the derivative `interval.length * interval.slope(s, y)`. The `Progress` that
        is returned holds the fraction that was reached, and in its `control` the status, the counts of steps and the
        probe.

        Jumps of `rhs`, triggers and steady states are right only if the `stop_conditions` are honoured, and returned as
        they are at the end. A flow that steps by itself gets that from `locate_end`. One that only differentiates in
        its own way is a subclass of `Tangent` or `DiscreteAdjoint`.
        """

    def builds_jacobian(self, parameters: int) -> bool:
        """Whether a gradient by this many parameters comes from forward mode. If not, `pull_back` is needed."""
        return True

    def empty_tape(self, y: Vector, options: Options) -> Tape | None:
        """The `step_log` of a solve that will be pulled back."""
        return None

    def tape_state(self, tape: Tape | None, end: Progress, options: Options) -> PyTree:
        """What `pull_back` carries from one interval to the one before, after a solve has left this tape."""
        return None

    def pull_back(
        self, backward: BackwardInterval, adjoint: Adjoint, tape_state: PyTree, options: Options
    ) -> tuple[Adjoint, PyTree]:
        """From the adjoint at the end of an interval, that at its start, with the interval's share of the gradient."""
        raise NotImplementedError(f"{type(self).__name__} has forward mode only.")
