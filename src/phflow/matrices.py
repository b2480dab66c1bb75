"""Sparse matrices on plain arrays. They avoid SciPy, whose import outlasts a small solve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array
from phflow._libraries import SparseMatrix

_THREADED = 10_000  # entries, from which on BLAS shares out a product


def dot(a: Array, b: Array) -> float:
    """Return a·b without BLAS threads, which would keep all other cores busy between calls in a loop."""
    return float(a.dot(b) if len(a) < _THREADED else np.einsum("i,i", a, b))


@dataclass(frozen=True, eq=False)
class Triplets:
    """A sparse matrix; repeated entries add up."""

    shape: tuple[int, int]
    row: Array
    column: Array
    value: Array

    @classmethod
    def of(cls, matrix: SparseMatrix) -> Triplets:
        entries = matrix.tocoo()
        return cls(entries.shape, entries.row, entries.col, entries.data)

    @classmethod
    def stacked(cls, parts: list[Triplets]) -> Triplets:
        """Stack matrices vertically."""
        firsts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        return cls(
            (firsts[-1], parts[0].shape[1]),
            np.concatenate([part.row + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.column for part in parts]),
            np.concatenate([part.value for part in parts]),
        )

    def __add__(self, other: Triplets) -> Triplets:
        both = (np.append(getattr(self, key), getattr(other, key)) for key in ("row", "column", "value"))
        return Triplets(self.shape, *both)

    def triplets(self) -> Triplets:
        return self

    def times(self, x: Array) -> Array:
        return np.bincount(self.row, self.value * x[self.column], self.shape[0]).astype(float, copy=False)

    def transposed_times(self, y: Array) -> Array:
        return np.bincount(self.column, self.value * y[self.row], self.shape[1]).astype(float, copy=False)

    def columns(self, chosen: Array) -> Triplets:
        return Triplets.of(self.scipy().tocsc()[:, chosen])

    def only(self, kept: Array) -> Triplets:
        """Return the matrix with only the entries that `kept` selects."""
        return Triplets(self.shape, self.row[kept], self.column[kept], self.value[kept])

    def merged(self) -> Triplets:
        """Return the matrix with repeated entries summed and zeros dropped."""
        starts, rows, values = self.by_column()
        return Triplets(self.shape, rows, np.repeat(np.arange(self.shape[1]), np.diff(starts)), values)

    def scipy(self) -> SparseMatrix:
        from scipy.sparse import csr_array

        return csr_array((self.value, (self.row, self.column)), shape=self.shape)

    def by_column(self) -> tuple[Array, Array, Array]:
        """Return the compressed sparse column form: column starts, rows and values."""
        height = max(self.shape[0], 1)
        places, slot = np.unique(self.column.astype(np.int64) * height + self.row, return_inverse=True)
        values = np.bincount(slot, self.value, len(places))
        places, values = places[values != 0], values[values != 0]
        return np.searchsorted(places, np.arange(self.shape[1] + 1) * height), places % height, values


@dataclass(frozen=True, eq=False)
class Incidence:
    """A matrix whose column k holds +1 in row `tail[k]` and `-gain[k]` in row `head[k]`."""

    rows: int
    tail: Array
    head: Array
    gain: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.tail)

    def triplets(self) -> Triplets:
        count = len(self.tail)
        values = np.append(np.ones(count), -self.gain)
        return Triplets(self.shape, np.append(self.tail, self.head), np.tile(np.arange(count), 2), values)

    def times(self, x: Array) -> Array:
        net = np.bincount(self.tail, x, self.rows) - np.bincount(self.head, self.gain * x, self.rows)
        return net.astype(float, copy=False)

    def transposed_times(self, y: Array) -> Array:
        return y[self.tail] - self.gain * y[self.head]

    def columns(self, chosen: Array) -> Incidence:
        return Incidence(self.rows, self.tail[chosen], self.head[chosen], self.gain[chosen])


Matrix = Triplets | Incidence


def factorize(matrix: SparseMatrix) -> Any:
    """Factorize a symmetric positive definite matrix, which needs no pivoting."""
    from scipy.sparse import csc_matrix, linalg

    return linalg.splu(
        csc_matrix(matrix),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=4,
        options={"SymmetricMode": True},
    )
