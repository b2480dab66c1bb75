"""A flow over time, as any method proposes it."""

from __future__ import annotations

from dataclasses import dataclass

from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials


@dataclass(frozen=True)
class Grid:
    """The time grid of an answer, and what the check needs to know of how it was found."""

    mesh: Mesh
    rate_size: float = 0.0  # what the solver's rounding is relative to, where the answer itself is 0
    cost_size: float = 0.0
    by_steps: bool = False  # the user has fixed the grid, so a ramp limits the means of its elements
    ramp_charges: tuple[Polynomials, ...] = ()  # what each ramp adds to the cost of its rate, if known


@dataclass(frozen=True)
class TimedSolution:
    """An answer to the matrix form of a program over time."""

    grid: Grid
    flow: Polynomials  # a column per variable
    stock: Polynomials  # a column per stock
    prices: Polynomials  # a column per equation, and one of zeros for the root

    @property
    def mesh(self) -> Mesh:
        return self.grid.mesh
