"""What step control knows at the start of a solve, and what a jump changes in that."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.callbacks import STEP_CONTROL
from .._core.trees import is_traced, select_leaves, stop_gradient
from .._flows.control import StepControlState
from .._flows.field import Field, Interval, Probed, Vector, along_probe, generic_direction, probe_change
from .._flows.firing import Root
from .._flows.options import Options
from .._flows.resolution import TimeScales
from .._flows.roots import TRIGGER, kinds_of
from .._flows.tolerance import Sizes, absolute
from .._model.model import Guarded, Model
from .._solvers import dense
from .._solvers.linear import as_matrix, times
from .._solvers.runge_kutta import RungeKutta
from .ivp import IVP, Position, Stop
from .time_varying_model import dynamic_positions, initial_vector

# The stiff solver's error estimate is the more cautious, and each decade of this costs it more steps.
_STIFF_DISPLACEMENT = 0.05


def _may_start_empty(model: Model) -> bool:
    """If not, the program is spared one more copy of `rhs`. A wrong guess costs a repetition, and no accuracy."""
    if isinstance(model, Guarded):
        return False
    with jax.ensure_compile_time_eval():
        values = jax.tree.leaves(model.initial())
    return not any(np.any(np.asarray(value)) for value in values if not is_traced(value))


def _assumed_sizes(ivp: IVP, field: Field) -> Vector:
    """A state's initial value. If that is zero, the largest initial value or dose, or else what `rhs` would add."""
    ivp, field = stop_gradient((ivp, field))
    t0, y, _ = ivp.start
    jumps = ivp.event_table.jumps
    amounts = [y]
    if jumps is not None:
        amounts.append(jumps.shift)
        if jumps.inflow is not None:
            amounts.append(jumps.inflow * ivp.span)
        if jumps.restart is not None:
            amounts.append(jumps.restart.y)

    def largest_of(values: Array) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0))

    def added() -> Array:
        fractions = np.linspace(0, 1, 200 if ivp.structure.pulses else 4)
        times = jnp.where(jnp.isfinite(t0), t0, 0.0) + ivp.span * fractions
        # A state with a loss reaches much less than its input times the whole span.
        return 1e-2 * ivp.span * largest_of(jax.vmap(lambda t: field.rhs(t, y))(times))

    largest = largest_of(jnp.concatenate([amount.ravel() for amount in amounts]))
    if jumps is None and _may_start_empty(field.model):
        largest = jnp.where(largest > 0, largest, added())
    return jnp.where(y != 0, jnp.abs(y), jnp.where(largest > 0, largest, 1.0))


def initial_control(ivp: IVP, field: Field, options: Options) -> StepControlState:
    """The step control at the start of a solve. The probe begins as the derivative of the initial state."""
    if options.linear:
        return StepControlState.start(jnp.zeros(0), None, None, False, options)._replace(status=ivp.report.status)
    t, structure = stop_gradient(ivp.start.t), ivp.structure
    probe = along_probe(lambda model, _: initial_vector(model, ivp.layout, t, STEP_CONTROL), field.model, None, None)
    sizes = clock = None
    if options.keeps_sizes:
        sizes = Sizes.start(_assumed_sizes(ivp, field), jnp.ones(ivp.layout.size), options)
    if (structure.pulses or structure.arguments) and options.controller is None:
        clock = TimeScales(ivp.span, t)
    control = StepControlState.start(probe, sizes, clock, structure.roots_read_states, options)
    return control._replace(status=ivp.report.status)


