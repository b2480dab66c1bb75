"""One part's share of a Newton step. This is the code that runs on the workers."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.matrices import Incidence
from phflow.solvers.factors import factorize
from phflow.tolerances import ROUNDING, SUM_ROUNDING

_MOST_KEPT = 256  # models per process
_kept: OrderedDict[bytes, PartModel] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Layout:
    """A part's edges over its own numbering of the nodes: the `inner` ones first, then those at its ports."""

    matrix: Incidence
    inner: int

    @cached_property
    def key(self) -> bytes:
        """Equal for copies of one part, which therefore share a model."""
        matrix = self.matrix
        content = [np.array([matrix.rows, self.inner]), matrix.tail, matrix.head, matrix.gain]
        return hashlib.blake2b(b"".join(np.ascontiguousarray(item).tobytes() for item in content)).digest()


def regularized(matrix: SparseMatrix, ground: Array | float = 0.0) -> SparseMatrix:
    matrix.setdiag(matrix.diagonal() * (1 + SUM_ROUNDING + ground) + ROUNDING)
    return matrix


@dataclass(frozen=True, eq=False)
class PartStep:
    """One part's data for one Newton system. It is self-contained, so any worker can run it, or rerun it."""

    layout: Layout
    round: str
    part: int
    weights: Array
    ground: Array  # 1 at the inner nodes whose price is fixed as a reference
    imbalance: Array


class PartModel:
    """M = A Θ Aᵀ for the part's incidence matrix A, split into inner nodes (i) and port nodes (p)."""

    def __init__(self, layout: Layout) -> None:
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
            kept[1][task.part] = factorize(regularized(matrix, task.ground))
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


def model_for(layout: Layout) -> PartModel:
    """Return the part's model, which each process builds once. A replacement worker builds it again."""
    model = _kept.get(layout.key)
    if model is None:
        model = _kept[layout.key] = PartModel(layout)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return model


def run_batch(question: str, batch: list[tuple[PartStep, Any]]) -> list[Any]:
    """Call the PartModel method named `question` for some parts. Repeating a call gives the same answer."""
    return [getattr(model_for(task.layout), question)(task, argument) for task, argument in batch]
