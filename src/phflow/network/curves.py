"""Costs that depend on the flow, other than the built-in power term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array
from phflow._libraries import Expr
from phflow.errors import InputError
from phflow.network.values import as_mapping, as_numbers

FlowFunction = Callable[[Expr], Expr]


@dataclass(frozen=True)
class Piecewise:
    """A convex piecewise-linear cost that is 0 at flow 0; the slope changes at each breakpoint."""

    breakpoints: tuple[float, ...]
    slopes: tuple[float, ...]

    @classmethod
    def parse(cls, value: Any) -> Piecewise:
        keys = ("breakpoints", "slopes")
        spec = as_mapping("piecewise", value, keys, keys)
        breakpoints, slopes = (as_numbers(f"piecewise {key}", spec[key]) for key in keys)
        if not breakpoints or len(slopes) != len(breakpoints) + 1:
            raise InputError(
                "piecewise needs at least one breakpoint and one slope more than breakpoints, "
                f"but has {len(breakpoints)} and {len(slopes)}"
            )
        if np.any(np.diff(breakpoints) <= 0):
            raise InputError("piecewise breakpoints must rise")
        if np.any(np.diff(slopes) < 0):
            raise InputError("piecewise slopes must not fall: the cost has to be convex")
        return cls(breakpoints, slopes)

    @property
    def intercepts(self) -> Array:
        """The cost is the largest of the lines `slope * flow + intercept`."""
        offsets = np.append(0.0, -np.cumsum(np.diff(self.slopes) * self.breakpoints))
        return offsets - offsets.max()

    def __call__(self, flow: Array) -> Array:
        return np.max(np.multiply.outer(flow, self.slopes) + self.intercepts, axis=-1)

    def slopes_at(self, flow: float, within: float) -> tuple[float, float]:
        """Return the left and the right slope at a flow. They differ if a breakpoint is `within` of it."""
        below, above = np.searchsorted(self.breakpoints, [flow - within, flow + within]).tolist()
        return self.slopes[below], self.slopes[above]

    def filled(self, flow: float) -> Array:
        """Return how much of the interval from 0 to `flow` lies in each piece."""
        left, right = [-np.inf, *self.breakpoints], [*self.breakpoints, np.inf]
        return np.clip(flow, left, right) - np.clip(0, left, right)

    def record(self) -> dict[str, Any]:
        return {"breakpoints": list(self.breakpoints), "slopes": list(self.slopes)}


@dataclass(frozen=True)
class Stretched:
    """The cost of an amount that flows evenly for `duration`, where `function` prices the rate."""

    function: FlowFunction
    duration: float

    def __call__(self, amount: Expr) -> Expr:
        return self.duration * self.function(amount / self.duration)
