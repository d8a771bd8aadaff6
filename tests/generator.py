"""Seeded models that combine features, with values that are awkward on purpose. `oracle.py` has their answers.

A cell is a drug that is absorbed, bound and eliminated, and a response at rest that a small or large drive moves:

    response' = kout (baseline - response) + amplitude * drive.

A structure is a set of features. It is compiled once, and then solved for many values, in many units.
"""

import collections
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle

import jaxode as jo

DRIVES = ["linear", "sine", "pulse", "step", "square", "floor", "table", "hill", "jump", "kink", "delay"]
LIMIT = 1e-4

# Of each parameter: the features that need it, its usual range, and its powers of the units of drug, of bound drug, of
# the response and of time.
PARAMETERS = {
    "ka": ("", 0.6, 3, (0, 0, 0, -1)),
    "k": ("", 0.4, 1.2, (0, 0, 0, -1)),
    "kout": ("", 0.1, 8, (0, 0, 0, -1)),
    "dose": ("", 2, 5, (1, 0, 0, 0)),
    "baseline": ("", 0.5, 2, (0, 0, 1, 0)),
    "amplitude": ("", 0.5, 2, (0, 0, 1, -1)),
    "lag": ("lag", 0.1, 0.9, (0, 0, 0, 1)),
    "interval": ("steady", 4, 5, (0, 0, 0, 1)),
    "infused": ("infusion", 0.5, 2, (1, 0, 0, 0)),
    "duration": ("infusion", 0.3, 3, (0, 0, 0, 1)),
    "when": ("event", 0.3, 5, (0, 0, 0, 1)),
    "factor": ("event", 0.3, 2, (0, 0, 0, 0)),
    "vmax": ("saturable", 0.2, 1, (1, 0, 0, -1)),
    "km": ("saturable", 0.1, 2, (1, 0, 0, 0)),
    "fast": ("stiff", 1e1, 1e9, (0, 0, 0, -1)),
    "kin": ("rest", 0.05, 0.15, (1, 0, 0, -1)),
    "level": ("trigger", 0.3, 0.6, (1, 0, 0, 0)),
    "refill": ("trigger", 1, 2, (1, 0, 0, 0)),
    "omega": ("sine", 0.5, 8, (0, 0, 0, -1)),
    "onset": ("pulse step", 0.3, 7, (0, 0, 0, 1)),
    "width": ("pulse", 0.02, 0.5, (0, 0, 0, 1)),
    "period": ("square floor", 1.1, 3, (0, 0, 0, 1)),
    "duty": ("square floor", 0.02, 1, (0, 0, 0, 1)),
    "shift": ("table", 0.1, 1, (0, 0, 0, 1)),
    "threshold": ("hill jump kink", 0.3, 1, (1, 0, 0, 0)),
    "hill": ("hill", 1, 4, (0, 0, 0, 0)),
    "delay": ("delay", 0.2, 2, (0, 0, 0, 1)),
}
TWINNED = ("level", "threshold", "onset")


def draw_structure(number):
    """Every drive has its turn. The other features are drawn, and those that cannot go together are dropped."""
    random, drive = np.random.default_rng([1, number]), DRIVES[number % len(DRIVES)]
    chances = {"lag": 0.4, "infusion": 0.3, "event": 0.3, "saturable": 0.3, "chain": 0.15, "trigger": 0.5}
    chances |= {"oral": 0.3, "twin": 0.3, "rest": 0.3, "steady": 0.15, "stiff": 0.35, "dae": 0.2, "reverse": 0.5}
    features = {drive, *(name for name, chance in chances.items() if random.random() < chance)}
    if drive not in ("linear", "hill", "jump", "kink"):
        features -= {"rest", "steady"}
    for feature, excluded in [
        ("delay", {"reverse"}),
        ("stiff", {"dae"}),
        ("rest", {"steady"}),
        ("steady", {"trigger", "chain", "dae", "stiff"}),
    ]:
        features -= excluded if feature in features else set()
    return frozenset(features - (set() if "trigger" in features else {"oral"}))


class Units(NamedTuple):
    """As constants of a model, which are no parameters: a ratio of units that the probe varied would hide faults."""

    drug: float = 1.0
    bound: float = 1.0
    response: float = 1.0
    time: float = 1.0


