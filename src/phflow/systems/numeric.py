"""A System on arrays, with exact derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import casadi
import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix, Symbolic
from phflow.systems.integration import DENSE_UP_TO, Jacobian


def _as_csr(matrix: Symbolic) -> SparseMatrix:
    return sparse.csr_array(matrix.sparse())


class _Rowwise:
    """A CasADi function, called once per row of its arguments. Buffers avoid CasADi's slow wrappers."""

    def __init__(self, arguments: list[Symbolic], results: list[Symbolic]) -> None:
        vectors = [casadi.densify(casadi.vec(result)) for result in results]
        self._function = casadi.Function("rowwise", arguments, vectors)
        self._widths = [result.numel() for result in results]

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        results = [np.empty((len(rows[0]), width)) for width in self._widths]
        buffer, evaluate = self._function.buffer()
        for k in range(len(rows[0])):
            for bind, arrays in ((buffer.set_arg, rows), (buffer.set_res, results)):
                for place, array in enumerate(arrays):
                    if array.size:
                        bind(place, array[k].data)
            evaluate()
        return results


class NumericSystem:
    """A System evaluated on arrays, with exact derivatives. Arguments have a row per point in time."""

    def __init__(self, z: Symbolic, energy: Symbolic, j: Symbolic, r: Symbolic, b: Symbolic) -> None:
        u, given = casadi.SX.sym("u", b.shape[1]), casadi.SX.sym("effort", z.numel())
        effort = casadi.gradient(energy, z)
        driven = (j - r) @ given + b @ u
        rate = casadi.densify(casadi.substitute(driven, given, effort))
        self.linear = bool(casadi.is_linear(rate, casadi.vertcat(z, u)))
        self._rate = _Rowwise([z, u], [rate])
        jacobians = [casadi.jacobian(rate, z), casadi.jacobian(rate, u)]
        self._dense = _Rowwise([z, u], [m.T for m in jacobians]) if z.numel() <= DENSE_UP_TO else None
        self._sparse = casadi.Function("jacobians", [z, u], jacobians)
        self._structure = casadi.Function("structure", [z], [j, r])
        self._energy = _Rowwise([z], [energy, effort])
        powers = [driven, b.T @ given, casadi.dot(given, b @ u), casadi.dot(given, r @ given)]
        self._powers = _Rowwise([z, u, given], powers)

    def rate(self, z: Array, u: Array) -> Array:
        return self._rate(z, u)[0]

    def jacobians(self, z: Array, u: Array) -> tuple[Sequence[Jacobian], Sequence[Jacobian]]:
        if self._dense is not None:
            by_state, by_input = self._dense(z, u)
            return list(by_state.reshape(*z.shape, z.shape[1])), list(by_input.reshape(*z.shape, u.shape[1]))
        pairs = [self._sparse(*point) for point in zip(z, u, strict=True)]
        return [_as_csr(by_state) for by_state, _ in pairs], [_as_csr(by_input) for _, by_input in pairs]

    def structure(self, z: Array) -> tuple[SparseMatrix, SparseMatrix]:
        """Return J and R at one state."""
        j, r = self._structure(z)
        return _as_csr(j), _as_csr(r)

    def energy(self, z: Array) -> tuple[Array, Array]:
        """Return H and the effort ∇H."""
        energy, effort = self._energy(z)
        return energy[:, 0], effort

    def powers(self, z: Array, u: Array, effort: Array | None = None) -> list[Array]:
        """Return z', the output y, the supplied power y·u and the dissipated power. `effort` replaces ∇H."""
        return self._powers(z, u, self.energy(z)[1] if effort is None else effort)
