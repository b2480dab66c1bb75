"""Sparse factorization, for least squares and for Newton steps."""

from __future__ import annotations

from typing import Any

from scipy import sparse
from scipy.sparse.linalg import splu

from phflow._libraries import SparseMatrix


def factorize(matrix: SparseMatrix) -> Any:
    """Factorize a symmetric positive definite matrix, which needs no pivoting."""
    return splu(
        sparse.csc_matrix(matrix),
        "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=4,
        options={"SymmetricMode": True},
    )