class _Equations(eqx.Module):
    features: frozenset = eqx.field(static=True)
    p: dict
    exponents: jax.Array  # of the units, to base 10

    @property
    def units(self):
        return Units(*(10.0 ** self.exponents.astype(float)))

    @property
    def cells(self):
        """The suffix of each cell's states, and its parameters."""
        twin = self.p | {name: self.p[f"twin_{name}"] for name in TWINNED if f"twin_{name}" in self.p}
        return {"": self.p, "2": twin} if "twin" in self.features else {"": self.p}

    @property
    def names(self):
        chain = [f"transit{i}_" for i in range(oracle.TRANSITS)] * ("chain" in self.features)
        return ["depot", "free", *["bound"] * bool({"stiff", "dae"} & self.features), "response", *chain]

    def initial(self):
        return {name + cell: self.p["baseline"] * (name == "response") for cell in self.cells for name in self.names}

    def drive(self, t, c, p):
        has, units = self.features, self.units
        if "sine" in has:
            return jnp.sin(p["omega"] * t)
        if "pulse" in has:
            return jnp.exp(-(((t - p["onset"]) / p["width"]) ** 2))
        if "step" in has:
            return jnp.where(t > p["onset"], 1.0, 0.0)
        if "square" in has:
            return t % p["period"] < p["duty"]
        if "floor" in has:
            return jnp.floor(t / p["period"]) + jnp.ceil((p["duty"] - t) / p["period"])
        if "table" in has:
            return jnp.interp((t - p["shift"]) / units.time, oracle.KNOTS, oracle.HEIGHTS)
        if "hill" in has:
            power = jnp.maximum(c, 0.0) ** p["hill"]
            return power / (p["threshold"] ** p["hill"] + power)
        if "jump" in has:
            return (1 + jnp.sign(c - p["threshold"])) / 2
        return (jax.nn.relu(c - p["threshold"]) if "kink" in has else c) / units.drug

    def rhs(self, t, y, past=None):
        has, units, change = self.features, self.units, {}
        for cell, p in self.cells.items():
            c, absorbed = y["free" + cell], p["ka"] * y["depot" + cell]
            change["depot" + cell] = -absorbed
            for name in (name + cell for name in self.names if name.startswith("transit")):
                change[name], absorbed = absorbed - p["ka"] * y[name], p["ka"] * y[name]
            lost = p["k"] * c + (p["vmax"] * c / (p["km"] + c) if "saturable" in has else 0.0)
            change["free" + cell] = absorbed + p.get("kin", 0.0) - lost
            if "bound" in self.names:
                occupied = y["bound" + cell] / units.bound
                net = p.get("fast", 1.0) * (c / units.drug * (1 - occupied) - occupied)
                change["bound" + cell] = net * units.bound
                change["free" + cell] -= net * units.drug if "stiff" in has else 0.0
            drive = self.drive(t, c if past is None else past[0]["free" + cell], p)
            change["response" + cell] = p["kout"] * (p["baseline"] - y["response" + cell]) + p["amplitude"] * drive
        return change

    def mass(self):
        if "dae" not in self.features:
            return None
        block = jnp.eye(len(self.names)).at[2, 2].set(0.0).at[1, 2].set(self.units.drug / self.units.bound)
        return jnp.kron(jnp.eye(len(self.cells)), block)

    def routes(self):
        return {"depot" + cell: jo.Route(lag=self.p["lag"]) for cell in self.cells if "lag" in self.features}

    def events(self):
        has, hour, events = self.features, self.units.time, []
        for cell, p in self.cells.items():
            depot, free = "depot" + cell, "free" + cell
            if "steady" in has:
                events.append(jo.Dose(depot, 0.0, p["dose"], interval=p["interval"], steady_state=1 + bool(cell)))
            else:
                events.append(jo.Dose(depot, jnp.array([0.0, 3.0]) * hour, p["dose"]))
            if "infusion" in has:
                events.append(jo.Dose(free, hour, p["infused"], duration=p["duration"]))
            if "event" in has:
                events.append(jo.Event(depot, p["when"], p["factor"], "multiply"))
            if "trigger" in has:
                target = depot if "oral" in has else free
                low = functools.partial(lambda name, p, t, y: y[name] - p["level"], free, p)
                refill = functools.partial(lambda name, p, t, y: {name: y[name] + p["refill"]}, target, p)
                events.append(jo.Trigger(low, refill, direction=-1))
        return events


class Drawn(_Equations, jo.Model):
    pass


