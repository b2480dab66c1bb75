"""The tasks that a method's entry points are given, and the results that they return."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.plan import TimedSolution
from phflow.discretization.schemes import Polynomials, Scheme
from phflow.discretization.time_schemes import SLOPED, STEADY, TimeScheme
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.ramps import has_ramps
from phflow.program.expansion import Expansion, can_expand
from phflow.program.layout import Layout
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples, scheme_for
from phflow.results.effort import SolverStats
from phflow.solvers.program import Basis
from phflow.tolerances import ROUNDING

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


@dataclass(frozen=True)
class StaticTask:
    network: NetworkData  # in matrix form, balanced, without piecewise costs; or a routing problem
    convex: bool = True
    start: Array | None = None  # a feasible flow, if the method asks for one and no gain depends on the flow
    guess: Array | None = None  # near the optimum, but not feasible
    prices: Array | None = None  # the prices that go with the guess, if it solves a similar network
    times: Array | None = None  # of the nodes and the side rows of a time-expanded network
    basis: Basis | None = None  # a warm start


@dataclass
class StaticResult:
    """A static flow, not yet checked."""

    flow: Array
    prices: Array
    stats: SolverStats
    gap: float = math.nan  # the relative gap, as the method itself reports it
    bound: float = math.nan  # a lower bound on the cost from branch and bound, where prices prove nothing
    is_in_model: bool = False  # the solution is loaded into all variables of the user's model
    basis: Basis | None = None  # of the linear program of a time-expanded network
    shares: Shares | None = None  # from the methods that route commodities on paths, in place of `prices`


class WarmBasis(NamedTuple):
    """The basis of a time-expanded network, for the next grid to start from."""

    layout: Layout
    basis: Basis

    def carried_to(self, layout: Layout) -> Basis | None:
        """Return the basis for another grid: each edge and row keeps the status it had at the same time."""
        if layout.copies is not self.layout.copies:
            return None
        columns, rows = layout.sources_in(self.layout)
        return Basis(self.basis.columns[columns], self.basis.rows[rows])


@dataclass(frozen=True)
class TimedTask:
    """A network over time, on one grid."""

    network: Matrices  # without piecewise costs
    mesh: Mesh
    convex: bool = True
    previous: TimedSolution | None = None  # the answer on the last grid
    enclosed: bool = True  # the polynomials must keep their bounds between the collocation points too
    by_steps: bool = False  # the user has fixed the grid
    warm: WarmBasis | None = None

    def scheme(self, name: str | None) -> Scheme:
        """Return the named scheme, or a default.

        If piecewise-constant flows are optimal, that is the midpoint rule, which is ten times as fast.
        """
        is_enough = _suits_steady_flows(self.network, self.mesh, self.by_steps)
        return scheme_for(self.network, name or ("midpoint" if is_enough else None), self.by_steps)

    def samples(self, scheme: str | None) -> Samples:
        return Samples(self.network, self.mesh, self.scheme(scheme), self.enclosed, self.by_steps)

    @property
    def copies(self) -> TimeScheme:
        """Piecewise-linear flows for sloped data or ramps, and piecewise-constant ones otherwise."""
        network = self.network
        if self.by_steps or not self.enclosed or network.edges.lot.any():
            return STEADY
        needs_lines = has_ramps(network) or (network.is_piecewise_linear and network.has_sloped_amounts)
        return SLOPED if needs_lines and self.mesh.fits(network.edges.transit) else STEADY

    def expansion(self) -> Expansion:
        return Expansion(self.network, self.mesh, self.copies, self.by_steps)


def _suits_steady_flows(network: NetworkData, mesh: Mesh, is_fixed: bool) -> bool:
    """Return whether piecewise-constant flows are as good as any.

    Supplies and bounds must be piecewise constant in time. So must the costs, unless they are linear in the
    flow and the grid can be refined to find each switching time.
    """
    edges, stocks = network.edges, network.stocks
    is_plain = can_expand(network) and not (
        stocks.leak.any() or has_ramps(network) or network.has_sloped_amounts
    )
    if not (is_plain and network.is_piecewise_linear and mesh.fits(edges.transit)):
        return False
    costs_slope = stocks.cost.any() or any(
        getattr(each, "is_sloped", True) for each in network.all_profiles()
    )
    return not costs_slope or not (is_fixed or edges.has_nonlinear_cost.any())


@dataclass(frozen=True)
class TimedResult:
    plan: TimedSolution
    stats: SolverStats
    gap: float = math.nan  # of the discretized problem
    warm: WarmBasis | None = None


class WarmStart(NamedTuple):
    """The solution of a similar network, for a method to start from."""

    network: NetworkData  # as the method saw it
    answer: StaticResult | TimedResult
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


@dataclass(frozen=True)
class SystemTask:
    """A ControlProblem, on one grid."""

    problem: ControlProblem
    mesh: Mesh
    previous: SystemResult | None = None
    cost_size: float | None = None  # the magnitude of the cost on the last grid


@dataclass(frozen=True)
class SystemResult:
    states: Polynomials
    inputs: Polynomials
    stats: SolverStats
    gap: float = math.nan  # of the discretized problem
