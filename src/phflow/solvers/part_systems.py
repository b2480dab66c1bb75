"""One part's share of a Newton step. This is the code that runs on the workers."""

from __future__ import annotations

import hashlib
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phflow._common import Array
from phflow.solvers.program import Incidence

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


def factorize(matrix: Any, ordering: str = "MMD_AT_PLUS_A") -> Any:
    """Of a positive definite matrix, so without pivoting."""
    return splu(sparse.csc_matrix(matrix), ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def regularized(matrix: Any, ground: Array | float = 0.0) -> Any:
    diagonal = matrix.diagonal()
    return matrix + sparse.diags_array(diagonal * (1e-14 + ground) + 1e-12)


class PartModel:
    """M = A Θ Aᵀ for the part's incidence matrix A, split into inner nodes (i) and port nodes (p)."""

    def __init__(self, layout: Layout) -> None:
        a = layout.matrix.triplets().scipy()
        self._inner, self._ports = a[: layout.inner], a[layout.inner :]
        self._inner_t, self._ports_t = self._inner.T.tocsr(), self._ports.T.tocsr()

    def _weighted(self, rows: Any, weights: Array) -> Any:
        return sparse.csr_array(
            (rows.data * weights[rows.indices], rows.indices, rows.indptr), shape=rows.shape
        )

    def _solver(self, weights: Array, ground: Array) -> Any:
        if not self._inner.shape[0]:
            return lambda right: right
        return factorize(regularized(self._weighted(self._inner, weights) @ self._inner_t, ground)).solve

    def offer(
        self, weights: Array, ground: Array, imbalance: Array, with_response: bool
    ) -> tuple[Array, Any]:
        """What the part, balanced inside, would pass through its ports at unchanged port prices.

        With it comes the response of those flows to the port prices: M_pp − M_pi M_ii⁻¹ M_ip.
        """
        solve, ports = self._solver(weights, ground), self._weighted(self._ports, weights)
        coupling = ports @ self._inner_t
        passed = coupling @ solve(imbalance)
        if not with_response:
            return passed, None
        response = sparse.coo_array(ports @ self._ports_t)
        touched = np.flatnonzero(np.diff(coupling.indptr))
        if len(touched):
            dense = coupling[touched] @ solve(coupling[touched].T.toarray())
            places = np.repeat(touched, len(touched)), np.tile(touched, len(touched))
            response = sparse.coo_array(
                response - sparse.coo_array((dense.ravel(), places), shape=response.shape)
            )
        return passed, response

    def settle(self, weights: Array, ground: Array, imbalance: Array, port_prices: Array) -> Array:
        """The change of the inner prices that goes with the agreed change of the port prices."""
        return self._solver(weights, ground)(
            imbalance - self._inner @ (weights * (self._ports_t @ port_prices))
        )


def model_for(layout: Layout) -> PartModel:
    """Each process builds a part's model once. A worker that replaces a lost one simply builds it again."""
    model = _kept.get(layout.key)
    if model is None:
        model = _kept[layout.key] = PartModel(layout)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
    return model


def run_batch(question: str, batch: list[tuple[Any, ...]]) -> list[Any]:
    """Put one question, "offer" or "settle", to some parts. It has no side effect, so it may be repeated."""
    return [getattr(model_for(layout), question)(*arguments) for layout, *arguments in batch]
