"""Solve the Newton equations part by part, with a Schur complement for the prices at the ports."""

from __future__ import annotations

from typing import Any
from uuid import uuid4

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import Incidence
from phflow.methods.decomposed.part_systems import Layout, PartStep, regularized, run_batch
from phflow.methods.shared.workers import Workers
from phflow.network import graph
from phflow.solvers.factors import factorize
from phflow.tolerances import MACHINE_PRECISION


def _drop_negligible(response: SparseMatrix) -> None:
    """Drop the entries below round-off, as between ports far apart in time. They would only cause fill-in."""
    size = np.sqrt(np.abs(response.diagonal()))
    rounding = MACHINE_PRECISION / 10 * size[response.indices] * np.repeat(size, np.diff(response.indptr))
    response.data[np.abs(response.data) < rounding] = 0
    response.eliminate_zeros()


class Coordinator:
    """Solves A Θ Aᵀ Δprices = imbalance, while each part's inner equations stay with that part.

    A port node is one that edges of several parts touch. Each part eliminates its inner nodes and reports its
    Schur complement. One sparse solve with their sum gives the port prices, and each part then finds its
    inner prices by back substitution.
    """

    def __init__(self, matrix: Incidence, part: Array, workers: Workers) -> None:
        self._workers, count = workers, matrix.rows
        self._edges = [np.array(members) for members in graph.incident(int(part.max()) + 1, part) if members]
        touched = [np.union1d(matrix.tail[members], matrix.head[members]) for members in self._edges]
        is_port = np.bincount(np.concatenate(touched), minlength=count) > 1
        self.ports = np.flatnonzero(is_port)
        # The balances of a lossless component are linearly dependent, so one of its prices is fixed.
        component = graph.components(count, matrix.tail, matrix.head)
        self._ground = np.zeros(count)
        self._ground[np.setdiff1d(component, component[matrix.tail[matrix.gain != 1]])] = 1.0
        self._inner = [nodes[~is_port[nodes]] for nodes in touched]
        self._at_ports = [
            np.searchsorted(self.ports, nodes[is_port[nodes]]).astype(np.int32) for nodes in touched
        ]
        self._layouts, local = [], np.zeros(count, dtype=int)
        for members, inner, at_ports in zip(self._edges, self._inner, self._at_ports, strict=True):
            nodes = np.append(inner, self.ports[at_ports])
            local[nodes] = np.arange(len(nodes))
            own = Incidence(
                len(nodes), local[matrix.tail[members]], local[matrix.head[members]], matrix.gain[members]
            )
            self._layouts.append(Layout(own, len(inner)))
        self._weights: Array | None = None
        self._round = ""
        self._factors: Any = None

    def _ask(self, question: str, imbalance: Array, extras: list[Any]) -> list[Any]:
        assert self._weights is not None
        parts = enumerate(zip(self._layouts, self._edges, self._inner, strict=True))
        tasks = [
            PartStep(layout, self._round, k, self._weights[e], self._ground[v], imbalance[v])
            for k, (layout, e, v) in parts
        ]
        return self._workers.map(run_batch, question, list(zip(tasks, extras, strict=True)))

    def solve(self, weights: Array, imbalance: Array) -> Array:
        fresh, self._weights = weights is not self._weights, weights
        self._round = uuid4().hex if fresh else self._round
        prices = np.zeros(len(imbalance))
        if len(self.ports):
            offers = self._ask("offer", imbalance, [fresh] * len(self._layouts))
            disagreement = imbalance[self.ports]
            for at_ports, (passed, _) in zip(self._at_ports, offers, strict=True):
                disagreement[at_ports] -= passed
            if fresh:
                self._factors = None  # let go of the old one before the new one is made
                placed = [
                    (r[0], at[r[1]], at[r[2]]) for at, (_, r) in zip(self._at_ports, offers, strict=True)
                ]
                values, rows, columns = (np.concatenate(column) for column in zip(*placed, strict=True))
                response = sparse.csc_array((values, (rows, columns)), shape=(len(self.ports),) * 2)
                _drop_negligible(response)
                self._factors = factorize(regularized(response, self._ground[self.ports]))
            prices[self.ports] = self._factors.solve(disagreement)
        settled = self._ask("settle", imbalance, [prices[self.ports[at]] for at in self._at_ports])
        for inner, change in zip(self._inner, settled, strict=True):
            prices[inner] = change
        return prices
