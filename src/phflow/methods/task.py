"""What a method is given. Each method is one function, `solve(task, options)`, which returns an Answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.formulations.formulate import formulate
from phflow.network.data import NetworkData
from phflow.program.answer import Answer, Grid
from phflow.program.matrices import Matrices
from phflow.tolerances import ROUNDING

if TYPE_CHECKING:
    from phflow.formulations.record import BuildRecord
    from phflow.systems.control import ControlProblem


@dataclass(frozen=True)
class Task:
    """One program to solve: static, or over time on a `grid`."""

    # A network is in matrix form and without piecewise costs, unless it is a routing problem.
    problem: NetworkData | ControlProblem
    convex: bool = True
    previous: Answer | None = None  # to start from: the answer on the last grid, or to a similar network
    start: Array | None = None  # a feasible flow, if the method asks for one and no gain depends on the flow
    record: BuildRecord | None = None  # the user's own model of a static network, to solve as it is
    times: Array | None = None  # of the rows of a time-expanded network
    grid: Grid | None = None
    enclosed: bool = True  # the polynomials must keep their bounds between the collocation points too
    is_relaxed: bool = False  # solve Pullan's relaxation, which gives a lower bound

    @property
    def network(self) -> NetworkData:
        assert isinstance(self.problem, NetworkData)
        return self.problem

    @property
    def matrices(self) -> Matrices:
        return formulate(self.network)

    @property
    def mesh(self) -> Mesh:
        assert self.grid is not None
        return self.grid.mesh

    @property
    def by_steps(self) -> bool:
        return self.grid is not None and self.grid.by_steps

    @property
    def guess(self) -> Array | None:
        """A static flow near the optimum, which need not be feasible."""
        return None if self.previous is None else self.previous.flow


class WarmStart(NamedTuple):
    """The solution of a similar network, for a method to start from."""

    network: NetworkData  # as the method saw it
    answer: Answer
    gap: float
    violation: float

    def allowed(self, tolerance: float) -> float:
        """Return the gap up to which this solution counts as optimal for the new network too.

        The whole tolerance would hide a small but real saving.
        """
        return min(2 * self.gap + ROUNDING, tolerance)

    def fits(self, other: NetworkData) -> bool:
        """Return whether the networks differ only in their numbers, so that a flow of one fits the other."""

        def shape(network: NetworkData) -> list[Any]:
            stocks, edges = network.stocks, network.edges
            of_edges = [edges.tail, edges.head, edges.transit, edges.is_pipe, edges.ramp < math.inf]
            limits = getattr(network, "state_limits", None)
            of_stocks = [stocks.row, stocks.starts_free, 0 if limits is None else len(limits.lower)]
            is_lossless = edges.lossless and not stocks.leak.any()
            return [*of_edges, *of_stocks, is_lossless, network.horizon, network.start]

        return all(map(np.array_equal, shape(self.network), shape(other)))