class DrawnWithDelay(_Equations, jo.DelayModel):
    def history(self, t):
        return self.initial()

    def delays(self, t, y):
        return (self.p["delay"],)


class Case(NamedTuple):
    """In natural units."""

    p: dict
    direction: dict
    times: np.ndarray


def draw_case(features, random):
    """Some values are zero, tiny or huge, and some equal others, exactly or to 1e-9."""
    usual = {
        name: float(np.exp(random.uniform(np.log(low), np.log(high))))
        for name, (needs, low, high, _) in PARAMETERS.items()
        if not needs or features & set(needs.split())
    }
    usual |= {
        f"twin_{name}": usual[name] * random.uniform(0.8, 1.2)
        for name in TWINNED
        if name in usual and "twin" in features
    }
    p = dict(usual)
    awkward = {"amplitude": [0.0, 1e-12, 1e-8, 1e-5, 1e6], "baseline": [0.0, 1e-9, 1e4, 1e8], "kout": [1e3, 1e6, 1e-6]}
    awkward |= {"vmax": [0.0, 1e-9], "infused": [0.0, 1e-9], "factor": [0.0, 1.0], "hill": [1.0, 2.0]}
    for name in sorted(awkward.keys() & p.keys()):
        # Nothing comes to rest by a rate of 1e-6 in the time that the oracle allows it.
        if random.random() < 0.4 and not (name == "kout" and features & {"rest", "steady"}):
            p[name] = float(random.choice(awkward[name]))
    if features & {"rest", "steady"}:
        p["kout"] = usual["kout"] = max(p["kout"], 0.5)
    ties = [
        ("ka", p["k"]),
        ("onset", 3.0),
        ("when", p.get("onset", 1.0)),
        ("duration", 2.0),
        ("period", 1.5),
        ("delay", 1.0),
    ]
    for name, value in [*ties, *((f"twin_{name}", None) for name in TWINNED)]:
        if name in p and random.random() < (0.3 if value else 0.8):
            p[name] = (value or p[name.removeprefix("twin_")]) * (1 + random.choice([0, 0, 1e-9, -1e-9]))
    # A tiny value moves by its usual size, so that the derivative by it counts in full. Times move little, and by less
    # than a pulse is wide, so that few records come to lie on a kink between the oracle's points.
    sizes = usual | {name: p[name] for name in ("kout", "amplitude") if p[name] > usual[name]}
    sizes |= {
        name: min(sizes[name], 0.5, 3 * p.get("width", 1))
        for name in ("onset", "twin_onset", "when", "period")
        if name in p
    }
    direction = {name: size * random.uniform(0.3, 1) * random.choice([-1, 1]) for name, size in sizes.items()}
    times = np.sort(np.append(random.uniform(0.05, oracle.END, 4), oracle.END))
    return Case(p, direction, times)


def _in_units(values, units):
    return {
        name: jnp.asarray(value * np.prod(np.power(units, PARAMETERS[name.removeprefix("twin_")][3])))
        for name, value in values.items()
    }


def compiled(features, **options):
    """The status, and the states with their first and second derivatives along a direction.

    In reverse mode the derivatives are those of the sum of the states with the given weights.
    """

    def states(p, exponents, times):
        model = (DrawnWithDelay if "delay" in features else Drawn)(features, p, exponents)
        solution = jo.solve(model, times, t0=-np.inf if "rest" in features else 0.0, throw=False, **options)
        names = [name + cell for cell in model.cells for name in ("depot", "free", "bound", "response")]
        return jnp.stack([solution.ys.get(name, 0 * times) for name in names], axis=1), solution.status

    def jets(p, direction, exponents, times, weights):
        def first(p):
            if "reverse" not in features:
                values, slopes, status = jax.jvp(
                    lambda p: states(p, exponents, times), (p,), (direction,), has_aux=True
                )
                return slopes, (values, status)
            values, pullback, status = jax.vjp(lambda p: states(p, exponents, times), p, has_aux=True)
            return sum(slope * direction[name] for name, slope in pullback(weights)[0].items()), (values, status)

        slopes, curvatures, (values, status) = jax.jvp(first, (p,), (direction,), has_aux=True)
        return status, values, slopes, curvatures

    def beside_another(p, *others):
        """The other member has other parameters, so its steps and roots differ."""
        both = {name: jnp.stack([value, 1.1 * value]) for name, value in p.items()}
        return jax.tree.map(lambda x: x[0], jax.vmap(lambda p: jets(p, *others))(both))

    return jax.jit(beside_another if options.get("batching") == "vmap" else jets)


