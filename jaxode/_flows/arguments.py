"""From the solve options that a user gives to `Options`."""

import difflib
from typing import Any, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import choice, count
from .._core.trees import is_traced
from .._solvers.choice import NAMED, prepared
from .methods import FLOWS
from .options import LEAST_SINGLE_RTOL, Options, SolveOptions, default_rtol


def _positive(name: str, value: Any) -> Any:
    """A checked value without a derivative. Only `rtol` may be zero."""
    if is_traced(value):
        return lax.stop_gradient(value)
    value = np.asarray(value, float)
    allowed = value >= 0 if name == "rtol" else value > 0
    if value.ndim > 1 or not np.all(allowed):
        raise ValueError(f"`{name}` must be a positive number, or one for each element of the state, not {value}.")
    return value


def _step(name: str, value: Any) -> Any:
    if value is None:
        return None
    if np.ndim(value) != 0 or not (is_traced(value) or value > 0):
        raise ValueError(f"`{name}` must be one positive number, in the model's units of time, not {value}.")
    return _positive(name, value)


def _solvers(solver: str | diffrax.AbstractSolver) -> tuple[diffrax.AbstractSolver, ...]:
    if isinstance(solver, diffrax.AbstractSolver):
        return (solver,)
    return NAMED[choice("solver", solver, NAMED)]


def _controller(given: SolveOptions, solver: diffrax.AbstractSolver) -> diffrax.AbstractStepSizeController | None:
    """The diffrax controller that is to choose the steps, or None for the built-in rule."""
    controller, has_step = given.get("controller"), given.get("dt0") is not None
    if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(f"`controller` must be a diffrax step-size controller, not {controller!r}.")
    if isinstance(controller, diffrax.StepTo):
        raise ValueError(
            "`StepTo` cannot serve, because a solve stops at every record. Use `ConstantStepSize()` with `dt0`, or "
            "`ClipStepSizeController(..., step_ts=...)`."
        )
    method = getattr(solver, "method", lambda: solver)()  # a `RungeKutta` is adaptive only if what it wraps is
    estimates = isinstance(method, diffrax.AbstractAdaptiveSolver)
    if controller is None and not estimates:
        controller = diffrax.ConstantStepSize()
    if isinstance(controller, diffrax.ConstantStepSize) and not has_step:
        raise ValueError("Constant steps, and solvers without an error estimate, need the step size: give `dt0`.")
    return controller


def _linear(given: SolveOptions) -> bool | None:
    """`Options.linear`. An option that concerns steps, or a way to differentiate them, asks for steps."""
    solver = given.get("solver", "auto")
    of_steps = [name for name in ("controller", "dt0") if given.get(name) is not None]
    if solver == "linear" and of_steps:
        raise ValueError(f'solver="linear" takes no steps, so it has no use for `{of_steps[0]}`. Leave that out.')
    if solver != "auto":
        return solver == "linear"
    return False if of_steps or given.get("max_step") is not None or given.get("derivative", "auto") != "auto" else None


def _suits_single(rtol: Any) -> bool:
    """Whether float32 can meet a tolerance. Zero leaves the accuracy to `atol`."""
    return is_traced(rtol) or not np.any((rtol > 0) & (rtol < 0.99 * LEAST_SINGLE_RTOL))


def resolve(given: SolveOptions, target: object, *, single: bool = False) -> Options:
    """The options with their defaults filled in. A model that was read from a file has defaults of its own.

    With `single`, they are for float32, unless `rtol` asks for more than that can give.
    """
    own, has_doubles = dict(getattr(target, "_solve_options", {})), jnp.result_type(float) == jnp.float64
    if single or not has_doubles:
        own.pop("rtol", None)
    given = cast(SolveOptions, own | given)
    for name in given.keys() - SolveOptions.__annotations__.keys():
        close = difflib.get_close_matches(name, SolveOptions.__annotations__, 1)
        if close:
            raise TypeError(f"There is no option `{name}`. Did you mean `{close[0]}`?")
        raise TypeError(f"There is no option `{name}`. The options: {', '.join(SolveOptions.__annotations__)}.")
    solvers = _solvers(given.get("solver", "auto"))
    controller = _controller(given, solvers[0])
    rtol = _positive("rtol", given.get("rtol", getattr(controller, "rtol", default_rtol(single))))
    atol = given.get("atol")
    if atol is None and controller is not None:  # the controller judges the steps, by a tolerance of its own
        atol = getattr(controller, "atol", 1e-9)
    # Outside `jit`, one program serves with and without `atol`, so that giving it compiles nothing.
    keeps_sizes = atol is None or not is_traced((atol, jnp.zeros(())))
    floor: Any = np.zeros(()) if atol is None else _positive("atol", atol)
    batching = choice("batching", given.get("batching", "auto"), ("auto", "map", "vmap"))
    if batching == "auto":
        batching = "map" if jax.default_backend() == "cpu" else "vmap"
    return Options(
        solvers=tuple(prepared(solver, rtol, floor) for solver in solvers),
        controller=controller,
        dt0=_step("dt0", given.get("dt0")),
        rtol=rtol,
        atol=floor,
        max_step=_step("max_step", given.get("max_step")),
        derivative=choice("derivative", given.get("derivative", "auto"), FLOWS),
        max_steps=min(count("max_steps", given.get("max_steps", 100_000)), np.iinfo(np.int32).max),
        max_firings=count("max_firings", given.get("max_firings", 1000)),
        batching=batching,
        keeps_sizes=keeps_sizes and controller is None,
        linear=_linear(given),
        single=single and has_doubles and _suits_single(rtol),
        throw=bool(given.get("throw", True)),
    )
