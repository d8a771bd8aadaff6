"""Solvers by name, and diffrax's solvers made ready for jaxode's loops."""

import dataclasses
from typing import Any

import diffrax
import optimistix

from .rosenbrock import Rodas5P
from .runge_kutta import Dopri8, RungeKutta, Tsit5

NAMED: dict[str, tuple[diffrax.AbstractSolver, ...]] = {
    "auto": (Tsit5(), Rodas5P()),
    "linear": (Tsit5(),),  # it is never called
    "tsit5": (Tsit5(),),
    "dopri8": (Dopri8(),),
    "rodas5p": (Rodas5P(),),
}


def prepared(solver: diffrax.AbstractSolver, rtol: Any, atol: Any) -> diffrax.AbstractSolver:
    """The same method, in a form that can be stepped alone and differentiated in both modes."""
    if isinstance(solver, diffrax.AbstractERK) and type(solver).__module__.startswith("diffrax"):
        return RungeKutta(type(solver))
    changes: dict[str, Any] = {}
    if isinstance(solver, diffrax.AbstractRungeKutta):
        changes["scan_kind"] = "bounded"
    finder: Any = getattr(solver, "root_finder", None)
    if finder is not None and not isinstance(finder.rtol, float):  # it would take the tolerances of a controller
        atol = atol.min() + 1e-30  # where it is zero, the iteration converges in relative terms
        changes["root_finder"] = dataclasses.replace(finder, rtol=rtol.min(), atol=atol, norm=optimistix.rms_norm)
    if not changes:
        return solver
    return dataclasses.replace(solver, **changes)
