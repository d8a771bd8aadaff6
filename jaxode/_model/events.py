"""Things that happen to a state at an instant."""

from typing import Any, Literal

import equinox as eqx
from jaxtyping import ArrayLike

StateKey = str | int | tuple[Any, ...]
KINDS = ("add", "replace", "multiply")


class Event(eqx.Module):
    """Change one state at a given time.

    Attributes:
        state: A key of the state, an index from zero, or `(key, index)` for an element of an array.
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
        duration: Infuse over this time.
    """

    state: StateKey = eqx.field(static=True)
    time: ArrayLike
    amount: ArrayLike
    rate: ArrayLike | None = eqx.field(default=None, kw_only=True)
    duration: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.rate is not None and self.duration is not None:
            raise ValueError(f"The dose into {self.state!r} has both a rate and a duration. Give one of them.")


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


AnyEvent = Event | Dose
