"""The rates that have a ramp, whether they belong to edges or to controls."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.network.columns import Columns


class Ramp(NamedTuple):
    """Its `columns` count the edges and then the controls. A second one is a way back."""

    name: Id
    columns: list[int]
    limit: float
    until: float  # when its edge closes
    first: tuple[float, float]  # the range of the rate at time 0

    @property
    def signs(self) -> Array:
        return np.array([1.0, -1.0][: len(self.columns)])


def ramps_of(network: Columns) -> list[Ramp]:
    edges, controls, ramps = network.edges, network.controls, list[Ramp]()
    limits = np.append(edges.ramp, controls.ramp)
    for j, k in enumerate(np.flatnonzero(np.isfinite(limits)).tolist()):
        first = (-math.inf, math.inf)
        if network.window is not None:
            first = float(network.window.first_rates[0][j]), float(network.window.first_rates[1][j])
        if k < len(edges):
            columns = [k, edges.way_back[k]] if k in edges.way_back else [k]
            name, until = edges.ids[k], float(network.open_until[k])
        else:
            kind = "pump" if controls.is_pump[k - len(edges)] else "input"
            name, columns, until = f"{controls.ids[k - len(edges)]} ({kind})", [k], network.duration
        ramps.append(Ramp(name, columns, float(limits[k]), until, first))
    return ramps


def has_ramps(network: Columns) -> bool:
    return bool(np.isfinite(network.edges.ramp).any() or np.isfinite(network.controls.ramp).any())
