"""Integration of the state forward in time by collocation, and of the scheme's exact adjoint backward."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials, Scheme
from phflow.errors import SolverError
from phflow.tolerances import ROUNDING

Jacobian: TypeAlias = "Array | SparseMatrix"
DENSE_UP_TO = 64  # states; below this, sparse matrices are all overhead


class Dynamics(Protocol):
    """z' = f(z, u). Arguments and rates have a row per collocation point."""

    @property
    def linear(self) -> bool: ...

    def rate(self, z: Array, u: Array) -> Array: ...

    def jacobians(self, z: Array, u: Array) -> tuple[Sequence[Jacobian], Sequence[Jacobian]]:
        """Return ∂f/∂z and ∂f/∂u at each point."""


class LinearDynamics:
    """z' = F z + G u."""

    linear = True

    def __init__(self, f: SparseMatrix, g: SparseMatrix) -> None:
        self.f, self.g = (f.toarray(), g.toarray()) if f.shape[0] <= DENSE_UP_TO else (f, g)

    def rate(self, z: Array, u: Array) -> Array:
        return (self.f @ z.T + self.g @ u.T).T

    def jacobians(self, z: Array, u: Array) -> tuple[Sequence[Jacobian], Sequence[Jacobian]]:
        return [self.f] * len(z), [self.g] * len(z)


@dataclass(frozen=True)
class Path:
    """The states at the ends of the elements and at their collocation points."""

    at_ends: Array
    at_points: Array


def _products(matrices: Sequence[Jacobian], rows: Array, transposed: bool = False) -> Array:
    """Return the product of each matrix, or of its transpose, with the corresponding row."""
    return np.array([(m.T if transposed else m) @ row for m, row in zip(matrices, rows, strict=True)])


class StageMatrix:
    """I − h (a ⊗ I) diag(∂f/∂z): the Jacobian of one element's stage equations."""

    def __init__(self, steps: Array, jacobians: Sequence[Jacobian]) -> None:
        self._steps, self._jacobians = steps, jacobians
        self._factors: Any = None
        self._inverse: Array | None = None
        if isinstance(jacobians[0], np.ndarray):
            size = len(steps) * len(jacobians[0])
            coupling = np.einsum("ij,jab->iajb", steps, np.asarray(jacobians)).reshape(size, size)
            self._inverse = np.linalg.inv(np.eye(size) - coupling)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if self._inverse is not None:
            return ((self._inverse.T if transposed else self._inverse) @ right.ravel()).reshape(right.shape)
        if self._factors is None:
            # Try the Neumann series first. Under the paper's feedback ∂f/∂z is nilpotent, so it is finite.
            term = solution = right
            for _ in range(3):
                if transposed:
                    term = _products(self._jacobians, self._steps.T @ term, transposed)
                else:
                    term = self._steps @ _products(self._jacobians, term)
                if not term.any():
                    return solution
                solution = solution + term
            blocks = [[a * f for a, f in zip(row, self._jacobians, strict=True)] for row in self._steps]
            self._factors = splu(sparse.csc_array(sparse.eye_array(right.size) - sparse.block_array(blocks)))
        return self._factors.solve(right.ravel(), "T" if transposed else "N").reshape(right.shape)


class Integrator:
    """A collocation (implicit Runge-Kutta) method. On an element of length h, from the state z:

    Z_i = z + h Σ_j a_ij f(Z_j, u_j),        z_next = z + h Σ_j b_j f(Z_j, u_j)
    """

    def __init__(self, dynamics: Dynamics, mesh: Mesh, scheme: Scheme) -> None:
        self.dynamics, self.mesh, self.scheme = dynamics, mesh, scheme
        self._by_length: dict[str, StageMatrix] = {}

    def _stage_matrix(self, length: float, jacobians: Sequence[Jacobian]) -> StageMatrix:
        if not self.dynamics.linear:
            return StageMatrix(length * self.scheme.butcher, jacobians)
        key = f"{length:.13g}"
        if key not in self._by_length:
            self._by_length[key] = StageMatrix(length * self.scheme.butcher, jacobians)
        return self._by_length[key]

    def _stages(self, state: Array, inputs: Array, length: float) -> Array:
        """Solve the stage equations by Newton's method. For linear dynamics the first step is exact."""
        stages = np.repeat(state[None], len(inputs), axis=0)
        for _ in range(40):
            defect = state - stages + length * self.scheme.butcher @ self.dynamics.rate(stages, inputs)
            if not defect.any():
                return stages
            if not np.isfinite(defect).all():
                break
            try:
                step = self._stage_matrix(length, self.dynamics.jacobians(stages, inputs)[0]).solve(defect)
            except (np.linalg.LinAlgError, RuntimeError):
                break
            stages = stages + step
            if self.dynamics.linear or np.abs(step).max() <= ROUNDING * np.abs(stages).max():
                return stages
        raise SolverError(f"the implicit step of length {length:g} does not converge; use shorter steps")

    def forward(self, initial: Array, inputs: Array) -> Path:
        """Integrate from the initial state. `inputs` has a row per collocation point."""
        count = len(self.scheme.points)
        at_ends = np.empty((len(self.mesh) + 1, len(initial)))
        at_points = np.empty((len(inputs), len(initial)))
        at_ends[0] = initial
        for k, length in enumerate(self.mesh.lengths.tolist() if len(initial) else ()):
            element = slice(k * count, (k + 1) * count)
            at_points[element] = self._stages(at_ends[k], inputs[element], length)
            rates = self.dynamics.rate(at_points[element], inputs[element])
            at_ends[k + 1] = at_ends[k] + length * self.scheme.weights @ rates
        return Path(at_ends, at_points)

    def backward(self, path: Path, inputs: Array, slopes: Path) -> tuple[Array, Array]:
        """Return the gradients of a cost with respect to the initial state and to the inputs.

        `slopes` holds the cost's partial derivatives with respect to the states. This is the transpose of
        `forward`. It discretizes ξ' = −(∂f/∂z)ᵀ ξ − ∂C/∂z, so the first gradient is +ξ(0).
        """
        count, scheme = len(self.scheme.points), self.scheme
        adjoint, by_inputs = slopes.at_ends[-1], np.zeros_like(inputs)
        for k in reversed(range(len(self.mesh) if len(adjoint) else 0)):
            element, length = slice(k * count, (k + 1) * count), self.mesh.ends[k + 1] - self.mesh.ends[k]
            by_state, by_input = self.dynamics.jacobians(path.at_points[element], inputs[element])
            from_end = np.outer(length * scheme.weights, adjoint)
            right = slopes.at_points[element] + _products(by_state, from_end, transposed=True)
            stages = self._stage_matrix(length, by_state).solve(right, transposed=True)
            if inputs.size:
                by_rates = from_end + length * scheme.butcher.T @ stages
                by_inputs[element] = _products(by_input, by_rates, transposed=True)
            adjoint = adjoint + stages.sum(axis=0) + slopes.at_ends[k]
        return adjoint, by_inputs

    def polynomials(self, path: Path) -> Polynomials:
        return Polynomials.of_states(self.mesh.ends, self.scheme, path.at_ends, path.at_points)
