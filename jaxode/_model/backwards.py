"""Solving backwards in time, as a solve forwards in `s = -t` of `dy/ds = -rhs(-s, y)`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._core.hints import users_code
from .._core.trees import is_traced
from .model import DelayModel, Guarded, Model, as_events
from .parameters import as_float


def negated_if(backwards: ArrayLike, values: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(backwards, -x, x), values)


class Directed(Model):
    """A model without events, whose clock runs the other way if `backwards`. That may be traced."""

    model: Model  # first, so that its leaves keep their positions
    backwards: Bool[Array, ""]

    def initial(self) -> PyTree:
        return self.model.initial()

    def rhs(self, t: Array, y: PyTree) -> PyTree:
        return negated_if(self.backwards, self.model.rhs(negated_if(self.backwards, t), y))

    def observe(self, t: Array, y: PyTree) -> Any:
        return self.model.observe(negated_if(self.backwards, t), y)

    def mass(self) -> Any:
        return self.model.mass()


def runs_backwards(ts: Any, t0: ArrayLike) -> Array | bool:
    """Whether the last time lies before the start. Known times that do so must fall throughout."""
    if is_traced((ts, t0)):
        times = as_float(ts)
        return times.ndim == 1 and times.size > 0 and times[-1] < as_float(t0)
    if np.ndim(ts) != 1 or np.ndim(t0) != 0:
        return False
    times = np.append(np.asarray(t0, float), np.asarray(ts, float))
    if not times[-1] < times[0]:
        return False
    for i in np.flatnonzero(~(times[1:] <= times[:-1]))[:1]:
        previous = f"ts[{i - 1}]" if i else "t0"
        raise ValueError(
            f"ts[{i}] = {times[i + 1]:g} does not follow {previous} = {times[i]:g}. Times must be sorted: rising from "
            "`t0`, or falling from it to solve backwards."
        )
    return True


def obstacle_to_reversal(model: Model) -> str | None:
    """What the model has that gives a solve backwards no meaning, if anything."""
    if isinstance(model, DelayModel):
        return "delays"
    if isinstance(model, Guarded) or type(model)._lowered is not Model._lowered:
        return "the discrete states of a model from a file"
    if type(model).events is Model.events:
        return None
    with users_code():
        has_events = eqx.filter_eval_shape(lambda model: bool(as_events(model.events())), model)
    return "events" if has_events else None
