"""How a solve ended, and how a failure becomes an error, under `jit` or not."""

import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .isolation import isolated
from .loops import any_in_batch
from .trees import is_traced, stop_gradient

T = TypeVar("T")


class SolveError(RuntimeError):
    """A solve failed. Inside `jit`, JAX wraps the same message in a runtime error of its own."""


class Status(enum.IntEnum):
    """How a solve or an `estimate` ended. Results hold these as integer arrays: `solution.status == Status.SUCCESS`."""

    SUCCESS = 0
    MAX_STEPS = 1
    STEP_COLLAPSED = 2
    NOT_FINITE = 3
    BAD_TIME = 4
    BAD_DOSE = 5
    BAD_COMPARTMENT = 6
    BAD_LIKELIHOOD = 7
    BAD_DERIVATIVE = 8
    NO_MODE = 9
    STATE_LOST = 10
    SINGULAR = 11
    NO_STEADY_STATE = 12
    MAX_FIRINGS = 13
    BAD_DELAY = 14
    TIED_SWITCHES = 15
    STIFF = 16
    SLIDING = 17
    MAX_ITERATIONS = 18
    STALLED = 19
    BAD_START = 20
    NO_OBSERVATIONS = 21
    BAD_PROPORTIONS = 22

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.MAX_STEPS: (
        "The solver used all its steps. Raise `max_steps` or `max_step`, loosen `rtol`, or give an `atol` below which "
        'the states do not matter; if the model may be stiff, use solver="auto" or "rodas5p".'
    ),
    Status.STEP_COLLAPSED: (
        "The step size collapsed. The solution may grow without bound here, or the right-hand side may jump inside a "
        "callback or a loop. Check the parameter values, and declare such jumps as events. If a state is zero but for "
        "rounding, give an `atol`."
    ),
    Status.NOT_FINITE: (
        "The state or the right-hand side is NaN or infinite. Check the parameter values, and look in `initial` and "
        "`rhs` for a division by zero, or a root, power or logarithm of a negative number. In an SBML model, events "
        "may also trigger each other without end or be pending too often, or fast reactions have no equilibrium."
    ),
    Status.BAD_TIME: (
        "A time is NaN, runs backwards, or lies before the start. Sort the times, or give an earlier `t0`."
    ),
    Status.BAD_DOSE: (
        "A dose cannot be given. Its lag, rate or duration is negative or NaN; or it asks for a modelled rate "
        "(RATE = -1) or duration (RATE = -2) that the model's `routes` do not give; or it is at steady state, and its "
        "lag and duration together last over 16 intervals. Check `routes` and the dose."
    ),
    Status.BAD_PROPORTIONS: (
        "The proportions of the subpopulations are negative, or do not sum to 1. Bound their parameters, and let the "
        "last be 1 less the others."
    ),
    Status.BAD_COMPARTMENT: (
        "CMT names a compartment that the model does not have. Compartments count from 1, in the order in which "
        "`initial` or $MODEL lists the states; the index of a `Dose` counts from 0."
    ),
    Status.BAD_LIKELIHOOD: (
        "An observation's density is zero or NaN. Check that its standard deviation is positive there: a purely "
        "proportional error vanishes where the prediction is zero. Add an additive term, or leave the row out "
        "(MDV = 1). Under noise on a log scale, the prediction must be positive."
    ),
    Status.BAD_DERIVATIVE: (
        "The value is finite but its derivative is not. Look in `rhs` and `observe` for a function evaluated where "
        "it has no derivative, also in the branch of a `jnp.where` that is not taken, or for a power that overflows."
    ),
    Status.NO_MODE: (
        "The search for the random effects did not converge. Start nearer the data, or tighten `rtol` and `atol`."
    ),
    Status.STATE_LOST: (
        "Solved backwards, the state parted from the one solved forwards, so `backsolve` would give a wrong gradient. "
        'This is usual for models that decay. Use derivative="tape" or "adjoint".'
    ),
    Status.SINGULAR: (
        "The solver's matrix is singular, or its equations have no solution. In a DAE, check that the algebraic "
        "equations determine the algebraic states (index 1), that `initial` is near a solution of them, and that "
        "each has a row of zeros in `mass`."
    ),
    Status.NO_STEADY_STATE: (
        "No steady state was reached. A state may grow for ever, as an AUC does, or oscillate, or the doses may "
        "exceed what can be eliminated. Check the parameter values, or solve over a finite time with explicit doses."
    ),
    Status.MAX_FIRINGS: (
        "Triggers fired, or `rhs` switched, more often than `max_firings` allows. If the firings crowd towards one "
        "time, let the effect move the state away from the root, or smooth the jump; otherwise raise `max_firings`."
    ),
    Status.BAD_DELAY: (
        "A delay is not positive (SBML allows zero), or it reaches further back than the 4,095 steps that are kept. "
        "Check `delays`, or loosen `rtol` and `atol`."
    ),
    Status.TIED_SWITCHES: (
        "Two switches fall at one time, so `rhs` cannot tell which has passed, and there is no derivative by either "
        "time. Declare that time once, or declare neither: comparisons of the time in `rhs` are found without it."
    ),
    Status.STIFF: 'The model is stiff. Use solver="rodas5p".',
    Status.SLIDING: (
        "The right-hand side jumps at a threshold, and points towards it from both sides, so the state can neither "
        "cross it nor leave it. Replace the jump by a steep smooth function, such as `y / (y + small)` or `tanh`, or "
        "let two triggers switch on and off at different levels."
    ),
    Status.MAX_ITERATIONS: "The search used all its iterations. Raise `max_iterations`, or start again from `model`.",
    Status.STALLED: (
        "No step lowers the objective, though it has a slope. Tighten `rtol` and `atol`, or try other starts. If the "
        "objective has kinks, as under `Laplace` noise, use `fit`."
    ),
    Status.BAD_START: (
        "A starting value is not finite, lies outside its bounds or has no prior density, or a block of `Omega` is not "
        "positive definite. Start elsewhere."
    ),
    Status.NO_OBSERVATIONS: "There is no observation to fit. If the data were simulated, that solve may have failed.",
}


