"""A System on arrays, with exact derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.systems.integration import DENSE_UP_TO


def _by_row(function: Any, *arguments: Array) -> list[Array]:
    """Call a CasADi function once per row of the arguments."""
    count = len(arguments[0])
    results = function.call([casadi.DM(a.T) if a.size else casadi.DM(0, 1) for a in arguments])
    return [result.full().T.reshape(count, -1) for result in results]


class NumericSystem:
    """The Dynamics of a system. Arguments have a row per point in time."""

    def __init__(self, z: Any, energy: Any, j: Any, r: Any, b: Any) -> None:
        u, given = casadi.SX.sym("u", b.shape[1]), casadi.SX.sym("effort", z.numel())
        effort = casadi.gradient(energy, z)
        driven = (j - r) @ given + b @ u
        rate = casadi.densify(casadi.substitute(driven, given, effort))
        self.linear = bool(casadi.is_linear(rate, casadi.vertcat(z, u)))
        self._rate = casadi.Function("rate", [z, u], [rate])
        self._jacobians = casadi.Function(
            "jacobians", [z, u], [casadi.jacobian(rate, z), casadi.jacobian(rate, u)]
        )
        self._structure = casadi.Function("structure", [z], [j, r])
        self._energy = casadi.Function("energy", [z], [energy, effort])
        powers = [driven, b.T @ given, casadi.dot(given, b @ u), casadi.dot(given, r @ given)]
        self._powers = casadi.Function("powers", [z, u, given], powers)

    def rate(self, z: Array, u: Array) -> Array:
        return _by_row(self._rate, z, u)[0]

    def jacobians(self, z: Array, u: Array) -> tuple[Sequence[Any], Sequence[Any]]:
        wide = self._jacobians(z.T, u.T if u.size else casadi.DM(0, 1))  # the points side by side
        dense = z.shape[1] <= DENSE_UP_TO
        by_state, by_input = (m.full() if dense else sparse.csc_array(m.sparse()) for m in wide)
        n, m, points = z.shape[1], u.shape[1], range(len(z))
        return [by_state[:, k * n : (k + 1) * n] for k in points], [
            by_input[:, k * m : (k + 1) * m] for k in points
        ]

    def structure(self, z: Array) -> tuple[Any, Any]:
        j, r = (sparse.csr_array(matrix.sparse()) for matrix in self._structure(z))
        return j, r

    def energy(self, z: Array) -> tuple[Array, Array]:
        """H and ∇H."""
        energy, effort = _by_row(self._energy, z)
        return energy[:, 0], effort

    def powers(self, z: Array, u: Array, effort: Array | None = None) -> list[Array]:
        """The rate, the output, the supplied power y·u and the dissipated power, for `effort` in place of ∇H."""
        return _by_row(self._powers, z, u, self.energy(z)[1] if effort is None else effort)