def errors(features, program, case, truth, uncertainty, exponents, extra):
    """The status, and for each order the worst error, relative to the largest value that its state has in that order.

    `extra` is the time of one more record, which is not looked at. NaN stands for an order with nothing to compare.
    """
    units, cells = Units(*10.0**exponents), truth.shape[2] // 4
    times, kept = np.sort(np.append(case.times, extra)), np.arange(6) != np.searchsorted(case.times, extra)
    columns = np.tile([units.drug, units.drug, units.bound, units.response], cells)
    baseline = np.tile([0, 0, 0, 1.0], cells)
    lower_orders = np.maximum.accumulate(np.abs(truth).max(axis=1, keepdims=True))  # a derivative may vanish
    truth = truth + np.array([case.p["baseline"], case.direction["baseline"], 0.0])[:, None, None] * baseline
    # Beside a baseline of 1e8, a response has 8 digits left, and its rate of return multiplies what is lost.
    # Derivatives likewise have the rounding of the size that they reach between records, if they vanish at all of them.
    between = abs(case.direction["amplitude"]) * min(oracle.END, 1 / case.p["kout"])
    sizes = case.p["baseline"] + between * np.array([0, 1, 1])[:, None, None]
    rounding = 1e-13 * sizes * baseline * max(1, abs(case.direction["kout"]) * oracle.END)
    scale = np.maximum(np.abs(truth).max(axis=1, keepdims=True), 1e-2 * lower_orders)
    sure = uncertainty + rounding < 0.2 * LIMIT * scale
    arguments = _in_units(case.p, units), _in_units(case.direction, units), exponents, times * units.time
    found = [[], [], []]
    refusal = 0
    for column in range(len(columns)) if "reverse" in features else [0]:
        weights = np.zeros((len(times), len(columns)))
        weights[kept, column] = np.where(sure[:, :, column].all(axis=0), [1, -0.7, 0.9, -0.8, 0.6], 0.0)
        status, *ours = program(*arguments, weights / columns)
        for order, result in enumerate(map(np.asarray, ours)):
            if np.isnan(result).any():  # which is how a derivative is refused
                refusal = int(status) or int(jo.Status.BAD_DERIVATIVE)
                found[order].append(0.0)
            elif result.ndim:
                found[order] += list(
                    (np.abs(result[kept] / columns - truth[order]) / np.where(scale[order] > 0, scale[order], 1))[
                        sure[order]
                    ]
                )
            elif weights.any():
                found[order].append(abs(result - np.sum(weights[kept] * truth[order])) / scale[order, 0, column])
    return refusal, [np.max(np.nan_to_num(each, nan=np.inf)) if each else np.nan for each in found]


def trial(features, count, seed=0, **options):
    """A tally of `count` cases that the oracle can vouch for, and a line for each that was refused or wrong.

    Each is solved in natural units, and again in drawn ones with its extra record moved onto a dose or another record.
    """
    program, tally, lines, worst = compiled(features, **options), collections.Counter(), [], 0.0
    for number in range(3 * count):
        if tally["cases"] == count:
            break
        random = np.random.default_rng([2, seed, number])
        case = draw_case(features, random)
        try:
            truth, uncertainty = oracle.jets(features, *case)
        except oracle.Unsure:
            continue
        units = np.append(random.choice([-12, -9, -3, 0, 6, 12], 3), random.choice([-9, -3, 0, 5, 9]))
        variants = [
            (np.zeros(4, int), random.uniform(0, oracle.END)),
            (units, random.choice([0.0, 3.0, case.times[1]])),
        ]
        results = [errors(features, program, case, truth, uncertainty, *variant) for variant in variants]
        if np.isnan(results[0][1]).any():
            continue
        largest = max((max(found) for status, found in results if status == 0), default=0.0)
        outcome = "wrong" if largest > LIMIT else "refused" if any(status for status, _ in results) else "right"
        tally.update(["cases", outcome])
        worst = max(worst, largest)
        results = [(status, *(f"{error:.1e}" for error in found)) for status, found in results]
        lines += [f"case {number} is {outcome} in units {units}: {results}, {case.p}"] * (outcome != "right")
    return tally, worst, lines
