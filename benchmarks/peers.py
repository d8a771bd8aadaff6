"""The same least-squares gradient by jaxode, by plain diffrax and by CasADi's CVODES."""

import contextlib
import io
import time

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxode as jo

from .harness import Contender


class Problem:
    """Half the squared distance of all states from data a little off, by relative changes of the parameters."""

    def __init__(self, model, ts, atol_ratio=1e-3, jumps=None, **options):
        self.model, self.ts, self.atol_ratio, self.jumps, self.options = (
            model,
            np.asarray(ts),
            atol_ratio,
            jumps,
            options,
        )
        self.point, self.unravel = ravel_pytree(model)
        self.scale = np.where(self.point == 0, 1.0, self.point)
        outputs = np.asarray(jo.solve(model, ts, **options).outputs)
        self.values = outputs * (1 + 0.1 * np.random.default_rng(0).normal(size=outputs.shape))
        self.data = jo.Data.from_arrays(ts, self.values)

    def _jitted(self, gradient):
        return Contender.jitted(lambda x, rtol: gradient(x, rtol) * self.scale, self.point)

    def by_jaxode(self, **options):
        def value(x, rtol):
            return jo.nll(
                self.unravel(x), self.data, rtol=rtol, atol=self.atol_ratio * rtol, **(self.options | options)
            )

        return self._jitted(jax.grad(value))

    def by_diffrax(self, solver, mode):
        """Loop fusion is on, since jaxode is imported."""

        def value(x, rtol):
            controller = diffrax.PIDController(rtol, self.atol_ratio * rtol, jump_ts=self.jumps)
            adjoint = diffrax.ForwardMode() if mode == "forward" else diffrax.RecursiveCheckpointAdjoint()
            term, y0 = diffrax.ODETerm(lambda t, y, x: self.unravel(x).rhs(t, y)), jnp.asarray(self.model.initial())
            options = {"saveat": diffrax.SaveAt(ts=self.ts), "stepsize_controller": controller, "adjoint": adjoint}
            ys = diffrax.diffeqsolve(term, solver, 0.0, self.ts[-1], None, y0, x, throw=False, **options).ys
            return 0.5 * jnp.sum((ys - self.values) ** 2)

        return self._jitted(jax.jacfwd(value) if mode == "forward" else jax.grad(value))

    def by_casadi(self, rhs, mode, **settings):
        """`rhs(on, y, p)` is symbolic, and `on` says whether the jump is past."""
        y0 = np.ravel(self.model.initial())
        y, p, on = casadi.SX.sym("y", len(y0)), casadi.SX.sym("p", len(self.point)), casadi.SX.sym("on")
        equations = {"x": y, "p": p, "ode": casadi.vertcat(*rhs(on, y, p))} | ({"u": on} if self.jumps else {})
        grid, point = np.union1d(self.ts, self.jumps or []), np.asarray(self.point)
        controls = {"u": (grid > self.jumps[0])[None] * 1.0} if self.jumps else {}

        def at(rtol):
            began = time.perf_counter()
            options = {
                "reltol": rtol,
                "abstol": self.atol_ratio * rtol,
                "max_num_steps": 10**5,
                "disable_internal_warnings": True,
            }
            integrator, x = (
                casadi.integrator("f", "cvodes", equations, 0.0, grid, options | settings),
                casadi.MX.sym("x", len(point)),
            )
            ys = integrator(x0=y0, p=x * self.scale, **controls)["xf"][:, np.searchsorted(grid, self.ts).tolist()]
            loss = 0.5 * casadi.sumsqr(ys.T - self.values.reshape(len(self.ts), -1))
            gradient = (
                casadi.gradient(loss, x) if mode == "adjoint" else casadi.jtimes(loss, x, casadi.MX.eye(len(point)))
            )
            function = casadi.Function("g", [x], [gradient])
            contender.compile_seconds = time.perf_counter() - began

            def call():
                with (
                    contextlib.redirect_stdout(io.StringIO()),
                    contextlib.redirect_stderr(io.StringIO()),
                ):  # a failure prints all its inputs
                    return np.ravel(function(point / self.scale))

            return call

        contender = Contender(at)
        return contender

    def truth(self, **options):
        gradient = jax.grad(jo.nll)(
            self.model, self.data, rtol=1e-12, atol=1e-12 * self.atol_ratio, **(self.options | options)
        )
        return np.asarray(ravel_pytree(gradient)[0] * self.scale)
