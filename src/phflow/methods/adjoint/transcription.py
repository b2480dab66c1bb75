"""A control problem on a time grid, for the adjoint method: what networks and systems have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.checks.costs import cost_size
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Scheme, hull
from phflow.matrices import Triplets
from phflow.methods.adjoint.problem import Point
from phflow.symbolic.costs import Curves
from phflow.systems.integration import Dynamics, Integrator, Path


def repeated(count: int, matrix: SparseMatrix) -> SparseMatrix:
    """Return the block-diagonal matrix that applies `matrix` at each of `count` times."""
    return sparse.kron(sparse.eye_array(count), matrix, format="csr")


class Transcription(ABC):
    """A control problem, discretized by collocation.

    The variables y are the controls at the collocation points, the states at those points, the states at the
    end of each element, and any initial states that are `free`.

    Only the controls and the free initial states are chosen: `forward` computes the rest from them, and the
    gradient comes from the adjoint. The states are in y for the projection, whose rows hold the linearized
    scheme so that a step keeps them within their bounds. Further rows come from `side` and `add_rows`.
    """

    lower: Array
    upper: Array
    size: Array
    curved: Array
    curves: Curves | None = None
    linear_rows: bool
    usual_cost: float
    _linearized_at: Point | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        mesh: Mesh,
        scheme: Scheme,
        initial: Array,
        controls: int,
        free: Sequence[int] = (),
    ) -> None:
        self.mesh, self.scheme, self.initial = mesh, scheme, initial
        self.integrator = Integrator(dynamics, mesh, scheme)
        self.weights = mesh.weights(scheme)
        points, states = len(self.weights), len(initial)
        counts = np.cumsum([0, points * controls, points * states, len(mesh) * states, len(free)])
        self.count = int(counts[-1])
        self.controls = np.arange(counts[0], counts[1]).reshape(points, controls)
        self.stages = np.arange(counts[1], counts[2]).reshape(points, states)
        self.ends = np.arange(counts[2], counts[3]).reshape(len(mesh), states)
        self._free, self.firsts = list(free), np.arange(counts[3], counts[4])
        self.starts = np.vstack([np.full((1, states), -1), self.ends[:-1]])  # -1: a given initial state
        self.starts[0, self._free] = self.firsts
        lengths, same = sparse.diags_array(mesh.lengths), sparse.eye_array(states)
        tables = (scheme.butcher, scheme.weights[None])
        sums = (sparse.kron(lengths, sparse.kron(table, same)) for table in tables)
        self.quadrature = sparse.vstack(list(sums), format="csr")  # from rates to changes of state
        before = np.append(np.repeat(self.starts, len(scheme.points), axis=0), self.starts)
        self._changes = self.pick(np.append(self.stages, self.ends)) - self.pick(before)
        self._rows = sparse.csr_array((0, self.count))
        self._row_bounds = np.empty((2, 0))
        self._jacobian: Triplets | None = None

    def pick(self, columns: Array) -> SparseMatrix:
        """Return a matrix whose rows select these variables from y. The index -1 gives an empty row."""
        columns = columns.ravel()
        rows = np.flatnonzero(columns >= 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=(len(columns), self.count))

    def spread(
        self, controls: Array | float, stages: Array | float, ends: Array | float, firsts: Array | float = 0.0
    ) -> Array:
        """Assemble a vector like y from the values for each group of variables."""
        y = np.empty(self.count)
        y[self.controls], y[self.stages], y[self.ends], y[self.firsts] = controls, stages, ends, firsts
        return y

    def add_rows(self, matrix: SparseMatrix, lower: Array, upper: Array) -> None:
        self._rows = sparse.vstack([self._rows, matrix], format="csr")
        self._row_bounds = np.hstack([self._row_bounds, [lower, upper]])

    def _add_hull(self, matrix: SparseMatrix, lower: Array, upper: Array) -> None:
        needed = np.flatnonzero((lower < upper) & (np.isfinite(lower) | np.isfinite(upper)))
        self.add_rows(matrix.tocsr()[needed], lower[needed], upper[needed])

    def enclose_controls(self, lower: Array, upper: Array) -> None:
        """Bound the controls' Bernstein coefficients, so that bounds hold between the points too."""
        within = sparse.kron(hull(self.scheme.points), sparse.eye_array(self.controls.shape[1]))
        bernstein = repeated(len(self.mesh), within) @ self.pick(self.controls)
        self._add_hull(bernstein, lower.ravel(), upper.ravel())

    def enclose_states(self, lower: Array, upper: Array) -> None:
        stages = self.stages.reshape(len(self.mesh), len(self.scheme.points), len(self.initial))
        for first, *rest in hull(self.scheme.state_points)[1:-1]:
            of_start = first * self.pick(self.starts)
            matrix = sum((a * self.pick(stages[:, i]) for i, a in enumerate(rest)), of_start)
            known = np.where(self.starts < 0, first * self.initial, 0.0)
            self._add_hull(matrix, (lower - known).ravel(), (upper - known).ravel())

    def finish(self, side_rows: int) -> None:
        """Complete the set-up. Call it once the sizes, the curved variables and the rows are set."""
        equations = np.zeros((2, self._changes.shape[0] + side_rows))
        self.row_lower, self.row_upper = np.hstack([equations, self._row_bounds])
        self.reach = 100 * self.size
        durations = self.spread(self.weights[:, None], self.weights[:, None], self.mesh.horizon)
        share = durations / self.mesh.horizon
        self.share = share[self.curved] * len(self.weights) / max(len(self.curved), len(self.weights))

    def inputs(self, y: Array) -> Array:
        """Return the inputs of the dynamics, with a row per point."""
        return y[self.controls]

    def by_controls(self, y: Array, by_inputs: Array) -> Array:
        """Turn a gradient by the inputs into one by the controls, by the chain rule."""
        return by_inputs.ravel()

    def side(self, y: Array) -> Array:
        """Return the residuals of the algebraic equations beside the dynamics. Each must be 0."""
        return np.empty(0)

    @abstractmethod
    def derivatives(self, y: Array) -> tuple[SparseMatrix, SparseMatrix]:
        """Return the Jacobians by y of the state derivatives at all points, and of `side`."""

    @abstractmethod
    def costs(self, y: Array) -> Array:
        """Return the terms that add up to the objective."""

    @abstractmethod
    def partials(self, y: Array) -> Array:
        """Return the objective's partial derivatives by y."""

    @abstractmethod
    def curvature(self, point: Point, dual: Array) -> Array: ...

    def forward(self, y: Array) -> Point:
        initial = np.array(self.initial)
        initial[self._free] = y[self.firsts]
        path = self.integrator.forward(initial, self.inputs(y))
        y = self.spread(y[self.controls], path.at_points, path.at_ends[1:], y[self.firsts])
        costs = self.costs(y)
        activity = np.concatenate([np.zeros(self._changes.shape[0]), self.side(y), self._rows @ y])
        return Point(y, path, float(costs.sum()), cost_size(costs, self.usual_cost), activity)

    def adjoint(self, point: Point, partials: Array) -> tuple[Array, Array]:
        """Integrate the adjoint. Return the gradient, through the states, by initial state and by input."""
        at_ends = np.vstack([np.zeros((1, len(self.initial))), partials[self.ends]])
        slopes = Path(at_ends, partials[self.stages])
        return self.integrator.backward(point.path, self.inputs(point.y), slopes)

    def backward(self, point: Point) -> Array:
        partials = self.partials(point.y)
        by_first, by_inputs = self.adjoint(point, partials)
        through_states = self.by_controls(point.y, by_inputs).reshape(self.controls.shape)
        return self.spread(partials[self.controls] + through_states, 0.0, 0.0, by_first[self._free])

    def jacobian(self, point: Point) -> Triplets:
        if self._jacobian is None or not (self.linear_rows or self._linearized_at is point):
            rates, side = self.derivatives(point.y)
            of_scheme = self._changes - self.quadrature @ rates
            self._jacobian = Triplets.of(sparse.vstack([of_scheme, side, self._rows]))
            self._linearized_at = point
        return self._jacobian