def with_displaced_probe(
    control: StepControlState, interval: Interval, y: Vector, options: Options
) -> StepControlState:
    """For an interval that starts from `y`. After a jump, the probe is displaced by the size of each state."""
    interval, y = stop_gradient((interval, y))
    signs = generic_direction(y.shape, 2)
    # The size of a state that is zero. Beside a tiny `rtol`, a given `atol` still stands for 1e-7 of it and no less.
    fraction = jnp.where(options.atol > 0, jnp.maximum(options.relative, 1e-7), options.relative)
    negligible = absolute(options, control.sizes) / fraction * signs
    weights = [1.0 if isinstance(solver, RungeKutta) else _STIFF_DISPLACEMENT for solver in options.solvers]
    if not isinstance(options.solvers[0], RungeKutta):
        # Trace species are often the fastest. A transient of theirs that is over long before the interval ends is left
        # out.
        rates = jax.jvp(lambda y: interval.rhs(0.0, y, flat=True), (y,), (negligible,))[1] / negligible
        decays = jnp.where(interval.is_infinite, 0.0, jnp.nan_to_num(rates) * interval.length)
        if interval.field.mass is None:
            negligible = negligible / (1 + (decays / 30) ** 2)
    due = control.disturbed & (interval.length > 0)
    weight = jnp.where(due, jnp.where(control.solver_index == 0, weights[0], weights[-1]), 0.0)
    probe = control.probe + weight * (jnp.abs(y) * signs + negligible)
    return control._replace(probe=_consistent_probe(interval, y, probe), disturbed=control.disturbed & ~due)


def _consistent_probe(interval: Interval, y: Vector, probe: Vector) -> Vector:
    """In a DAE, the probe with the same `M probe` that meets the linearised algebraic equations.

    A step would take it there too, but only a very short one where their Jacobian changes fast.
    """
    mass = interval.field.mass
    if mass is None:
        return probe

    def constraints(interval: Interval, y: Vector) -> Vector:
        return times(mass.algebraic, interval.rhs(0.0, y, flat=True))

    matrix = as_matrix(mass.matrix, len(y)) + jax.jacfwd(lambda y: constraints(interval, y))(y)
    correction = dense.solve(matrix, probe_change(constraints, interval, Probed(y, probe)))
    return jnp.where(jnp.all(jnp.isfinite(correction)), probe - correction, probe)


def _equations_change(ivp: IVP, record: Array) -> Array:
    """Whether covariates give the states other equations after this record than before it."""
    before, after = (stop_gradient(ivp.subject_model.at(ivp.in_force(each))) for each in (record, record + 1))
    if isinstance(before, Guarded) and isinstance(after, Guarded):
        pair = [jax.tree.leaves(model.probe_arguments()[0]) for model in (before, after)]
    else:
        dynamic = dynamic_positions(ivp.subject_model)
        positions = [position for position in dynamic if position in ivp.subject_model.varying]
        pair = [select_leaves(model, positions)[0] for model in (before, after)]
    return jnp.any(jnp.array([jnp.any(a != b) for a, b in zip(*pair, strict=True)], bool))


def control_after_jump(
    ivp: IVP,
    control: StepControlState,
    stop: Stop,
    interval: Interval,
    record: Array,
    is_record: Array,
    root: Root | None,
    before: Vector,
    after: Position,
) -> StepControlState:
    """A jump starts a transient, even one that changes nothing, since that still has a derivative."""
    if stop.jump is None and root is None and not ivp.subject_model.varying and after.y is before:
        return control
    before, (t, y, _) = stop_gradient((before, after))
    early = jnp.asarray(False)
    scheduled = ~is_record
    if stop.jump is not None:
        scheduled |= stop.jump.state >= 0
    if ivp.subject_model.varying:
        scheduled |= _equations_change(ivp, record)
    if root is not None:
        early = jnp.any(root.fired)
        scheduled = jnp.where(early, jnp.any(root.fired & (kinds_of(interval.field) == TRIGGER)), scheduled)
    event = scheduled | jnp.any(jnp.abs(y - before) > 1e-3 * jnp.abs(y))
    clock = control.clock
    if clock is not None:
        clock = clock._replace(disturbed=jnp.where(event | interval.is_infinite, t, clock.disturbed))
    return control._replace(disturbed=control.disturbed | event | early, clock=clock)
