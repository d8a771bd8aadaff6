"""The drawn models of `generator.py`, solved by SciPy's LSODA and differentiated by differences.

Nothing here uses jaxode or JAX. It works in natural units, with the response as a deviation from its baseline and with
the total of free and bound drug as a state, so that what is awkward for jaxode is easy here.
"""

import math
import warnings

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

END, TRANSITS = 8.0, 6
KNOTS, HEIGHTS = np.array([0.7, 1.9, 2.2, 4.0, 6.5]), np.array([0.0, 1.0, -0.5, 0.3, 0.8])
DEPOT, TOTAL, BOUND, RESPONSE, CHAIN = range(5)


class Unsure(Exception):
    """The oracle cannot vouch for this case."""


class Cell:
    def __init__(self, features, p):
        self.has, self.p = features, p

    def free(self, z):
        if "dae" in self.has:  # the root of c + c / (1 + c) = total
            return (z[TOTAL] - 2 + math.sqrt(z[TOTAL] ** 2 + 4)) / 2
        return z[TOTAL] - z[BOUND]

    def drive(self, t, c, middle, above):
        """`middle` is a time inside the smooth stretch, and `above` the side of the threshold."""
        has, p = self.has, self.p
        if "sine" in has:
            return math.sin(p["omega"] * t)
        if "pulse" in has:
            return math.exp(-(((t - p["onset"]) / p["width"]) ** 2))
        if "step" in has:
            return float(middle > p["onset"])
        if "square" in has or "floor" in has:
            return float(middle % p["period"] < p["duty"])
        if "table" in has:
            return float(np.interp(t - p["shift"], KNOTS, HEIGHTS))
        if "hill" in has:
            power = max(c, 0.0) ** p["hill"]
            return power / (p["threshold"] ** p["hill"] + power)
        if "jump" in has:
            return float(above)
        return (c - p["threshold"]) * above if "kink" in has else c

    def rates(self, z, t, inflow, middle, above):
        has, p, z = self.has, self.p, z.tolist()
        c, absorbed, chain = self.free(z), p["ka"] * z[DEPOT], []
        into_depot = -absorbed
        for amount in z[CHAIN:]:
            chain.append(absorbed - p["ka"] * amount)
            absorbed = p["ka"] * amount
        lost = p["k"] * c + (p["vmax"] * c / (p["km"] + c) if "saturable" in has else 0.0)
        binding = p["fast"] * (c * (1 - z[BOUND]) - z[BOUND]) if "stiff" in has else 0.0
        response = p["amplitude"] * self.drive(t, c, middle, above) - p["kout"] * z[RESPONSE]
        return [into_depot, absorbed + inflow + p.get("kin", 0.0) - lost, binding, response, *chain]

    def flow(self, z, times, *arguments):
        if times[-1] - times[0] < 1e-13:
            return np.tile(z, (len(times), 1))
        options = {"rtol": 2e-13, "atol": 1e-16, "mxstep": 50_000, "full_output": True}
        longest = self.p["width"] if "pulse" in self.has else 0.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path, info = odeint(self.rates, z, times, arguments, hmax=longest, **options)
        if info["message"] != "Integration successful.":
            raise Unsure(info["message"])
        return path

    def stops(self):
        """The times at which something is scheduled, with what happens to the state and the inflow."""
        has, p = self.has, self.p
        times = [-p["interval"] * n for n in range(18, -1, -1)] if "steady" in has else [0.0, 3.0]
        stops = [(time + p.get("lag", 0.0), "dose") for time in times]
        if "infusion" in has:
            stops += [(1.0, "on"), (1.0 + p["duration"], "off")]
        if "event" in has:
            stops.append((p["when"], "multiply"))
        breaks = [p["onset"]] if "step" in has else list(KNOTS + p["shift"]) if "table" in has else []
        if "square" in has or "floor" in has:
            breaks = [n * p["period"] + part for n in range(int(END / p["period"]) + 1) for part in (0.0, p["duty"])]
        return stops + [(time, None) for time in breaks if time > 0]

    def root(self, z, start, end, arguments, level):
        """If the free drug is past the level at both ends, it has turned round on it, at the start."""

        def distance(t):
            return self.free(self.flow(z, [start, t], *arguments)[-1]) - level

        if distance(start) * distance(end) <= 0:
            return brentq(distance, start, end, xtol=1e-15)
        if abs(distance(start)) > 1e-11:
            raise Unsure("a root was lost")
        return start

    def until(self, z, t, end, inflow):
        """The state at `end`, through the roots on the way."""
        p, middle = self.p, (t + end) / 2
        levels = [
            p[name] for name, users in [("level", {"trigger"}), ("threshold", {"jump", "kink"})] if users & self.has
        ]
        sides = [self.free(z) > level for level in levels]
        while True:
            arguments = inflow, middle, bool(sides) and sides[-1]
            times = t + (end - t) * np.linspace(0, 1, 150) ** 2 if levels else np.array([t, end])
            path = self.flow(z, times, *arguments)
            free = np.array([self.free(row) for row in path[1:]])
            crossed = np.array([(free > level) != side for level, side in zip(levels, sides, strict=True)])
            if not crossed.any():
                return path[-1]
            first = int(np.argmax(crossed.any(axis=0)))
            bracket = path[first], times[first], times[first + 1], arguments
            t, which = min((self.root(*bracket, levels[j]), j) for j in np.flatnonzero(crossed[:, first]))
            z, sides[which] = self.flow(path[first], [times[first], t], *arguments)[-1].copy(), not sides[which]
            if "trigger" in self.has and which == 0 and not sides[0]:
                z[DEPOT if "oral" in self.has else TOTAL] += p["refill"]
                if "oral" not in self.has:
                    sides = [self.free(z) > level for level in levels]

    def solved(self, times):
        """Rows of depot, free drug, bound drug and response."""
        p, z, inflow, rows = self.p, np.zeros(CHAIN + TRANSITS * ("chain" in self.has)), 0.0, {}
        stops = sorted([*self.stops(), *((time, "record") for time in times)], key=lambda s: (s[0], s[1] == "record"))
        t = -400.0 if "rest" in self.has else min(stops[0][0], 0.0)
        for time, action in stops:
            if time > max(times):
                break
            z, t = self.until(z, t, time, inflow).copy(), time
            if action == "record":
                rows[time] = [
                    z[DEPOT],
                    self.free(z),
                    z[TOTAL] - self.free(z) if "dae" in self.has else z[BOUND],
                    z[RESPONSE],
                ]
            z[DEPOT] += p["dose"] * (action == "dose")
            z[DEPOT] *= p["factor"] if action == "multiply" else 1.0
            inflow = {"on": p.get("infused", 0.0) / p.get("duration", 1.0), "off": 0.0}.get(action, inflow)
        return np.array([rows[time] for time in times])


