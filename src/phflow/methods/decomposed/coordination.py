"""Solve the Newton equations part by part, with a Schur complement for the prices at the ports.

`Coordinator` runs in this process, and `run_batch` on the workers.
"""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import Incidence, factorize
from phflow.methods.shared.workers import Workers
from phflow.network import graph
from phflow.tolerances import MACHINE_PRECISION, ROUNDING, SUM_ROUNDING

_MOST_KEPT = 256  # models per process
_kept: OrderedDict[bytes, PartModel] = OrderedDict()


def _drop_negligible(response: SparseMatrix) -> None:
    """Drop the entries below round-off, as between ports far apart in time. They would only cause fill-in."""
    size = np.sqrt(np.abs(response.diagonal()))
    rounding = MACHINE_PRECISION / 10 * size[response.indices] * np.repeat(size, np.diff(response.indptr))
    response.data[np.abs(response.data) < rounding] = 0
    response.eliminate_zeros()


def _regularized(matrix: SparseMatrix, ground: Array) -> SparseMatrix:
    matrix.setdiag(matrix.diagonal() * (1 + SUM_ROUNDING + ground) + ROUNDING)
    return matrix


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
            self._layouts.append(PartMatrix(own, len(inner)))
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
                self._factors = factorize(_regularized(response, self._ground[self.ports]))
            prices[self.ports] = self._factors.solve(disagreement)
        settled = self._ask("settle", imbalance, [prices[self.ports[at]] for at in self._at_ports])
        for inner, change in zip(self._inner, settled, strict=True):
            prices[inner] = change
        return prices


@dataclass(frozen=True, eq=False)
class PartMatrix:
    """A part's edges over its own numbering of the nodes: the `inner` ones first, then those at its ports."""

    matrix: Incidence
    inner: int

    @cached_property
    def key(self) -> bytes:
        """Equal for copies of one part, which therefore share a model."""
        matrix = self.matrix
        content = [np.array([matrix.rows, self.inner]), matrix.tail, matrix.head, matrix.gain]
        return hashlib.blake2b(b"".join(np.ascontiguousarray(item).tobytes() for item in content)).digest()


@dataclass(frozen=True, eq=False)
class PartStep:
    """One part's data for one Newton system. It is self-contained, so any worker can run it, or rerun it."""

    layout: PartMatrix
    round: str
    part: int
    weights: Array
    ground: Array  # 1 at the inner nodes whose price is fixed as a reference
    imbalance: Array


class PartModel:
    """M = A Θ Aᵀ for the part's incidence matrix A, split into inner nodes (i) and port nodes (p)."""

    def __init__(self, layout: PartMatrix) -> None:
        a = layout.matrix.triplets().scipy()
        self._inner, self._ports = a[: layout.inner], a[layout.inner :]
        self._inner_t, self._ports_t = self._inner.T.tocsr(), self._ports.T.tocsr()
        self._factors: tuple[str, dict[int, Any]] = "", {}  # of the latest round, by part

    def _weighted(self, rows: SparseMatrix, weights: Array) -> SparseMatrix:
        values = rows.data * weights[rows.indices]
        return sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)

    def _solve(self, task: PartStep, right: Array) -> Array:
        """Return M_ii⁻¹·right. The factorization is kept for the round."""
        if not task.layout.inner:
            return right
        kept = self._factors
        if kept[0] != task.round:
            kept = self._factors = task.round, {}
        if task.part not in kept[1]:
            matrix = self._weighted(self._inner, task.weights) @ self._inner_t
            kept[1][task.part] = factorize(_regularized(matrix, task.ground))
        return kept[1][task.part].solve(right)

    def offer(self, task: PartStep, with_response: bool) -> tuple[Array, tuple[Array, Array, Array] | None]:
        """Eliminate the inner nodes. Return the flow through the ports if their prices do not change.

        With `with_response`, also return the Schur complement M_pp − M_pi M_ii⁻¹ M_ip as values, rows and
        columns. It says how that flow responds to the port prices.
        """
        passed = self._ports @ (task.weights * (self._inner_t @ self._solve(task, task.imbalance)))
        if not with_response:
            return passed, None
        ports = self._weighted(self._ports, task.weights)
        coupling, direct = ports @ self._inner_t, (ports @ self._ports_t).tocoo()
        touched = np.flatnonzero(np.diff(coupling.indptr)).astype(np.int32)
        coupling = coupling[touched]
        through = coupling @ self._solve(task, coupling.T.toarray()) if len(touched) else np.empty(0)
        rows, columns = np.repeat(touched, len(touched)), np.tile(touched, len(touched))
        values = np.append(direct.data, -through)
        return passed, (values, np.append(direct.row, rows), np.append(direct.col, columns))

    def settle(self, task: PartStep, port_prices: Array) -> Array:
        """Substitute back: return the change of the inner prices, given that of the port prices."""
        flow = task.weights * (self._ports_t @ port_prices)
        return self._solve(task, task.imbalance - self._inner @ flow)


def _model_for(layout: PartMatrix) -> PartModel:
    """Return the part's model, which each process builds once. A replacement worker builds it again."""
    model = _kept.get(layout.key)
    if model is None:
        model = _kept[layout.key] = PartModel(layout)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return model


def run_batch(question: str, batch: list[tuple[PartStep, Any]]) -> list[Any]:
    """Call the PartModel method named `question` for some parts. Repeating a call gives the same answer."""
    return [getattr(_model_for(task.layout), question)(task, argument) for task, argument in batch]
