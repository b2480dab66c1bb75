"""The rates that have a ramp, whether they belong to edges or to controls."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.network.data import NetworkData


class Ramp(NamedTuple):
    """A limit on how fast a rate may change. A second of the `columns` is the reverse of a two-way edge."""

    name: Id
    columns: list[int]
    limit: float
    until: float  # when its edge closes
    first: tuple[float, float]  # the range of the rate at time 0

    @property
    def signs(self) -> Array:
        return np.array([1.0, -1.0][: len(self.columns)])


def ramps_of(network: NetworkData) -> list[Ramp]:
    """Return the ramps of a network in which every rate is an edge, such as the matrix form of a program."""
    edges, ramps = network.edges, list[Ramp]()
    for j, k in enumerate(np.flatnonzero(np.isfinite(edges.ramp)).tolist()):
        first = (-math.inf, math.inf)
        if network.window is not None:
            first = float(network.window.first_rates[0][j]), float(network.window.first_rates[1][j])
        columns = [k, edges.reverse_edge[k]] if k in edges.reverse_edge else [k]
        ramps.append(Ramp(edges.ids[k], columns, float(edges.ramp[k]), float(network.open_until[k]), first))
    return ramps


def has_ramps(network: NetworkData) -> bool:
    return bool(np.isfinite(network.edges.ramp).any() or np.isfinite(network.controls.ramp).any())