def states(features, p, times):
    """With a delay, the response is the one without it, later. A twin is the same cell with levels of its own."""
    if "twin" in features:
        other = p | {name: p[f"twin_{name}"] for name in ("level", "threshold", "onset") if f"twin_{name}" in p}
        return np.hstack([states(features - {"twin"}, each, times) for each in (p, other)])
    if "delay" not in features:
        return Cell(features, p).solved(list(times))
    both = Cell(features, p).solved([*times, *np.maximum(times - p["delay"], 0.0)])
    return np.column_stack([both[: len(times), :RESPONSE], both[len(times) :, RESPONSE]])


def jets(features, p, direction, times, step=3e-3):
    """The states with their first and second derivatives along `direction`, and the uncertainty of each.

    The differences are of sixth order. The sixth difference and the fifth show noise, and any kink between the points.
    """
    points = [{name: value + n * step * direction[name] for name, value in p.items()} for n in range(-3, 4)]
    values = np.array([states(features, point, times) for point in points])
    first, second = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, np.array([2, -27, 270, -490, 270, -27, 2]) / 180
    weights = np.array([np.eye(7)[3], first / step, second / step**2])
    rough = np.abs(np.diff(values, 5, axis=0)).max(axis=0) + 1e-14 * np.abs(values).max(axis=(0, 1))
    return np.tensordot(weights, values, 1), np.array([rough, rough / step, rough / step**2])
