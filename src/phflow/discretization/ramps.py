"""Ramps, which limit how fast a rate may change, and their constraints on a time grid."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from phflow._common import Array, Id
from phflow.discretization.mesh import Mesh
from phflow.matrices import Triplets
from phflow.network.data import Coupling, NetworkData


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


def ramp_rows(ramp: Ramp, mesh: Mesh, shares: Array, weights: Array) -> Coupling:
    """Return a ramp's constraints on a rate that is given by some values in each element of `mesh`.

    Row i of `weights` combines an element's values into the one that is compared at `shares[i]`.
    Where these are the Bernstein coefficients, the ramp holds at every instant.
    """
    (count, width), times = weights.shape, mesh.times(shares)
    own = np.repeat(np.arange(len(times)), width)
    column = own // count * width + np.tile(np.arange(width), len(times))
    value = np.tile(weights.ravel(), len(mesh))
    # Row k holds value k less value k − 1. Row 0 holds the first value alone.
    row, column, value = np.append(own, own + 1), np.tile(column, 2), np.append(value, -value)
    room = ramp.limit * np.maximum(np.diff(times, prepend=0), 0)
    lower, upper = -room, room
    lower[:1] += ramp.first[0]
    upper[:1] += ramp.first[1]
    skipped = int(ramp.first == (-math.inf, math.inf) and len(times) > 0)
    kept = (row >= skipped) & (row < len(times)) & (value != 0)
    shape = len(times) - skipped, len(mesh) * width
    return Coupling(
        Triplets(shape, row[kept] - skipped, column[kept], value[kept]), lower[skipped:], upper[skipped:]
    )


def on_variables(rows: Coupling, places: Array, factors: Array, count: int) -> Coupling:
    """Rewrite constraints on values as constraints on variables: value k is Σ factors[k]·x[places[k]]."""
    entries, ways = rows.matrix, places.shape[1]
    value = entries.value[:, None] * np.broadcast_to(factors, places.shape)[entries.column]
    matrix = Triplets(
        (entries.shape[0], count), np.repeat(entries.row, ways), places[entries.column].ravel(), value.ravel()
    )
    return Coupling(matrix, rows.lower, rows.upper)


def stacked(parts: list[Coupling]) -> Coupling:
    lower, upper = (np.concatenate([getattr(part, side) for part in parts]) for side in ("lower", "upper"))
    return Coupling(Triplets.stacked([part.matrix for part in parts]), lower, upper)
