"""What a method returns: its answer to a program, and the statistics of its run."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials
from phflow.network.commodities import Shares

_MOST_KEPT = 2_000_000  # numbers, over all iterates


@dataclass
class SolverStats:
    solver: str = ""
    variables: int = 0
    constraints: int = 0
    iterations: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    iterates: list[Array] = field(default_factory=list)  # the flow of the first rows of `history`
    limit: str = ""  # the limit that ended the method, if one did
    engine: str = ""  # where it depends on the time grid

    def add(self, latest: SolverStats, **columns: float) -> None:
        """Add the counts and history of one more solve. `columns` mark its rows in the history."""
        self.solver, self.engine = latest.solver, latest.engine
        self.variables, self.constraints = latest.variables, latest.constraints
        self.iterations += latest.iterations
        for row in latest.history:
            self.record(row | {"iteration": len(self.history)} | columns)

    def record(self, row: dict[str, Any], flow: Array | None = None) -> None:
        """Append a row to the history, and keep its flow too while there is room."""
        unbroken = len(self.iterates) == len(self.history)
        kept = len(self.iterates)
        if flow is not None and unbroken and (kept < 2 or kept * len(flow) < _MOST_KEPT):
            self.iterates.append(flow.copy())
        self.history.append({"iteration": len(self.history)} | row)


@dataclass(frozen=True)
class Grid:
    """The time grid of an answer, and what the check needs to know of how it was found."""

    mesh: Mesh
    rate_size: float = 0.0  # what the solver's rounding is relative to, where the answer itself is 0
    cost_size: float = 0.0
    by_steps: bool = False  # the user has fixed the grid, so a ramp limits the means of its elements
    ramp_charges: tuple[Polynomials, ...] = ()  # what each ramp adds to the cost of its rate, if known


_SINGLE_STEP = Grid(Mesh(np.array([0.0, 1.0])))


@dataclass(frozen=True, eq=False)
class Answer:
    """A method's answer, in the order of the program's columns and rows. It is not yet checked.

    The values are arrays for a static program. Over time they are Polynomials, with a column for each entry.
    `Matrices.named` splits them into a Solution.
    """

    flow: Any  # the variables; of a general system, the inputs
    prices: Any = None  # the duals of the equations; over time the root has a column too, of zeros
    stats: SolverStats = field(default_factory=SolverStats)
    gap: float = math.nan  # relative, as the method itself reports it; over time, on this grid
    bound: float = math.nan  # a lower bound on the cost from branch and bound, where prices prove nothing
    states: Any = None  # over time: the stocks, or the states of a general system
    grid: Grid = _SINGLE_STEP
    shares: Shares | None = None  # of commodities that are routed on paths, in place of `prices`
    basis: Any = None  # of the simplex method, for a similar program to start from
    is_in_model: bool = False  # the values are loaded into all variables of the user's model

    @property
    def mesh(self) -> Mesh:
        return self.grid.mesh
