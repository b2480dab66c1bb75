"""The nonlinear part of edge costs, evaluated on whole arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from phflow._common import Array
from phflow.network.curves import FlowFunction
from phflow.network.rows import Priced
from phflow.tolerances import HAIR, SUM_ROUNDING

# Replaces a zero that is raised to a negative power. A much smaller number would overflow.
TINY_BASE = 1e-100
# A narrower secant is mostly rounding error; the slope at its middle takes its place.
NARROWEST_SECANT = 1e-5


class Curves(Protocol):
    """One convex curve per entry of an array."""

    def value(self, x: Array) -> Array: ...

    def slope(self, x: Array) -> Array: ...

    def at_slope(self, slope: Array, lower: Array, upper: Array) -> Array:
        """Return the point at which each curve has the given slope, clipped to the bounds."""


class Congestion:
    """`weight · (coefficient·|x|^power + function(x))`, entry by entry."""

    def __init__(
        self, coefficient: Array, power: Array, functions: Mapping[int, FlowFunction], weight: Array
    ) -> None:
        self._factor, self._power, self._weight = coefficient * weight, power, weight
        self._by_function = np.array(list(functions), dtype=int)
        if functions:
            from phflow.symbolic.elementwise import Elementwise

            self._functions = Elementwise(list(functions.values()))

    @classmethod
    def of(cls, rows: Priced, chosen: Array, weight: Array | None = None) -> Congestion:
        """Return the curves of the `chosen` rows. A row may be chosen more than once."""
        functions = {}
        if rows.function:
            functions = {j: rows.function[k] for j, k in enumerate(chosen.tolist()) if k in rows.function}
        weight = np.ones(len(chosen)) if weight is None else weight
        return cls(rows.coefficient[chosen], rows.power[chosen], functions, weight)

    def _with_functions(self, terms: Array, x: Array, order: int) -> Array:
        """Fill in the entries that have a user's function: its value, or its derivative of this order."""
        own = self._by_function
        if len(own):
            found = self._functions(x[own], order)
            if not np.isfinite(found).all():  # a pole at the capacity, or a logarithm at 0: step inside
                inside = np.where(x[own] == 0, SUM_ROUNDING * (np.abs(x).max() or 1.0), x[own] * (1 - HAIR))
                found = np.where(np.isfinite(found), found, self._functions(inside, order))
            terms[own] = self._weight[own] * found
        return terms

    def value(self, x: Array) -> Array:
        return self._with_functions(self._factor * np.abs(x) ** self._power, x, 0)

    def slope(self, x: Array) -> Array:
        slope = self._factor * self._power * np.sign(x) * np.abs(x) ** (self._power - 1)
        return self._with_functions(slope, x, 1)

    def curvature(self, x: Array) -> Array:
        power = self._power
        curvature = self._factor * power * (power - 1) * np.maximum(np.abs(x), TINY_BASE) ** (power - 2)
        return self._with_functions(curvature, x, 2)

    def at_slope(self, slope: Array, lower: Array, upper: Array) -> Array:
        with np.errstate(all="ignore"):
            x = np.sign(slope) * (np.abs(slope) / (self._factor * self._power)) ** (1 / (self._power - 1))
        own = self._by_function
        if len(own):
            left, right, wanted = lower[own], upper[own], slope[own] / self._weight[own]
            for _ in range(60):
                middle = (left + right) / 2
                below = self._functions(middle, 1) < wanted
                left, right = np.where(below, middle, left), np.where(below, right, middle)
            x[own] = np.where(right == upper[own], right, left)
        return np.clip(x, lower, upper)


class Parabolas:
    """`curvature/2 · (x − centre)²`: a convex model for where the true cost is not convex."""

    def __init__(self, curvature: Array, centre: Array) -> None:
        self._curvature, self._centre = curvature, centre

    def value(self, x: Array) -> Array:
        return self._curvature / 2 * (x - self._centre) ** 2

    def slope(self, x: Array) -> Array:
        return self._curvature * (x - self._centre)

    def at_slope(self, slope: Array, lower: Array, upper: Array) -> Array:
        return np.clip(self._centre + slope / self._curvature, lower, upper)


def secants(curves: Curves, breakpoints: Array) -> Array:
    """Return the slopes between consecutive breakpoints; `breakpoints` has a column per curve."""
    widths = np.diff(breakpoints, axis=0)
    middles = breakpoints[:-1] + widths / 2
    with np.errstate(all="ignore"):
        slopes = np.diff([curves.value(x) for x in breakpoints], axis=0) / widths
    for slope, middle, width in zip(slopes, middles, widths, strict=True):
        narrow = width <= NARROWEST_SECANT * np.abs(middle)
        if narrow.any():
            slope[narrow] = curves.slope(middle)[narrow]
    return slopes


class Delivery:
    """The flow that arrives at each edge's head: x·gain(x) on an edge with a gain function, otherwise x."""

    def __init__(self, gains: Mapping[int, FlowFunction]) -> None:
        self.entries = np.array(list(gains), dtype=int)
        if gains:
            from phflow.symbolic.elementwise import Elementwise

            self._gains = Elementwise(list(gains.values()))

    def __call__(self, x: Array, order: int = 0) -> Array:
        """Return the arriving flow, or its first or second derivative."""
        result = np.array(x) if order == 0 else np.full(len(x), float(order == 1))
        if len(self.entries):
            flow = x[self.entries]
            result[self.entries] = flow * self._gains(flow, order)
            if order:
                result[self.entries] += order * self._gains(flow, order - 1)
        return result
