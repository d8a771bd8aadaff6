"""An interval through `diffrax.diffeqsolve`. With `ForwardMode`, this is the `forward` method."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core.status import Status, code, flag
from .._core.trees import select, stop_gradient
from .._solvers.types import BoolScalarLike, RealScalarLike
from .control import StepControlState, assess_step, before_root
from .field import Interval, Probed
from .flow import Flow
from .options import Options
from .resolution import longest_step
from .stepping import Progress, StepLog, StopConditions, locate_end
from .terms import IntervalTerm, ProbedTerm, Step
from .tolerance import perturbed_probe

SolverWrapper = Callable[[diffrax.AbstractSolver], diffrax.AbstractSolver]


class _StepSizeController(diffrax.AbstractStepSizeController):
    """The step control of `control.py`, or the user's controller, within the limits of `resolution.py`."""

    term: IntervalTerm
    control: StepControlState
    options: Options

    def wrap(self, direction: ArrayLike) -> "_StepSizeController":
        return self

    def _limited(self, t0: RealScalarLike, t1: RealScalarLike) -> RealScalarLike:
        longest = longest_step(self.term.interval, self.term.fraction(t0), self.control.clock, self.options)
        if longest is None:
            return t1
        return jnp.minimum(t1, t0 + longest)

    def init(
        self,
        terms: PyTree,
        t0: RealScalarLike,
        t1: RealScalarLike,
        y0: PyTree,
        dt0: Any,
        args: PyTree,
        func: Callable[..., PyTree],
        error_order: Any,
    ) -> tuple[RealScalarLike, PyTree]:
        end, inner_state = t0 + dt0, None
        if self.options.controller is not None:
            end, inner_state = self.options.controller.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return self._limited(t0, end), (self.control.sizes, inner_state)

    def adapt_step_size(
        self,
        t0: RealScalarLike,
        t1: RealScalarLike,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Any,
        controller_state: PyTree,
    ) -> tuple[BoolScalarLike, RealScalarLike, RealScalarLike, BoolScalarLike, PyTree, diffrax.RESULTS]:
        sizes, inner_state = controller_state
        jumped, result = False, diffrax.RESULTS.successful
        if self.options.controller is not None:
            accept, start, end, jumped, inner_state, result = self.options.controller.adapt_step_size(
                t0, t1, y0, y1_candidate, args, y_error, error_order, inner_state
            )
        else:
            t0, t1 = stop_gradient((t0, t1))
            term, control = self.term, self.control._replace(sizes=sizes)
            step = Step(y1_candidate, y_error, None, True)
            decision = assess_step(
                term.interval, term.fraction(t0), term.fraction(t1), y0, step, error_order, control, None, self.options
            )
            accept, sizes = decision.accept, decision.sizes
            start = jnp.where(accept, t1, t0)
            end = start + before_root(decision.dt, start, control.approach)
        return accept, start, self._limited(start, end), jumped, (sizes, inner_state), result


def clock_of(interval: Interval) -> tuple[Array, Array]:
    """The start and the span of a clock in real time, which is what controllers expect, but without derivatives."""
    t0, length = stop_gradient((interval.t0, interval.length))
    return jnp.where(length > 0, t0, 0.0), jnp.where(length > 0, length, 1.0)


def run_diffeqsolve(
    term: IntervalTerm,
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractStepSizeController,
    adjoint: diffrax.AbstractAdjoint,
    reach: Array,
    y: PyTree,
    dt: Array,
    options: Options,
) -> tuple[PyTree, Any, Array]:
    """The state at the fraction `reach` of the term's clock, diffrax's solution, and a status."""
    if isinstance(options.controller, diffrax.ConstantStepSize):
        dt = jnp.asarray(options.dt0)
    else:
        dt = jnp.where(dt > 0, dt, 0.1 * term.span)
    solution: Any = diffrax.diffeqsolve(
        term,
        solver,
        term.start,
        term.start + reach * term.span,
        jnp.where(stop_gradient(term.interval.length) > 0, jnp.minimum(dt, term.span), term.span),
        y,
        saveat=diffrax.SaveAt(t1=True, controller_state=isinstance(controller, _StepSizeController)),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=options.max_steps,
        throw=False,
    )
    end = jax.tree.map(lambda ys: ys[0], solution.ys)
    status = flag(code(Status.SUCCESS), solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS)
    status = flag(status, solution.result != diffrax.RESULTS.successful, Status.STEP_COLLAPSED)
    return end, solution, flag(status, ~jnp.all(jnp.isfinite(jax.tree.leaves(end)[0])), Status.NOT_FINITE)


def _integrate_by(
    solver: diffrax.AbstractSolver,
    wrap: SolverWrapper | None,
    interval: Interval,
    start: Progress,
    goal: Array,
    options: Options,
    adjoint: diffrax.AbstractAdjoint,
) -> Progress:
    """One call of `diffeqsolve`, with its counts and its status added to the step control."""
    _, y, control = start
    term = ProbedTerm.of(interval, solver, *clock_of(interval))
    goal = jnp.where(control.status == 0, goal, 0.0)
    first = Probed(y, perturbed_probe(control.probe, y, control.sizes, solver, options))
    step_controller = stop_gradient(_StepSizeController(term, control, options))
    if wrap is not None:
        solver = wrap(solver)
    end, solution, status = run_diffeqsolve(term, solver, step_controller, adjoint, goal, first, control.dt, options)
    accepted, rejected = (solution.stats[f"num_{kind}_steps"].astype(jnp.int32) for kind in ("accepted", "rejected"))
    # diffrax does not report its last step size, so the next interval starts a little above the mean of this one.
    covered = goal * stop_gradient(interval.length)
    dt = jnp.where(accepted > 1, 1.2 * covered / jnp.maximum(accepted, 1), jnp.maximum(control.dt, 1.2 * covered))
    accepted, rejected = control.accepted + accepted, control.rejected + rejected
    spent = accepted + rejected - control.excused > options.max_steps
    status = flag(flag(control.status, True, status), spent, Status.MAX_STEPS)
    s, end = select(status == 0, (start.s + goal, end), (jnp.zeros(()), first))
    control = control._replace(dt=dt, probe=stop_gradient(end.probe), sizes=stop_gradient(solution.controller_state[0]))
    return Progress(s, end.state, control._replace(accepted=accepted, rejected=rejected, status=status))


def integrate_with_diffrax(
    interval: Interval,
    y: Array,
    control: StepControlState,
    goal: Array,
    options: Options,
    adjoint: diffrax.AbstractAdjoint,
    wrap: SolverWrapper | None = None,
) -> Progress:
    """The interval as far as the fraction `goal`, by the solver in use. Any other has no distance to go."""
    progress = Progress(jnp.zeros(()), y, control)
    for solver_index, solver in enumerate(options.solvers):
        own_goal = jnp.where(control.solver_index == solver_index, goal, 0.0)
        progress = _integrate_by(solver, wrap, interval, progress, own_goal, options, adjoint)
    return progress


class DiffraxForward(Flow):
    def integrate(
        self,
        interval: Interval,
        start: Progress,
        goal: Array,
        options: Options,
        step_log: StepLog,
        stop_conditions: StopConditions,
    ) -> tuple[Progress, StopConditions, StepLog]:
        goal, control, stop_conditions = locate_end(interval, start, goal, options, stop_conditions)
        end = integrate_with_diffrax(interval, start.y, control, goal, options, diffrax.ForwardMode())
        return end, stop_conditions, step_log
