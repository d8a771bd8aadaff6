"""A leg as a diffrax term, and single steps of any solver on it."""

from typing import Any, NamedTuple

import diffrax
import jax

from .._core.trees import frozen
from .field import Leg, Probed, probe_slope


class LegTerm(diffrax.AbstractTerm):
    """An equation on a clock that runs from `start` to `start + span` over the leg."""

    leg: Leg
    start: Any = 0.0
    span: Any = 1.0

    def fraction(self, clock: Any) -> Any:
        return (clock - self.start) / self.span

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.leg.slope(self.fraction(t), y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return (t1 - t0) / self.span * self.leg.length

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda x: x * control, vf)


class ProbedTerm(LegTerm):
    """The state's equation and the probe's. The latter's step must not inherit the derivatives of the times."""

    def vf(self, t: Any, y: Probed, args: Any) -> Probed:
        s = self.fraction(t)
        return Probed(self.leg.slope(s, y.state), probe_slope(self.leg, s, frozen(y)))

    def prod(self, vf: Probed, control: Any) -> Probed:
        return Probed(vf.state * control, vf.probe * frozen(control))


class Step(NamedTuple):
    y: Any
    error: Any  # None if the solver has no estimate
    interpolant: Any
    solved: Any  # false if the solver's own equations had no solution


def take_step(solver: diffrax.AbstractSolver, term: LegTerm, s0: Any, s1: Any, y: Any) -> Step:
    state = solver.init(term, s0, s1, y, None)
    y1, error, dense, _, result = solver.step(term, s0, s1, y, None, state, False)
    return Step(y1, error, solver.interpolation_cls(t0=s0, t1=s1, **dense), result == diffrax.RESULTS.successful)