class Report(NamedTuple):
    """A status, with the record and the time that the solve had reached."""

    status: Array
    record: Array
    time: Array

    def then(self, later: "Report") -> "Report":
        """This report if it is a failure, otherwise the later one."""
        return Report(*(jnp.where(self.status != Status.SUCCESS, a, b) for a, b in zip(self, later, strict=True)))

    def unless(self, failed: ArrayLike, status: Status) -> "Report":
        return self._replace(status=flag(self.status, failed, status))


def success(time: ArrayLike = 0.0) -> Report:
    return Report(code(Status.SUCCESS), jnp.asarray(-1, jnp.int32), stop_gradient(jnp.asarray(time, float)))


def code(status: Status) -> Array:
    return jnp.asarray(int(status), jnp.int32)


def flag(current: Array, failed: ArrayLike, status: Status | Array) -> Array:
    """Set `status` where `failed`, without hiding an earlier failure."""
    new = code(status) if isinstance(status, Status) else status
    return jnp.where((current == 0) & failed, new, current)


def nan_where(failed: Array, tree: T) -> T:
    """Make values and all their derivatives NaN where `failed`, which spans the leading axes of every leaf."""
    factor = jnp.where(failed, jnp.nan, 1.0)
    return jax.tree.map(lambda x: x * jnp.expand_dims(factor, tuple(range(factor.ndim, jnp.ndim(x)))), tree)


def raise_on_failure(result: T, status: Array, describe: Callable[[PyTree], str], evidence: PyTree) -> T:
    """Raise `SolveError(describe(evidence))` if any status is a failure; under `jit`, when the program runs."""

    def check(status: ArrayLike, evidence: PyTree) -> np.ndarray:
        if np.any(np.asarray(status) != 0):
            raise SolveError(describe(jax.tree.map(np.asarray, evidence)))
        return np.ones((), np.float32)

    evidence = stop_gradient(evidence)
    if not is_traced((status, evidence)):
        check(status, evidence)
        return result

    def one_or_error(status: Array, evidence: PyTree) -> Array:
        one = jnp.ones((), jnp.float32)
        return lax.cond(
            any_in_batch(status != 0),
            lambda: jax.pure_callback(check, one, status, evidence, vmap_method="sequential"),
            lambda: one,
        )

    gate = isolated(one_or_error, status, evidence)
    # As a factor the check is part of every derivative too, so the compiler cannot drop it with an unused value.
    return jax.tree.map(lambda x: x * gate.astype(x.dtype), result)
