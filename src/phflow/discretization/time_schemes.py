"""How the copies in a time-expanded network stand for the flow within an element of the mesh.

For linear f and g on [0, 1],  ∫ f·g dt = (f(0)·g(1/3) + f(1)·g(2/3)) / 2.  So with two copies per element,
either the flows or the prices can be linear in time and exact: they are read at the element's ends, and
the other of the two at 1/3 and 2/3.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.tolerances import LEAK_BY_SERIES


class Holding(NamedTuple):
    share: Array | float  # of the element, for which a copy holds stock
    late: Array | float  # the share of its mean stock that the stock at its end stands for


@dataclass(frozen=True, eq=False)
class TimeScheme:
    flows: Array  # the shares of an element at which flows, supplies and bounds are read
    prices: Array  # the same for prices and costs
    holding: Callable[[Array], list[Holding]]  # of each copy, from leak·length of the elements

    def __len__(self) -> int:
        return len(self.flows)


def lateness(decay: Array) -> Array:
    """Return w such that mean stock = w·last + (1 − w)·first, at constant flow. `decay` is leak·length."""
    z = np.maximum(decay, LEAK_BY_SERIES)
    return np.where(decay < LEAK_BY_SERIES, 0.5 + decay / 12, -1 / np.expm1(-z) - 1 / z)


def _under_steady_flows(decay: Array) -> list[Holding]:
    return [Holding(1.0, lateness(decay))]


def _under_sloped_flows(decay: Array) -> list[Holding]:
    """Return the holding for linear flows. The middle stock is a control point that encloses the curve."""
    z = np.maximum(decay, LEAK_BY_SERIES)
    kept = 2 * (1 - lateness(z)), 2 * lateness(z) * -np.expm1(-z) / z
    return [
        Holding(0.5, np.where(decay < LEAK_BY_SERIES, third + decay / 18, (1 / share - 1) / (z / 2)))
        for third, share in zip(_THIRDS, kept, strict=True)
    ]


def _at_rest(decay: Array) -> list[Holding]:
    """Return the holding for Pullan's relaxation: only the middle stock is held, with an exact leak."""
    return [Holding(lateness(decay), 1.0), Holding(1 - lateness(decay), 0.0)]


_MIDDLE, _ENDS, _THIRDS = np.array([0.5]), np.array([0.0, 1.0]), np.array([1 / 3, 2 / 3])

# The classical network: a steady flow per step, at averaged data.
STEADY = TimeScheme(_MIDDLE, _MIDDLE, _under_steady_flows)
# Piecewise-linear flows. They meet sloped supplies, bounds and ramps at every instant.
SLOPED = TimeScheme(_ENDS, _THIRDS, _under_sloped_flows)
# Piecewise-linear prices, for a lower bound. Its flow is not feasible: amounts move all at once
# at the ends of an element, and the stock rests in between. This is Pullan's relaxation.
RELAXED = TimeScheme(_THIRDS, _ENDS, _at_rest)
