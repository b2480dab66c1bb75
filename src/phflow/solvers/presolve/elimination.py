"""Eliminate the states that linear equations determine, by exact substitution.

The factorization inside an interior-point method suffers fill-in across time. Once the discretized dynamics
are solved for the states, only the controls are left to it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from phflow._common import Array
from phflow._libraries import SparseMatrix

# A smaller entry is the round-off of terms that cancel when the equations are solved for the states.
ELIMINATION_ROUNDING = 1e-11

_LARGEST_BLOCK = 8  # an implicit scheme couples the few stages of one state, and no more


def _as_graph(matrix: SparseMatrix) -> SparseMatrix:
    """Return the matrix with 32-bit indices, which the graph routines of SciPy before 1.15 require."""
    rows = sparse.csr_array(matrix)
    indices, starts = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array((rows.data, indices, starts), shape=rows.shape)


def _block_inverse(blocks: SparseMatrix, label: Array) -> SparseMatrix:
    """Invert a block-diagonal matrix. `label` gives the block of each row and column."""
    sizes = np.bincount(label)
    order = np.argsort(label, kind="stable")
    inverse = sparse.csr_array(blocks.shape)
    for size in np.unique(sizes):
        members = order[sizes[label[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        dense = np.asarray(blocks[rows, columns]).reshape(-1, size, size)
        inverse += sparse.csr_array((np.linalg.inv(dense).ravel(), (rows, columns)), shape=blocks.shape)
    return inverse


def solve_for_states(
    equations: SparseMatrix, right: Array, states: Array
) -> tuple[SparseMatrix, Array, Array] | None:
    """Write every variable as `basis @ others + offset`, given `equations @ x = right`.

    Return the basis, the offset and the equations that were used. Return None unless these form a block
    triangular system in the `states`, with small blocks.
    """
    equations = sparse.csr_array(equations)
    equations.eliminate_zeros()
    count = equations.shape[1]
    used = csgraph.maximum_bipartite_matching(_as_graph(equations[:, states]), perm_type="row")
    if not len(states) or np.any(used < 0):
        return None
    square = equations[used][:, states].tocoo()
    _, label = csgraph.connected_components(_as_graph(square), connection="strong")
    if np.bincount(label).max() > 2 * _LARGEST_BLOCK:
        return None
    inside = label[square.row] == label[square.col]
    blocks = sparse.csr_array((square.data * inside, (square.row, square.col)), shape=square.shape)
    try:
        inverse = _block_inverse(blocks, label)
    except np.linalg.LinAlgError:
        return None
    others = np.setdiff1d(np.arange(count), states)
    earlier = -inverse @ (square.tocsr() - blocks)
    term = inverse @ sparse.hstack([-equations[used][:, others], right[used, None]], format="csr")
    solved = term
    while term.nnz:  # substitution, block by block: `earlier` is nilpotent
        term = earlier @ term
        term.eliminate_zeros()
        solved = solved + term
    solved.data[np.abs(solved.data) < ELIMINATION_ROUNDING] = 0
    solved.eliminate_zeros()
    kept = sparse.eye_array(len(others), len(others) + 1)
    whole = sparse.vstack([solved, kept], format="csr")[np.argsort(np.append(states, others))]
    return whole[:, :-1], whole[:, [-1]].toarray().ravel(), used
