"""The units in which a program goes to its solver, whose tolerances are absolute."""

from __future__ import annotations

import math

import numpy as np

from phflow._common import Array
from phflow.solvers.program import power_of_two
from phflow.tolerances import FINEST_COST_UNIT, LEAST_COST_UNIT, ROUNDING, SUM_ROUNDING


def cost_unit(cost: Array) -> float:
    """Midway between the smallest and the largest cost, unless the largest would then be too large."""
    sizes = np.abs(cost[cost != 0])
    if not len(sizes):
        return 1.0
    return power_of_two(max(math.sqrt(sizes.min()) * math.sqrt(sizes.max()), LEAST_COST_UNIT * sizes.max()))


def cost_unit_in_use(cost: Array, x: Array) -> float:
    """A penalty that nobody pays must not set the unit: the costs that make up the answer vanish in it."""
    cheaper = np.abs(cost) <= np.abs(cost[x != 0]).max(initial=0)
    if not cost[cheaper].any():
        cheaper = np.abs(cost) <= np.abs(cost[cost != 0]).min(initial=math.inf)
    return max(cost_unit(cost[cheaper]), power_of_two(FINEST_COST_UNIT * np.abs(cost).max(initial=0)))


def value_unit(rows: tuple[Array, Array], columns: tuple[Array, Array]) -> float:
    """From the lower and upper bounds: it brings the largest forced value to about a thousand.

    That goes higher, up to millions, if the smallest would otherwise vanish.
    """
    forced = np.abs(np.append(np.clip(0, *rows), np.clip(0, *columns)))
    bounds = np.abs(np.append(*columns))
    bounds, largest = bounds[np.isfinite(bounds) & (bounds > 0)], forced.max(initial=0)
    nothing_is_forced = largest <= ROUNDING * min(bounds.min(initial=1), 1)
    if nothing_is_forced and len(bounds):
        return power_of_two(float(np.median(bounds)) / 1024)
    smallest = forced[forced > SUM_ROUNDING * largest].min(initial=largest)
    return power_of_two(max(min(largest / 1024, 1000 * smallest), largest / 2**22))
