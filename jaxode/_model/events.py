"""Things that happen to a state at an instant."""

import operator
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .._core import limits

StateKey = str | int | tuple[Any, ...]
KINDS = ("add", "replace", "multiply")


class Event(eqx.Module):
    """Change one state at a given time.

    Attributes:
        state: A key of the state, an index from zero, or `(key, index)` for an element of an array. In a nested state
            it is a path, such as `("pk", "central")` or `"pk.central"`.
        time: When it happens. A vector of times repeats the event.
        value: What is added, put in place, or multiplied by; one for all times, or one for each.
        kind: `"add"`, `"replace"` or `"multiply"`.
    """

    state: StateKey = eqx.field(static=True)
    time: ArrayLike
    value: ArrayLike
    kind: Literal["add", "replace", "multiply"] = eqx.field(static=True, default="add")

    def __check_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"An event's kind is 'add', 'replace' or 'multiply', not {self.kind!r}.")


class Dose(eqx.Module):
    """Give an amount to one state, at once or as an infusion. The state's `Route` applies, as to a dose record.

    Attributes:
        state: As for `Event`.
        time: When it is given. A vector of times repeats the dose.
        amount: How much; one for all times, or one for each.
        rate: Infuse at this rate.
        duration: Infuse over this time. Either may be `"route"`, to take the value from the state's `Route`.
        interval: The time between repeats (II).
        additional: How many more such doses follow, `interval` apart (ADDL).
        steady_state: 1 replaces the state by that after endless earlier doses, and 2 adds that state (SS). With no
            amount and no interval, it is the state under a constant `rate`, which stops at `time`.
    """

    state: StateKey = eqx.field(static=True)
    time: ArrayLike
    amount: ArrayLike
    rate: ArrayLike | Literal["route"] | None = eqx.field(default=None, kw_only=True)
    duration: ArrayLike | Literal["route"] | None = eqx.field(default=None, kw_only=True)
    interval: ArrayLike | None = eqx.field(default=None, kw_only=True)
    additional: int = eqx.field(default=0, kw_only=True, static=True, converter=operator.index)
    steady_state: int = eqx.field(default=0, kw_only=True, static=True, converter=operator.index)

    def __check_init__(self) -> None:
        if self.rate is not None and self.duration is not None:
            raise ValueError(f"The dose into {self.state!r} has both a rate and a duration. Give one of them.")
        if any(isinstance(value, str) and value != "route" for value in (self.rate, self.duration)):
            raise ValueError('A dose\'s rate or duration is a number, or "route".')
        if self.steady_state not in (0, 1, 2) or self.additional < 0:
            raise ValueError("A dose's `steady_state` is 0, 1 or 2, and its `additional` is not negative.")
        if self.interval is None and (self.additional or (self.steady_state and self.rate is None)):
            raise ValueError(f"The dose into {self.state!r} repeats, so it needs an `interval`.")
        limits.require("additional doses", self.additional, limits.DOSES, "`steady_state` gives their limit directly.")


class Switch(eqx.Module):
    """Declare a time at which the right-hand side jumps, as in `jnp.where(t < self.onset, a, b)`.

    The solver stops there, `rhs` sees `t` on the proper side, and derivatives by the time are exact. Such a jump is
    found without this too; declaring it saves the search, and serves a jump that is hidden in a callback.

    Attributes:
        time: One time, or a vector of them. Those before the start do no harm.
    """

    time: ArrayLike


class Trigger(eqx.Module):
    """When `condition(t, y)` passes through zero, the state becomes `effect(t, y)`.

    A jump across zero, by a dose or by another effect, does not fire it. To switch the dynamics, let the effect set a
    state whose derivative is zero, and read that in `rhs`.

    Attributes:
        condition: Gives one number. A truth value counts as 1 or -1, so with `direction=1` it fires on turning true.
        effect: Gives the new state. It may give a dict of only the entries that change.
        direction: 1 fires only on the way up, -1 only on the way down, and 0 on both.
    """

    condition: Callable[[Array, Any], ArrayLike]
    effect: Callable[[Array, Any], Any]
    direction: int = eqx.field(default=0, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if not callable(self.condition) or not callable(self.effect) or self.direction not in (-1, 0, 1):
            raise ValueError("A `Trigger` takes two functions of `(t, y)`, and a direction of -1, 0 or 1.")


class Route(eqx.Module):
    """How doses enter one state. Any attribute may depend on parameters.

    Attributes:
        lag: The delay of each dose.
        bioavailability: The fraction that arrives. It shortens an infusion of given rate, and slows one of given
            duration.
        rate: The rate of doses with RATE = -1.
        duration: The duration of doses with RATE = -2.
    """

    lag: ArrayLike = 0
    bioavailability: ArrayLike = 1
    rate: ArrayLike | None = None
    duration: ArrayLike | None = None


AnyEvent = Event | Dose | Switch | Trigger
