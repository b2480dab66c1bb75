"""How the copies in a time-expanded network stand for the flow within an element of the mesh.

A line on [0, 1] is held by its two ends. Its integral against another line is the mean of two products:
its ends, times the other's values at 1/3 and 2/3. So two copies an element can carry sloped flows exactly,
or sloped prices; the other side is then read at the thirds.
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
    """Under a steady flow the mean stock is this share of the last one, and the rest of the first."""
    z = np.maximum(decay, LEAK_BY_SERIES)
    return np.where(decay < LEAK_BY_SERIES, 0.5 + decay / 12, -1 / np.expm1(-z) - 1 / z)


def _under_steady_flows(decay: Array) -> list[Holding]:
    return [Holding(1.0, lateness(decay))]


def _under_sloped_flows(decay: Array) -> list[Holding]:
    """The stock between the two copies is the corner of a triangle that holds the true curve."""
    z = np.maximum(decay, LEAK_BY_SERIES)
    kept = 2 * (1 - lateness(z)), 2 * lateness(z) * -np.expm1(-z) / z
    return [
        Holding(0.5, np.where(decay < LEAK_BY_SERIES, third + decay / 18, (1 / share - 1) / (z / 2)))
        for third, share in zip(_THIRDS, kept, strict=True)
    ]


def _at_rest(decay: Array) -> list[Holding]:
    """Only the stock between the two copies is held. These shares make its leak exact."""
    return [Holding(lateness(decay), 1.0), Holding(1 - lateness(decay), 0.0)]


_MIDDLE, _ENDS, _THIRDS = np.array([0.5]), np.array([0.0, 1.0]), np.array([1 / 3, 2 / 3])

# The classical network: a steady flow per step, at averaged data.
STEADY = TimeScheme(_MIDDLE, _MIDDLE, _under_steady_flows)
# Flows are lines. They meet sloped supplies, bounds and ramps at every instant.
SLOPED = TimeScheme(_ENDS, _THIRDS, _under_sloped_flows)
# Prices are lines, and fit the costs at every instant. Its flow is no answer: amounts move all at once
# at the ends of an element, and the stock rests in between. This is Pullan's relaxation.
RELAXED = TimeScheme(_THIRDS, _ENDS, _at_rest)
